"""The coarse problem: a few unknowns for each subdomain, coupled with its neighbours'."""

from petsc4py import PETSc

import numpy as np

from .petsc import Factorisation, Options, destroy_with

# Beyond this size, dense fronts make MUMPS up to ten times faster than PETSc's own LU. It is not
# spread over the ranks, for freeing it would then be collective.
_LARGE = 1000
_MUMPS = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_cntl_1": 0.0}


class CoarseSolver:
    """By default every rank factorises the whole sparse matrix."""

    def __init__(self, matrix: PETSc.Mat, scale: np.ndarray, shift: float, options: Options):
        """Takes the matrix over. Collective.

        Args:
            matrix: Symmetric and positive semi-definite.
            scale: The size of the diagonal of our rows, before anything cancels.
            shift: For a matrix that may be singular, what to add to the scaled diagonal. The
                right-hand sides are then consistent, and refinement takes the shift out again.
            options: Those under `coarse_` apply.
        """
        self._scale, self._shift = np.where(scale > 0, scale, 1) ** -0.5, shift
        vector = matrix.createVecLeft()
        destroy_with(self, vector)
        vector.array[:] = self._scale
        matrix.diagonalScale(vector, vector)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.shift(shift)
        kind, inner = ("lu", "") if matrix.comm.size == 1 else ("redundant", "redundant_")
        is_default = not any(key.startswith("coarse_") for key in options.given())
        if is_default and matrix.getSize()[0] > _LARGE and PETSc.Sys.hasExternalPackage("mumps"):
            options = Options(options.prefix, {f"coarse_{inner}{k}": v for k, v in _MUMPS.items()})
        with options.in_database():
            self.factorisation = Factorisation(matrix, kind, f"{options.prefix}coarse_")
            self.factorisation.solve(np.zeros(len(scale)))  # "redundant" factorises only now

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Collective."""
        right = self._scale * right
        x = self.factorisation.solve(right)
        for _ in range(2 if self._shift else 0):
            x = self.factorisation.solve(right + self._shift * x)
        return self._scale * x
