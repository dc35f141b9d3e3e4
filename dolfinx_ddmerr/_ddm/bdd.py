"""Balancing domain decomposition, BDD (the paper's Algorithm 1).

The coarse space Z is the average of the subdomains' modes: their kernels, all the rigid motions of
those that springs or a few supported nodes hold, and any spectral modes. Its columns may be
dependent. S is the Schur complement of the subdomains.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from .._tools.parallel import total
from .coarse import CoarseSolver
from .method import Iterate, RightHandSide
from .neumann import NeumannSolver
from .petsc import stacked, summed
from .spectral import SpectralModes
from .stiffness import SubdomainStiffness

_SHIFT = 1e-13  # of the scaled coarse matrix: above its rounding errors, and PETSc's zero pivot
_TOGETHER = 12  # right-hand sides that share one pass over the matrices


class Bdd:
    """A `Method` whose field is u_D."""

    def __init__(
        self, stiffness: SubdomainStiffness, neumann: NeumannSolver, spectral: SpectralModes
    ):
        """Builds and factorises the coarse matrix Z^T S Z. Collective."""
        self._stiffness, self._neumann = stiffness, neumann
        self._interface = interface = stiffness.interface
        self._modes = modes = sparse.hstack([neumann.modes.trace, spectral.trace], "csr")
        self.size = len(interface.dofs)
        comm, count = interface.comm, modes.shape[1]
        Z, numbers, _ = interface.average_modes(modes)
        SZ, energy = _schur_products(stiffness, Z)
        self._SZ = stacked(comm, SZ, numbers, count)
        self._on_coarse, self._on_interface = self._SZ.createVecs()
        scale = modes.power(2).T @ (interface.weights**2 * interface.sum(interface.stiffness))
        matrix = summed(comm, energy, numbers, count)
        self._coarse = CoarseSolver(matrix, scale, _SHIFT, stiffness.options)

    def start(self, rhs: RightHandSide) -> np.ndarray:
        """The Dirichlet problems for the interface displacement that balances each subdomain."""
        field = self._stiffness.extend(rhs.values, rhs.load)
        if not self._on_coarse.getSize():
            return field
        correction = self._from_coarse(self._modes.T @ self.residual(rhs, field))
        return field - self._stiffness.extend(correction)

    def residual(self, rhs: RightHandSide, field: np.ndarray) -> np.ndarray:
        """The imbalance of the reactions between the subdomains."""
        reactions = self._stiffness.reactions(field) - rhs.load[self._interface.dofs]
        return self._interface.imbalance(reactions)

    def respond(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The primal Schur complement: Dirichlet problems, and the imbalance that they leave."""
        change = self._stiffness.extend(direction)
        return self._interface.imbalance(self._stiffness.reactions(change)), change

    def precondition(
        self, rhs: RightHandSide, field: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, Iterate]:
        """The Neumann problems under the imbalance, averaged and then projected."""
        interface = self._interface
        excess = self._neumann.solve(self._stiffness.spread(residual))  # u_D - u_N
        z = interface.average(excess[interface.dofs])
        self._on_interface.array[:] = z
        self._SZ.multTranspose(self._on_interface, self._on_coarse)
        z += self._from_coarse(self._modes.T @ residual - self._on_coarse.array_r)
        energy = total(interface.comm, residual @ excess[interface.dofs])
        return z, Iterate(rhs, field - excess, -excess, abs(energy) ** 0.5)

    def describe(self) -> str:
        """The method and its inner solvers."""
        solvers = self._neumann.pinned, self._stiffness.dirichlet, self._coarse.factorisation
        return "\n".join(["BDD", *(solver.description for solver in solvers)])

    def _from_coarse(self, resultants: np.ndarray) -> np.ndarray:
        """The displacement in the coarse space whose reactions have these resultants."""
        return self._interface.average(self._modes @ self._coarse.solve(resultants))


def _schur_products(
    stiffness: SubdomainStiffness, Z: sparse.csr_array
) -> tuple[sparse.csr_array, sparse.coo_array]:
    """S Z, and this rank's part of Z^T S Z.

    A subdomain sees few columns of Z. Its k-th one is solved together with every other's k-th.
    """
    starts = stiffness.interface.starts
    rows = [slice(first, end) for first, end in pairwise(starts)]
    seen = [np.unique(Z.indices[Z.indptr[own.start] : Z.indptr[own.stop]]) for own in rows]
    packed = np.zeros((max(map(len, seen), default=0), Z.shape[0]))
    for own, columns in zip(rows, seen, strict=True):
        block = Z[own].tocoo()
        packed[np.searchsorted(columns, block.col), own.start + block.row] = block.data
    products = np.empty_like(packed)
    for first in range(0, len(packed), _TOGETHER):
        some = slice(first, first + _TOGETHER)
        products[some] = stiffness.reactions(stiffness.extend(packed[some].T.copy())).T

    # Unpack: each subdomain has a dense block of S Z, and a square one of Z^T S Z.
    data, indices, energy = [np.zeros(0)], [np.zeros(0, int)], [np.zeros((3, 0))]
    for own, columns in zip(rows, seen, strict=True):
        block = products[: len(columns), own].T
        data.append(block.ravel())
        indices.append(np.tile(columns, len(block)))
        grid = np.meshgrid(columns, columns)
        energy.append(np.reshape([packed[: len(columns), own] @ block, *grid], (3, -1)))
    indptr = np.r_[0, np.repeat([len(columns) for columns in seen], np.diff(starts)).cumsum()]
    SZ = sparse.csr_array(
        (np.concatenate(data), np.concatenate(indices), indptr.astype(int)), Z.shape
    )
    values, *position = np.hstack(energy)
    return SZ, sparse.coo_array((values, np.array(position, int)), (Z.shape[1],) * 2)
