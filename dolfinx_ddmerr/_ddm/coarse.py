"""The coarse problem: a few unknowns for each subdomain, coupled with its neighbours'."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from .._tools.mumps import HAS_MUMPS
from .options import Options
from .petsc import MUMPS_CHOLESKY, PACKAGE, Factorisation

# Numbers of coarse unknowns. Beyond the first, dense fronts make MUMPS up to ten times faster than
# PETSc's own LU. Up to the second, each rank factorises the whole matrix, which saves messages.
_DENSE_FRONTS, _DISTRIBUTED = 1000, 5000
_REFINEMENTS = 2  # each multiplies the error of a shift by the shift, over the least eigenvalue


class CoarseSolver:
    """Solves with a coarse matrix, of which each rank has the rows of its own subdomains."""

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
        vector.array[:] = self._scale
        matrix.diagonalScale(vector, vector)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        vector.set(shift)  # even 0, for a factorisation needs the whole diagonal in the pattern
        matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
        options = options.under("coarse_")
        defaults = default_solver(matrix, options, _DISTRIBUTED)
        self.factorisation = Factorisation(matrix, options, defaults)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The amplitudes of this rank's modes. Collective."""
        right = self._scale * right
        x = self.factorisation.solve(right)
        for _ in range(_REFINEMENTS if self._shift else 0):
            x = self.factorisation.solve(right + self._shift * x)
        return self._scale * x


def default_solver(matrix: PETSc.Mat, options: Options, distributed_from: int) -> dict[str, Any]:
    """The options of a direct solver for a matrix, as far as the given ones leave a choice."""
    given, size = options.given(), matrix.getSize()[0]
    if given.get(PACKAGE, "mumps") != "mumps":
        return {"pc_type": "lu"}  # which all packages offer
    if PACKAGE in given:
        return MUMPS_CHOLESKY
    is_large = HAS_MUMPS and size > _DENSE_FRONTS
    is_redundant = given.get("pc_type") == "redundant" or any("redundant_" in key for key in given)
    if not is_redundant and (matrix.comm.size == 1 or (HAS_MUMPS and size > distributed_from)):
        return MUMPS_CHOLESKY if is_large or matrix.comm.size > 1 else {"pc_type": "lu"}
    on_each_rank: dict[str, Any] = {"pc_type": "lu"}
    if is_large and given.get(f"redundant_{PACKAGE}", "mumps") == "mumps":
        on_each_rank = MUMPS_CHOLESKY
    defaults = {f"redundant_{key}": value for key, value in on_each_rank.items()}
    return defaults | {"pc_type": "redundant"}
