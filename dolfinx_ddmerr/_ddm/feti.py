"""FETI with the Dirichlet preconditioner (the paper's Algorithm 2), and Total FETI.

The multipliers are kept as the balanced reactions B^T Lambda, and the residual as the scaled gap.
The projector is weighted by the diagonal D of the stiffness, so its coarse matrix is
R^T D jump(R).

Springs add their own energy R^T K R to it: a subdomain on a soft foundation is as good as
floating, and keeps its place in the coarse space. The amplitudes of such modes follow from the
reactions, but only by a division that soft springs make unstable. So a direction carries them
after its reactions, and a residual has zeros there.
"""

import numpy as np
from scipy import sparse

from .._forms.stiffness_model import StiffnessModel
from .._tools.errors import refuse_if
from .._tools.parallel import total
from .coarse import CoarseSolver
from .local import SubdomainStiffness
from .method import Iterate, Problem
from .modes import find_modes
from .neumann import NeumannSolver
from .petsc import distributed

_SINGULAR = 1e15  # about the condition number of a singular coarse matrix, once it is rounded
_TOO_SOFT = (
    "The springs that hold the body are so soft that they are lost in the rounding of its "
    "stiffness. Stiffen them, or leave them out: a free body needs none."
)


class Feti:
    """A `Method` whose field is u_N, up to the rigid motions of the floating subdomains."""

    def __init__(self, model: StiffnessModel, subdomains: SubdomainStiffness, name: str):
        """`name` is "feti", or "tfeti", in which multipliers impose all supports. Collective."""
        self._subdomains, self._interface, self._name = subdomains, subdomains.interface, name
        self._modes = modes = find_modes(model, subdomains, name)
        self.neumann = NeumannSolver(subdomains, modes)

        self._floating = ~np.isin(np.arange(modes.count), modes.sprung)
        self._sprung = modes.R[:, modes.sprung]
        self._spring_forces = sparse.csr_array(self._sprung.shape)
        if len(modes.sprung):
            self._spring_forces = subdomains.K.tocsr() @ self._sprung

        trace, D = modes.global_trace(), self._interface.stiffness
        jumps = trace - self._interface.average_columns(trace, modes.count)
        self._weighted = sparse.csr_array(modes.trace.T @ sparse.diags_array(D))
        entries = modes.springs, (modes.sprung, modes.first + modes.sprung)
        springs = sparse.csr_array(entries, (modes.count, modes.total))
        rows = sparse.csr_array(self._weighted @ jumps + springs)
        scale = modes.trace.power(2).T @ D + springs.sum(axis=1)
        comm, has_springs = self._interface.comm, model.has_springs
        refuse_if(comm, has_springs and not scale.all(), _TOO_SOFT)
        matrix = distributed(comm, rows, modes.count)
        self._coarse = CoarseSolver(matrix, scale, 0.0, subdomains.options)
        if has_springs:
            refuse_if(comm, not (np.abs(self._coarse.solve(scale)) < _SINGULAR).all(), _TOO_SOFT)

    def start(self, problem: Problem) -> np.ndarray:
        subdomains, modes = self._subdomains, self._modes
        values = problem.values * modes.kept
        load = problem.load - subdomains.forces_of(values)
        reactions, amplitudes = self._balancing(modes.R.T @ load)
        load[self._interface.dofs] -= reactions
        field = subdomains.spread(values) + self._displacement(load, amplitudes[modes.sprung])
        # A body on soft springs moves far as a whole, and that must not show as jumps.
        return field + modes.R @ (amplitudes * self._floating)

    def residual(self, problem: Problem, field: np.ndarray) -> np.ndarray:
        return self._jump(field, problem.values)

    def respond(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reactions, amplitudes = np.split(direction, [len(self._interface.dofs)])
        change = self._displacement(self._subdomains.spread(reactions), amplitudes)
        return self._jump(change), change

    def precondition(
        self, problem: Problem, field: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, Iterate]:
        subdomains, interface, modes = self._subdomains, self._interface, self._modes
        residual = residual[: len(interface.dofs)]
        amplitudes = self._coarse.solve(self._weighted @ residual)
        trace = residual - interface.jump(modes.trace @ amplitudes)

        # The sprung motions are part of the gap. K never meets them, for it would only round.
        sprung = amplitudes[modes.sprung]
        forces = self._spring_forces @ sprung
        gap = subdomains.extend(trace, -forces)
        reactions = subdomains.reactions(gap) + forces[interface.dofs]
        gap += self._sprung @ sprung
        work = self._spring_forces.T @ gap
        algebraic = max(total(interface.comm, trace @ reactions + sprung @ work), 0) ** 0.5

        imbalance = interface.imbalance(reactions)
        balancing, shift = self._balancing(modes.trace.T @ imbalance)
        z = np.r_[reactions - imbalance + balancing, work / modes.springs - shift[modes.sprung]]
        u_N = field - modes.R @ (amplitudes * self._floating)
        return z, Iterate(problem, u_N, gap, algebraic)

    def describe(self) -> str:
        solvers = self.neumann.pinned, self._subdomains.dirichlet, self._coarse.factorisation
        return "\n".join([self._name.upper(), *(solver.description for solver in solvers)])

    def _jump(self, field: np.ndarray, values: np.ndarray | float = 0.0) -> np.ndarray:
        jump = self._interface.jump(field[self._interface.dofs]) - values
        return np.r_[jump, np.zeros(len(self._modes.sprung))]

    def _displacement(self, load: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Under a load that the springs balance when their modes have these amplitudes."""
        deformation = self.neumann.solve(load - self._spring_forces @ amplitudes)
        return deformation + self._sprung @ amplitudes

    def _balancing(self, resultants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least balanced reactions and amplitudes that, on springs, have these resultants."""
        amplitudes = self._coarse.solve(resultants)
        jump = self._interface.jump(self._modes.trace @ amplitudes)
        return self._interface.stiffness * jump, amplitudes
