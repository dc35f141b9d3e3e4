"""Importing this module checks that the DOLFINx at hand is one we can work with."""

import re

_ADVICE = (
    "dolfinx_ddmerr needs DOLFINx 0.10 or later, with real, double-precision PETSc. With conda, "
    "install 'fenics-dolfinx=0.11.*' and 'petsc=*=real*' from conda-forge. With pip, on Python "
    "3.12 or later, install 'dolfinx-solver-real' (the extra dolfinx_ddmerr[binary])."
)


def _check() -> None:
    """Raise an ImportError that says what to install, unless DOLFINx and PETSc will do."""
    try:
        from mpi4py import MPI  # noqa: F401  (it must start MPI before PETSc does)

        import dolfinx
        import numpy as np
    except ImportError as error:
        raise ImportError(f"DOLFINx cannot be imported ({error}). {_ADVICE}") from error
    if [int(number) for number in re.findall(r"\d+", dolfinx.__version__)[:2]] < [0, 10]:
        raise ImportError(f"DOLFINx {dolfinx.__version__} is too old. {_ADVICE}")
    if (scalar := np.dtype(dolfinx.default_scalar_type)) != np.float64:
        raise ImportError(f"This DOLFINx is built for {scalar} scalars. {_ADVICE}")
    try:
        from petsc4py import PETSc  # noqa: F401

        import dolfinx.fem.petsc  # scripts use it after they have replaced its import by ours
    except ImportError as error:
        raise ImportError(f"This DOLFINx comes without petsc4py. {_ADVICE}") from error


_check()
