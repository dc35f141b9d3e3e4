"""The element equilibration technique (EET): tractions that balance the cells (theory, 3)."""
