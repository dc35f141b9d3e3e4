"""PETSc's matrices and direct solvers, and how they are freed.

Ranks drop a problem at different times, so no destructor may be collective. petsc4py's is not: it
puts a parallel object on a list that belongs to its communicator, and `free_dropped` frees what is
on the lists of all ranks. A mesh's communicator would take its list to the grave, so all our
parallel objects live on `lasting_comm`.
"""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from .._mesh.cells import Cells
from .._tools.mumps import MUMPS_SPARE_ROOM
from .._tools.parallel import lasting_comm
from .options import Options

PACKAGE = "pc_factor_mat_solver_type"
# Our matrices are positive definite, so MUMPS need not search for pivots.
MUMPS_CHOLESKY = {
    "pc_type": "cholesky",
    PACKAGE: "mumps",
    "mat_mumps_cntl_1": 0.0,
    "mat_mumps_icntl_14": MUMPS_SPARE_ROOM,
}
RECOVERED = 1e-3  # a solver that gives a displacement back to this share has no zero pivot
_STABLE = 1e-13  # the residual of a stable solve, over the solution, is well below this


def mumps_ordering(cells: Cells) -> dict[str, int]:
    """The options with which MUMPS orders a mesh's matrix fastest, node by node.

    In 2D, nested dissection costs more than it saves.
    """
    amd, metis, automatic = 0, 5, 7
    in_3d = metis if PETSc.Sys.hasExternalPackage("metis") else automatic
    by_nodes = {"mat_mumps_icntl_15": -cells.components} if cells.components > 1 else {}
    return {"mat_mumps_icntl_7": amd if cells.dim == 2 else in_3d, **by_nodes}


def free_dropped(comm: MPI.Intracomm) -> None:
    """Free the PETSc objects that all ranks have let go of. Collective."""
    PETSc.garbage_cleanup(lasting_comm(comm))


def stacked(
    comm: MPI.Intracomm, rows: sparse.csr_array, numbers: np.ndarray, owned_columns: int
) -> PETSc.Mat:
    """The matrix of which each rank has some rows. Collective.

    `numbers` are the global numbers of the columns of `rows`, in rising order.
    """
    rows.sum_duplicates()
    columns = numbers.astype(PETSc.IntType)[rows.indices]
    csr = rows.indptr.astype(PETSc.IntType), columns, rows.data
    size = (rows.shape[0], None), (owned_columns, None)
    return PETSc.Mat().createAIJ(size, csr=csr, comm=lasting_comm(comm))


def summed(
    comm: MPI.Intracomm,
    part: sparse.coo_array,
    numbers: np.ndarray,
    owned: int,
    block_size: int = 1,
) -> PETSc.Mat:
    """The sum of each rank's part of a square matrix, of which we own some rows. Collective.

    `numbers` are the global numbers of the rows and columns of `part`.
    """
    matrix, numbers = PETSc.Mat().create(lasting_comm(comm)), numbers.astype(PETSc.IntType)
    matrix.setSizes(((owned, None), (owned, None)), block_size)
    matrix.setType("aij")
    matrix.setPreallocationCOO(numbers[part.row], numbers[part.col])
    matrix.setValuesCOO(part.data)
    return matrix


class Factorisation:
    """A direct solver, which the user's options may change.

    Attributes:
        solver: A KSP, or a factored Mat.
        description: For `ksp_view`.
    """

    def __init__(self, matrix: PETSc.Mat, options: Options, defaults: Mapping[str, Any]):
        """Takes the matrix over. Collective on its communicator.

        Each of the default options holds unless the user gives that very option.
        """
        self._x, self._b = matrix.createVecs()
        self._is_empty = not matrix.getSize()[0]
        is_half, is_default = matrix.getType() == "seqsbaij", not options.given()
        if is_half and not is_default:
            matrix.convert("seqaij")  # in place: few other solvers can use half a matrix
        ksp = self._factorise(matrix, options, defaults)
        is_by_blocks = (
            is_half and is_default and matrix.getBlockSize() > 1 and PACKAGE not in defaults
        )
        if is_by_blocks and not self._is_backward_stable(matrix):
            ksp.destroy()
            matrix.convert("seqaij")
            ksp = self._factorise(matrix, options, defaults)
        matrix.destroy()  # the KSP has its own reference
        package = ksp.pc.getFactorSolverType() or ""
        self.description = f"({options.prefix}) {ksp.getType()}, {ksp.pc.getType()} {package}"
        if is_half and is_default and not ksp.pc.getFailedReason():  # the factor alone will do
            self.solver = ksp.pc.getFactorMatrix()
            ksp.destroy()

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The solution, valid until the next call. It is infinite if the factorisation failed."""
        if not self._is_empty:
            self._b.array[:] = b
            self.solver.solve(self._b, self._x)
        return self._x.array_r

    def _factorise(
        self, matrix: PETSc.Mat, options: Options, defaults: Mapping[str, Any]
    ) -> PETSc.KSP:
        """Set up a new KSP as the solver."""
        self.solver = ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(options.prefix)
        ksp.setType("preonly")
        ksp.setOperators(matrix)
        with options.in_database(defaults):
            ksp.setFromOptions()
            if not self._is_empty:
                ksp.setUp()
            if ksp.pc.getType() == "redundant":  # it factorises only at its first solve
                self.solve(np.zeros(self._b.getLocalSize()))
        return ksp

    def _is_backward_stable(self, matrix: PETSc.Mat) -> bool:
        """Whether a solve with a matrix of unit diagonal leaves a residual of mere rounding.

        PETSc's Cholesky by blocks inverts them. At a stiff inclusion or a sliver they are nearly
        singular, and its error is then the square of the contrast times the rounding unit.
        """
        load = np.random.default_rng(0).standard_normal(self._b.getLocalSize())
        size = np.abs(self.solve(load)).max(initial=0)
        matrix.mult(self._x, self._b)
        residual = np.abs(self._b.array_r - load).max(initial=0)
        return bool(np.isfinite(size) and residual <= _STABLE * size)
