"""A sparse symmetric system of dense blocks, which PETSc factorises for one `with` block."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .mumps import HAS_MUMPS, MUMPS_SPARE_ROOM

_SHIFT = 1e-14  # on the unit diagonal. It makes a semi-definite matrix regular


@contextmanager
def block_solver(
    comm: MPI.Comm,
    owned: int,
    reach: int,
    block: int,
    parts: Iterable[tuple[np.ndarray, np.ndarray]],
) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    """Gives a function that nearly solves a semi-definite system. Collective.

    Args:
        comm: The ranks that share it.
        owned: The number of block rows on this rank. Vectors are (owned, block).
        reach: The most blocks that a part couples. No block is in more than two such parts.
        block: The size of a block.
        parts: Its terms: global block numbers (n, k) and matrices (n, k * block, k * block).
    """
    with ExitStack() as cleanup:

        def kept[T: PETSc.Object](thing: T) -> T:
            cleanup.callback(thing.destroy)
            return thing

        matrix, total = kept(PETSc.Mat().create(comm)), comm.allreduce(owned)
        matrix.setSizes(((owned * block, None),) * 2, block)
        matrix.setType("sbaij" if HAS_MUMPS else "baij")
        matrix.setPreallocationNNZ((min(2 * reach - 1, owned), min(2 * reach - 2, total - owned)))
        if HAS_MUMPS:
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        for numbers, values in parts:
            indices = numbers.astype(PETSc.IntType)
            matrix.setValuesBlockedRCV(
                indices, indices, values.reshape(len(values), -1), PETSc.InsertMode.ADD_VALUES
            )
        matrix.assemble()

        x, b = map(kept, matrix.createVecs())
        matrix.getDiagonal(b)
        is_empty = b.array_r <= 0
        scale = np.where(is_empty, 1, b.array_r) ** -0.5
        x.array[:], b.array[:] = scale, _SHIFT + is_empty
        matrix.diagonalScale(x, x)
        matrix.setDiagonal(b, PETSc.InsertMode.ADD_VALUES)

        factors = kept(PETSc.PC().create(comm))
        factors.setOptionsPrefix("ddmerr_zone_")
        factors.setOperators(matrix)
        factors.setType("cholesky" if HAS_MUMPS else "lu" if comm.size == 1 else "redundant")
        if HAS_MUMPS:
            factors.setFactorSolverType("mumps")
            factors.setFactorSetUpSolverType()
            factors.getFactorMatrix().setMumpsCntl(1, 0.0)  # no pivoting
            factors.getFactorMatrix().setMumpsIcntl(14, MUMPS_SPARE_ROOM)
        factors.setUp()

        def solve(right: np.ndarray) -> np.ndarray:
            b.array[:] = scale * right.ravel()
            factors.apply(b, x)
            return (scale * x.array_r).reshape(owned, block)

        yield solve
