"""Reads `(a, L, bcs)` into a `StiffnessModel` and a `LoadCase`, or refuses them."""
