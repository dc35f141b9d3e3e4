"""Where the solver meets the equilibration: from an iterate to its bound, and when to stop."""
