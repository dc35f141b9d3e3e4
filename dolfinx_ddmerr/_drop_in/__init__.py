"""What a script written for DOLFINx's `LinearProblem` relies on, beyond the solve itself."""
