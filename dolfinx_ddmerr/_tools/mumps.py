"""What all our uses of MUMPS have in common."""

from petsc4py import PETSc

HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
# ICNTL(14): the percentage that MUMPS adds to its estimate of the workspace. On several ranks the
# need depends on the order in which messages arrive, and often exceeds the default of 20.
MUMPS_SPARE_ROOM = 100
