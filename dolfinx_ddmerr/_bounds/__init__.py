"""From displacements and admissible stresses to bounds. docs/theory.md has the proofs."""
