"""Balancing domain decomposition (the paper's Algorithm 1).

The coarse space Z = average(R) has the kernels of the subdomains, and all the rigid motions of
those that springs or a few supported nodes hold. Its columns may be dependent.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from .._forms.stiffness_model import StiffnessModel
from .._tools.parallel import total
from .coarse import CoarseSolver
from .local import SubdomainStiffness
from .method import Iterate, Problem
from .modes import find_modes
from .neumann import NeumannSolver
from .petsc import destroy_with, distributed, summed

_SHIFT = 1e-13  # of the scaled coarse matrix: above its rounding errors, and PETSc's zero pivot
_TOGETHER = 12  # right-hand sides that share one pass over the matrices


class Bdd:
    """A `Method` whose field is u_D."""

    def __init__(self, model: StiffnessModel, subdomains: SubdomainStiffness):
        """Collective."""
        self._subdomains, self._interface = subdomains, subdomains.interface
        self._modes = modes = find_modes(model, subdomains, "bdd")
        self.neumann = NeumannSolver(subdomains, modes)

        interface, comm = self._interface, self._interface.comm
        Z = interface.average_columns(modes.global_trace(), modes.count)
        SZ, energy = _schur_products(subdomains, Z)
        self._SZ = distributed(comm, SZ, modes.count)
        self._on_coarse, self._on_interface = self._SZ.createVecs()
        destroy_with(self, self._SZ, self._on_coarse, self._on_interface)
        matrix = summed(comm, energy, modes.count)
        scale = modes.trace.power(2).T @ (interface.weights**2 * interface.sum(interface.stiffness))
        self._coarse = CoarseSolver(matrix, scale, _SHIFT, subdomains.options)

    def start(self, problem: Problem) -> np.ndarray:
        field = self._subdomains.extend(problem.values, problem.load)
        if not self._modes.total:
            return field
        correction = self._from_coarse(self._modes.trace.T @ self.residual(problem, field))
        return field - self._subdomains.extend(correction)

    def residual(self, problem: Problem, field: np.ndarray) -> np.ndarray:
        reactions = self._subdomains.reactions(field) - problem.load[self._interface.dofs]
        return self._interface.imbalance(reactions)

    def respond(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        change = self._subdomains.extend(direction)
        return self._interface.imbalance(self._subdomains.reactions(change)), change

    def precondition(
        self, problem: Problem, field: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, Iterate]:
        interface = self._interface
        gap = self.neumann.solve(self._subdomains.spread(residual))
        z = interface.average(gap[interface.dofs])
        self._on_interface.array[:] = z
        self._SZ.multTranspose(self._on_interface, self._on_coarse)
        z += self._from_coarse(self._modes.trace.T @ residual - self._on_coarse.array_r)
        algebraic = max(total(interface.comm, residual @ gap[interface.dofs]), 0) ** 0.5
        return z, Iterate(problem, field - gap, -gap, algebraic)

    def describe(self) -> str:
        solvers = self.neumann.pinned, self._subdomains.dirichlet, self._coarse.factorisation
        return "\n".join(["BDD", *(solver.description for solver in solvers)])

    def _from_coarse(self, resultants: np.ndarray) -> np.ndarray:
        return self._interface.average(self._modes.trace @ self._coarse.solve(resultants))


def _schur_products(
    subdomains: SubdomainStiffness, Z: sparse.csr_array
) -> tuple[sparse.csr_array, sparse.coo_array]:
    """S Z, and this rank's part of Z^T S Z.

    A subdomain sees few columns of Z. Its k-th one is solved together with every other's k-th.
    """
    starts = subdomains.interface.starts
    rows = [slice(a, b) for a, b in pairwise(starts)]
    seen = [np.unique(Z.indices[Z.indptr[own.start] : Z.indptr[own.stop]]) for own in rows]
    packed = np.zeros((max(map(len, seen), default=0), Z.shape[0]))
    for own, columns in zip(rows, seen, strict=True):
        block = Z[own].tocoo()
        packed[np.searchsorted(columns, block.col), own.start + block.row] = block.data
    products = np.empty_like(packed)
    for first in range(0, len(packed), _TOGETHER):
        some = slice(first, first + _TOGETHER)
        products[some] = subdomains.reactions(subdomains.extend(packed[some].T.copy())).T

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
