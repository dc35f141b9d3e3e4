"""The stiffness of the subdomains, and their Dirichlet and Neumann problems."""

from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from .._jit import kernel
from .interface import Interface
from .petsc import Factorisation, Options
from .tearing import Tearing


class Subdomains:
    """K: one block-diagonal matrix for all the subdomains of this rank."""

    def __init__(self, tearing: Tearing, a: ufl.Form, fixed: np.ndarray, options: Options):
        """`fixed` is the node field of the supported dofs. Collective."""
        self.tearing, self.options, m = tearing, options, tearing.cells.components
        assembled = fem.assemble_matrix(tearing.compile(a))
        blocks = np.array(assembled.data).reshape(-1, m, m)
        pattern = assembled.indices.astype(np.int32), assembled.indptr.astype(np.int32)
        self.K = sparse.bsr_array((blocks, *pattern), (tearing.size,) * 2, blocksize=(m, m))
        self.diagonal = self.K.diagonal()
        self.interface = Interface(tearing, fixed, self.diagonal)
        self._rows = self._interface_rows()

    def reactions(self, u: np.ndarray) -> np.ndarray:
        """K u on the interface, for a torn vector."""
        return self._rows @ u

    def extend(self, trace: np.ndarray, load: np.ndarray | float = 0.0) -> np.ndarray:
        """The Dirichlet problems: the torn vector with this trace, in equilibrium inside."""
        u = self.dirichlet.solve(load - self._rows.T @ trace)
        u[self.interface.dofs] = trace
        return u

    def spread(self, forces: np.ndarray) -> np.ndarray:
        """The torn vector of forces on the interface."""
        load = np.zeros(self.tearing.size)
        load[self.interface.dofs] = forces
        return load

    @cached_property
    def dirichlet(self) -> "LocalSolver":
        return LocalSolver(self, self.interface.dofs, "dirichlet")

    @cached_property
    def order(self) -> np.ndarray:
        """Of the torn nodes, to keep the factors sparse. PETSc's SBAIJ Cholesky does not reorder."""
        K = self.K
        if not K.shape[0]:
            return np.zeros(0, np.int32)
        csr = (
            K.indptr.astype(PETSc.IntType),
            K.indices.astype(PETSc.IntType),
            np.ones(len(K.indices)),
        )
        graph = PETSc.Mat().createAIJWithArrays((len(K.indptr) - 1,) * 2, csr, comm=MPI.COMM_SELF)
        return graph.getOrdering(ORDERING)[0].indices.astype(np.int32)

    def _interface_rows(self) -> sparse.csr_array:
        K, m = self.K, self.K.blocksize[0]
        nodes, place = np.unique(self.interface.dofs // m, return_inverse=True)
        lengths = np.diff(K.indptr)[nodes]
        indptr = np.r_[0, lengths.cumsum()].astype(np.int32)
        blocks = np.arange(indptr[-1]) + (K.indptr[nodes] - indptr[:-1]).repeat(lengths)
        entries = K.data[blocks], K.indices[blocks], indptr
        rows = sparse.bsr_array(entries, (len(nodes) * m, K.shape[1]), blocksize=(m, m)).tocsr()
        return rows[place * m + self.interface.dofs % m]


ORDERING = "nd"


class LocalSolver:
    """K^-1 with some dofs held at zero."""

    def __init__(self, subdomains: Subdomains, held: np.ndarray, name: str):
        K, m = subdomains.K, subdomains.K.blocksize[0]
        scale = subdomains.diagonal**-0.5  # PETSc's test for a zero pivot has units
        scale[held] = 0
        scale = scale.reshape(-1, m)
        order = subdomains.order[scale.any(axis=1)[subdomains.order]]
        indptr, indices, blocks = _upper_part(K.indptr, K.indices, K.data, scale, order)
        csr = indptr.astype(PETSc.IntType), indices.astype(PETSc.IntType), blocks.ravel()
        matrix = PETSc.Mat().createSBAIJ(len(order) * m, m, csr=csr, comm=MPI.COMM_SELF)
        self.factorisation = Factorisation(matrix, "cholesky", subdomains.options, name)
        self._dofs = (order[:, None] * np.intp(m) + np.arange(m)).ravel()
        self._scale = scale.take(self._dofs)

    def is_regular(self, K: sparse.bsr_array) -> bool:
        """Whether it gives back a displacement from its forces."""
        noise = np.random.default_rng(0).standard_normal(len(self._dofs)) * (self._scale > 0)
        u = np.zeros(K.shape[0])
        u[self._dofs] = self._scale * noise
        found = self.factorisation.solve(self._scale * (K @ u).take(self._dofs))
        return bool(np.abs(found - noise).max(initial=0) < 1e-3)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """From torn vector to torn vector."""
        u = np.zeros(load.shape)
        u[self._dofs] = self._scale * self.factorisation.solve(self._scale * load.take(self._dofs))
        return u


@kernel("i4[::1], i4[::1], f8[:,:,::1], f8[:,::1], i4[::1]")
def _upper_part(
    indptr: np.ndarray,
    indices: np.ndarray,
    blocks: np.ndarray,
    scale: np.ndarray,
    order: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The upper blocks of the nodes in `order`, scaled. A dof of scale 0 gets a unit diagonal."""
    m = scale.shape[1]
    place = np.full(len(scale), -1, np.int32)
    for row, node in enumerate(order):
        place[node] = row
    most = (len(indices) + len(scale)) // 2
    starts, columns = np.zeros(len(order) + 1, np.int32), np.empty(most, np.int32)
    source, values = np.empty(most, np.int32), np.empty((most, m, m))
    for row, node in enumerate(order):
        end = starts[row]
        for entry in range(indptr[node], indptr[node + 1]):
            column, k = place[indices[entry]], end
            if column >= row:
                while k > starts[row] and columns[k - 1] > column:
                    columns[k], source[k] = columns[k - 1], source[k - 1]
                    k -= 1
                columns[k], source[k] = column, entry
                end += 1
        starts[row + 1] = end
        for k in range(starts[row], end):
            other = indices[source[k]]
            for i in range(m):
                for j in range(m):
                    values[k, i, j] = scale[node, i] * blocks[source[k], i, j] * scale[other, j]
        for i in range(m):
            values[starts[row], i, i] = 1.0
    return starts, columns[: starts[-1]], values[: starts[-1]]
