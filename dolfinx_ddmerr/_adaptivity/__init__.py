"""What is done with an estimate: marking, refinement and the adaptive loop."""
