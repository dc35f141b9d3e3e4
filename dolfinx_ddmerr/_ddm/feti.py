"""FETI with the Dirichlet preconditioner (the paper's Algorithm 2), and Total FETI.

The multipliers are kept as the balanced reactions B^T Lambda, and the residual as the scaled gap.
The projector is weighted by the diagonal D of the stiffness, so its coarse matrix is
R^T D jump(R). Springs add their own energy to it: a subdomain on a soft foundation is as good as
floating, and keeps its place in the coarse space.
"""

import numpy as np
from scipy import sparse

from .._model.structure import Structure
from .._parallel import total
from .coarse import CoarseSolver
from .local import LocalSolver, Subdomains
from .method import Iterate, Problem
from .modes import find_modes
from .petsc import distributed


class Feti:
    """A `Method` whose field is u_N, up to the rigid motions of the floating subdomains."""

    def __init__(self, structure: Structure, subdomains: Subdomains, name: str):
        """`name` is "feti", or "tfeti", in which multipliers impose all supports. Collective."""
        self._subdomains, self._interface, self._name = subdomains, subdomains.interface, name
        self._modes = modes = find_modes(structure, subdomains, name)
        self.neumann = LocalSolver(subdomains, modes.held, "neumann")

        trace, D = modes.global_trace(), self._interface.stiffness
        jumps = trace - self._interface.average_columns(trace, modes.count)
        self._weighted = sparse.csr_array(modes.trace.T @ sparse.diags_array(D))
        springs = sparse.diags_array(
            modes.springs, offsets=modes.first, shape=(modes.count, modes.total)
        )
        rows = sparse.csr_array(self._weighted @ jumps + springs)
        matrix = distributed(self._interface.comm, rows, modes.count)
        scale = modes.trace.power(2).T @ D + modes.springs
        self._coarse = CoarseSolver(matrix, scale, 0.0, subdomains.options)

    def start(self, problem: Problem) -> np.ndarray:
        subdomains, values = self._subdomains, problem.values * self._modes.kept
        load = problem.load - subdomains.forces_of(values)
        load[self._interface.dofs] -= self._balancing(self._modes.R.T @ load)
        return subdomains.spread(values) + self.neumann.solve(load)

    def residual(self, problem: Problem, field: np.ndarray) -> np.ndarray:
        return self._interface.jump(field[self._interface.dofs]) - problem.values

    def respond(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        change = self.neumann.solve(self._subdomains.spread(direction))
        return self._interface.jump(change[self._interface.dofs]), change

    def precondition(
        self, problem: Problem, field: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, Iterate]:
        interface, modes = self._interface, self._modes
        amplitudes = self._coarse.solve(self._weighted @ residual)
        rigid = amplitudes * modes.floating
        trace = (
            residual - interface.jump(modes.trace @ amplitudes) + modes.trace @ (amplitudes - rigid)
        )
        gap = self._subdomains.extend(trace)
        reactions = self._subdomains.reactions(gap)
        imbalance = interface.imbalance(reactions)
        z = reactions - imbalance + self._balancing(modes.trace.T @ imbalance)
        algebraic = max(total(interface.comm, trace @ reactions), 0) ** 0.5
        return z, Iterate(problem, field - modes.R @ rigid, gap, algebraic)

    def describe(self) -> str:
        solvers = self.neumann, self._subdomains.dirichlet, self._coarse.factorisation
        return "\n".join([self._name.upper(), *(solver.description for solver in solvers)])

    def _balancing(self, resultants: np.ndarray) -> np.ndarray:
        """The least balanced reactions that, with the springs, have these resultants."""
        rigid = self._modes.trace @ self._coarse.solve(resultants)
        return self._interface.stiffness * self._interface.jump(rigid)
