"""PETSc's options database and object lifetimes, as this package needs them."""

import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

_OURS = ("ksp_type", "pc_type")  # the Krylov loop and its preconditioner are not for choosing


@dataclass(frozen=True)
class Options:
    """A prefix, and options under it that are in the database only while they are read."""

    prefix: str
    values: Mapping[str, Any] = field(default_factory=dict)

    def given(self) -> dict[str, Any]:
        """These options, over those that the database has under the prefix."""
        stored = PETSc.Options(self.prefix).getAll()
        return stored | {key.lstrip("-"): value for key, value in self.values.items()}

    def ignored(self) -> list[str]:
        return [key for key in _OURS if key in self.given()]

    @contextmanager
    def in_database(self) -> Iterator[None]:
        database = PETSc.Options(self.prefix)
        stored, given = database.getAll(), self.given()
        try:
            for key, value in given.items():
                if key in _OURS:
                    database.delValue(key)
                else:
                    database.setValue(key, value)
            yield
        finally:
            for key in given:
                database.delValue(key)
            for key, value in stored.items():
                database.setValue(key, value)


def destroy_with(owner: object, *objects: PETSc.Object) -> None:
    """Free PETSc objects when their owner goes. petsc4py would keep the parallel ones."""

    def destroy() -> None:
        for petsc_object in objects:
            petsc_object.destroy()

    weakref.finalize(owner, destroy).atexit = False


def distributed(comm: MPI.Comm, rows: sparse.csr_array, owned_columns: int) -> PETSc.Mat:
    """The matrix of which each rank has some rows, with global column numbers. Collective."""
    rows.sum_duplicates()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    size = (rows.shape[0], None), (owned_columns, None)
    return PETSc.Mat().createAIJ(size, csr=csr, comm=comm)


def summed(comm: MPI.Comm, part: sparse.coo_array, owned: int) -> PETSc.Mat:
    """The sum of each rank's part of a square matrix, of which we own some rows. Collective."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((owned, None), (owned, None)))
    matrix.setType("aij")
    matrix.setPreallocationCOO(part.row.astype(PETSc.IntType), part.col.astype(PETSc.IntType))
    matrix.setValuesCOO(part.data)
    return matrix


def local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """The inverse of `distributed`."""
    indptr, indices, data = matrix.getValuesCSR()
    return sparse.csr_array((data, indices, indptr), (len(indptr) - 1, matrix.getSize()[1]))


class Factorisation:
    """A direct solver, which the options under its prefix may change."""

    def __init__(self, matrix: PETSc.Mat, kind: str, prefix: str):
        """Takes the matrix over. Collective on its communicator."""
        ksp = PETSc.KSP().create(matrix.comm)
        self._x, self._b = matrix.createVecs()
        self._is_empty = not matrix.getSize()[0]
        ksp.setOptionsPrefix(prefix)
        ksp.setType("preonly")
        ksp.pc.setType(kind)
        ksp.setFromOptions()
        is_half = matrix.getType() == "seqsbaij"
        is_default = not PETSc.Options(prefix).getAll()
        if is_half and not is_default:
            matrix.convert("seqaij")  # in place: few other solvers can use half a matrix
        ksp.setOperators(matrix)
        if not self._is_empty:
            ksp.setUp()
        package = ksp.pc.getFactorSolverType() or ""
        self.description = f"({prefix}) {ksp.getType()}, {ksp.pc.getType()} {package}"
        self._solver = ksp
        if is_half and is_default and not ksp.pc.getFailedReason():  # the factor alone will do
            self._solver = ksp.pc.getFactorMatrix()
            ksp.destroy()
        matrix.destroy()  # a KSP that is kept has its own reference
        destroy_with(self, self._solver, self._x, self._b)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The result is valid until the next call."""
        if not self._is_empty:
            self._b.array[:] = b
            self._solver.solve(self._b, self._x)
        return self._x.array_r
