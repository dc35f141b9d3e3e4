"""Tools that know nothing of mechanics: batched algebra, kernels, MPI, errors, DOLFINx versions."""
