"""The stiffness of the subdomains, and their Dirichlet and Neumann problems."""

from functools import cached_property
from itertools import pairwise

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from scipy import sparse

from .._tools.batched import group
from .._tools.jit import kernel
from .assembly import assemble_stiffness
from .interface import Interface
from .petsc import Factorisation, Options
from .tearing import Tearing

_BATCH = 8000  # dofs


class SubdomainStiffness:
    """K: one block-diagonal matrix for all the subdomains of this rank."""

    def __init__(self, tearing: Tearing, a: ufl.Form, fixed: np.ndarray, options: Options):
        """`fixed` is the node field of the supported dofs. Collective."""
        self.tearing, self.options = tearing, options
        self._form = a
        self.diagonal = self.K.diagonal()
        self.interface = Interface(tearing, fixed, self.diagonal)
        self._rows = self._interface_rows()
        self._columns = self._rows.T

    @cached_property
    def K(self) -> sparse.bsr_array:
        """Collective."""
        return assemble_stiffness(self.tearing, self._form)

    def keep_factors_only(self) -> None:
        """Factorise the Dirichlet problems, and free K: the iterations need its interface only."""
        _ = self.dirichlet
        del self.K

    def forces_of(self, trace: np.ndarray) -> np.ndarray:
        """K u, for the torn vector that is zero off the interface."""
        return self._columns @ trace

    def reactions(self, u: np.ndarray) -> np.ndarray:
        """K u on the interface, for a torn vector."""
        return self._rows @ u

    def extend(self, trace: np.ndarray, load: np.ndarray | None = None) -> np.ndarray:
        """The Dirichlet problems: the torn vector with this trace, in equilibrium inside."""
        forces = self.forces_of(-trace)
        u = self.dirichlet.solve(forces if load is None else forces + load)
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
        """Of the torn nodes, for sparse factors: PETSc's SBAIJ Cholesky does not reorder."""
        K = self.K
        if not K.shape[0]:
            return np.zeros(0, np.int32)
        csr = (
            K.indptr.astype(PETSc.IntType),
            K.indices.astype(PETSc.IntType),
            np.ones(len(K.indices)),
        )
        graph = PETSc.Mat().createAIJWithArrays((len(K.indptr) - 1,) * 2, csr, comm=MPI.COMM_SELF)
        order = graph.getOrdering("nd")[0].indices.astype(np.int32)
        subdomain = np.arange(len(self.tearing.starts) - 1).repeat(np.diff(self.tearing.starts))
        return order[group(subdomain[order], len(self.tearing.starts))[1]]

    def _interface_rows(self) -> sparse.csr_array:
        K, m = self.K, self.K.blocksize[0]
        nodes, place = np.unique(self.interface.dofs // m, return_inverse=True)
        lengths = np.diff(K.indptr)[nodes]
        indptr = np.r_[0, lengths.cumsum()].astype(np.int32)
        blocks = np.arange(indptr[-1]) + (K.indptr[nodes] - indptr[:-1]).repeat(lengths)
        entries = K.data[blocks], K.indices[blocks], indptr
        rows = sparse.bsr_array(entries, (len(nodes) * m, K.shape[1]), blocksize=(m, m)).tocsr()
        return rows if rows.shape[0] == len(place) else rows[place * m + self.interface.dofs % m]


class LocalSolver:
    """K^-1 with some dofs held at zero.

    The subdomains are factorised in batches: PETSc's time for one block-diagonal matrix grows with
    the square of its size, and a small factor stays in cache between its two triangular solves.
    """

    def __init__(self, subdomains: SubdomainStiffness, held: np.ndarray, name: str):
        K, m, tearing = subdomains.K, subdomains.K.blocksize[0], subdomains.tearing
        scale = subdomains.diagonal**-0.5  # PETSc's test for a zero pivot has units
        scale[held] = 0
        scale = scale.reshape(-1, m)
        active = scale.any(axis=1)[subdomains.order]
        order = subdomains.order[active]
        self._dofs = (order[:, None] * np.intp(m) + np.arange(m)).ravel()
        self._scale = scale.take(self._dofs)

        starts = np.r_[0, active.cumsum()][tearing.starts]  # of the subdomains in `order`
        firsts = np.unique(starts[:-1] * m // _BATCH, return_index=True)[1]
        ends = np.unique(np.r_[starts[firsts], len(order)])
        indptr, indices, blocks = _upper_part(K.indptr, K.indices, K.data, scale, order)
        self._batches = []
        with subdomains.options.in_database():
            for a, b in pairwise(ends):
                own = slice(indptr[a], indptr[b])
                pattern = (
                    x.astype(PETSc.IntType)
                    for x in (indptr[a : b + 1] - indptr[a], indices[own] - a)
                )
                csr = *pattern, blocks[own].ravel()
                matrix = PETSc.Mat().createSBAIJ((b - a) * m, m, csr=csr, comm=MPI.COMM_SELF)
                prefix = f"{subdomains.options.prefix}{name}_"
                self._batches.append(
                    (slice(a * m, b * m), Factorisation(matrix, "cholesky", prefix))
                )

    @property
    def description(self) -> str:
        return self._batches[0][1].description if self._batches else "nothing to solve"

    def solve(self, load: np.ndarray) -> np.ndarray:
        """From torn vector to torn vector, or likewise for several as columns."""
        u = np.zeros(load.shape)
        for rows, factorisation in self._batches:
            dofs, scale = self._dofs[rows], self._scale[rows]
            columns = np.multiply(load.take(dofs, axis=0).T, scale, order="C")
            for column in np.atleast_2d(columns):
                np.multiply(scale, factorisation.solve(column), out=column)
            u[dofs] = columns.T
        return u

    def is_regular(self, K: sparse.bsr_array) -> bool:
        """Whether it gives back a displacement from its forces."""
        u = np.zeros(K.shape[0])
        u[self._dofs] = self._scale * np.random.default_rng(0).standard_normal(len(self._dofs))
        with np.errstate(invalid="ignore"):
            return bool((np.abs(self.solve(K @ u) - u)[self._dofs] <= 1e-3 * self._scale).all())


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
