"""The search for the admissible stress that gives the lowest bound (theory, section 5)."""
