"""The way out when reduced integration leaves the subdomains hourglass modes.

Those are not rigid motions, and a subdomain may have very many, so no coarse space of ours
holds them. The whole mesh may still be stable, and is then factorised in one piece.
"""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from .._tools.errors import refuse_if
from .._tools.parallel import global_indices, total
from .local import SubdomainStiffness
from .method import Iterate, Problem
from .petsc import Factorisation, summed


class Direct:
    """A `Method` whose first field is the solution."""

    def __init__(self, subdomains: SubdomainStiffness):
        """Collective."""
        self._subdomains, interface, tearing = subdomains, subdomains.interface, subdomains.tearing
        cells, self._cells = tearing.cells, tearing.cells
        self._owned = cells.V.dofmap.index_map.size_local
        numbers = global_indices(cells.V.dofmap.index_map) * cells.components
        numbers = tearing.copies(numbers + np.arange(cells.components)[:, None])
        diagonal = subdomains.diagonal.copy()
        diagonal[interface.dofs] = interface.sum(interface.stiffness)
        self._scale = diagonal**-0.5
        self._scale[interface.dofs[interface.supported]] = 0
        scaling = sparse.diags_array(self._scale)
        K = (
            scaling @ subdomains.K @ scaling + sparse.diags_array(1.0 * (self._scale == 0))
        ).tocoo()
        size = cells.V.dofmap.index_map.size_global * cells.components
        part = sparse.coo_array((K.data, (numbers[K.row], numbers[K.col])), (size, size))
        matrix = summed(cells.comm, part, self._owned * cells.components)
        kind = (
            "lu" if cells.comm.size == 1 or PETSc.Sys.hasExternalPackage("mumps") else "redundant"
        )
        with subdomains.options.in_database():
            self._factorisation = Factorisation(matrix, kind, f"{subdomains.options.prefix}coarse_")

        u = self._scale * np.cos(numbers.astype(float) ** 2)
        with np.errstate(all="ignore"):
            error = total(cells.comm, (self._solve(subdomains.K @ u) - u) ** 2 * diagonal)
        refuse_if(
            cells.comm,
            not error <= 1e-6 * total(cells.comm, u**2 * diagonal),
            "The quadrature of `a` is so low that the stiffness matrix is singular (hourglass "
            "modes). Raise quadrature_degree, or leave it out.",
        )

    def start(self, problem: Problem) -> np.ndarray:
        lifted = self._subdomains.spread(problem.values)
        return lifted + self._solve(problem.load - self._subdomains.K @ lifted)

    def residual(self, problem: Problem, field: np.ndarray) -> np.ndarray:
        return np.zeros(problem.values.shape)

    def respond(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(direction.shape), np.zeros(self._subdomains.tearing.size)

    def precondition(
        self, problem: Problem, field: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, Iterate]:
        return residual, Iterate(problem, field, np.zeros(field.shape), 0.0)

    def describe(self) -> str:
        return f"direct solve {self._factorisation.description}"

    def _solve(self, load: np.ndarray) -> np.ndarray:
        tearing, cells = self._subdomains.tearing, self._cells
        right = tearing.assemble(self._scale * load)[:, : self._owned]
        u = np.zeros((cells.components, cells.node_count))
        u[:, : self._owned] = self._factorisation.solve(right.T.ravel()).reshape(right.T.shape).T
        return self._scale * tearing.copies(cells.node_sharing.sum(u))
