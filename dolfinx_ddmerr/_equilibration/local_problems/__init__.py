"""The stress in one cell that meets its tractions and its load (theory, section 4)."""
