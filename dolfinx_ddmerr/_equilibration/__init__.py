"""From a displacement in finite element equilibrium to a stress in exact equilibrium."""
