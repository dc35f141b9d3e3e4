"""FETI with the Dirichlet preconditioner (the paper's Algorithm 2), and Total FETI.

The multipliers are kept as the balanced reactions B^T Lambda, and the residual as the scaled gap.
The projector is weighted by the diagonal D of the stiffness, so its coarse matrix is
R^T D jump(R).

Modes that have some energy add it to that matrix, and so keep their place in the coarse space:

- A subdomain on a soft foundation is as good as floating. The amplitudes of its rigid motions
  follow from the reactions, but only by a division that soft springs make unstable. So a direction
  carries them after its reactions, and a residual has zeros there.
- Spectral modes only change how the preconditioner shares a gap out among the subdomains.
"""

import numpy as np
from scipy import sparse

from .._tools.errors import refuse_if
from .._tools.parallel import on_any, total
from .coarse import CoarseSolver
from .method import Iterate, RightHandSide
from .neumann import NeumannSolver
from .petsc import stacked
from .spectral import SpectralModes
from .stiffness import SubdomainStiffness

_SINGULAR = 1e15  # about the condition number of a singular coarse matrix, once it is rounded
_TOO_SOFT = (
    "The springs that hold the body are so soft that they are lost in the rounding of its "
    "stiffness. Stiffen them, or leave them out: a free body needs none."
)


class Feti:
    """A `Method` whose field is u_N, up to the rigid motions of the floating subdomains.

    In Total FETI, `neumann` keeps no support, and multipliers impose them all. A coarse vector has
    the amplitudes of the rigid modes, and then those of the spectral ones.
    """

    def __init__(
        self,
        stiffness: SubdomainStiffness,
        neumann: NeumannSolver,
        spectral: SpectralModes,
        name: str,
    ):
        """Builds and factorises the coarse matrix. Collective."""
        self._stiffness, self._neumann, self._name = stiffness, neumann, name
        self._interface = interface = stiffness.interface
        self._rigid = rigid = neumann.modes
        self._spectral = spectral
        self._is_floating = rigid.spring_energy == 0
        self._on_springs = np.flatnonzero(rigid.spring_energy)
        self._spring_modes, self._spring_forces = rigid.R[:, self._on_springs], rigid.spring_forces
        self.size = len(interface.dofs) + len(self._on_springs)

        self._modes = modes = sparse.hstack([rigid.trace, spectral.trace], "csr")
        self._weighted = sparse.csr_array(modes.T @ sparse.diags_array(interface.stiffness))
        averages, numbers, first = interface.average_modes(modes)
        placed = sparse.eye_array(modes.shape[1], len(numbers), k=first, format="csr")
        energy = np.r_[rigid.spring_energy, spectral.energy]
        rows = self._weighted @ (modes @ placed - averages) + sparse.diags_array(energy) @ placed
        self._scale = modes.power(2).T @ interface.stiffness + energy
        matrix = stacked(interface.comm, sparse.csr_array(rows), numbers, modes.shape[1])
        self._coarse = CoarseSolver(matrix, self._scale, 0.0, stiffness.options)

    def check_springs(self) -> None:
        """Refuse a body that only springs hold, if rounding hides them. Collective."""
        comm = self._interface.comm
        is_singular = on_any(comm, not self._scale.all())
        is_singular = is_singular or not (np.abs(self._coarse.solve(self._scale)) < _SINGULAR).all()
        refuse_if(comm, is_singular, _TOO_SOFT)

    def start(self, rhs: RightHandSide) -> np.ndarray:
        """The Neumann problems under the least reactions that balance each subdomain."""
        stiffness, rigid = self._stiffness, self._rigid
        values = rhs.values * rigid.kept
        load = rhs.load - stiffness.forces_of(values)
        resultants = np.r_[rigid.R.T @ load, np.zeros(len(self._spectral.energy))]
        reactions, amplitudes = self._balancing(resultants)
        load[self._interface.dofs] -= reactions
        field = stiffness.spread(values) + self._displacement(load, amplitudes[self._on_springs])
        # A body on soft springs moves far as a whole, and that must not show as jumps.
        return field + self._floating_motion(amplitudes)

    def residual(self, rhs: RightHandSide, field: np.ndarray) -> np.ndarray:
        """The gap between the subdomains, and to the supports."""
        return self._jump(field, rhs.values)

    def respond(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The dual Schur complement: Neumann problems under reactions, and the gap they leave."""
        reactions, amplitudes = np.split(direction, [len(self._interface.dofs)])
        change = self._displacement(self._stiffness.spread(reactions), amplitudes)
        return self._jump(change), change

    def precondition(
        self, rhs: RightHandSide, field: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, Iterate]:
        """The Dirichlet problems that close the gap, between two projections."""
        stiffness, interface, on_springs = self._stiffness, self._interface, self._on_springs
        # Project: the coarse modes take what they can of the gap.
        residual = residual[: len(interface.dofs)]
        amplitudes = self._coarse.solve(self._weighted @ residual)
        trace = residual - interface.jump(self._modes @ amplitudes)
        trace += self._spectral.trace @ amplitudes[self._rigid.count :]

        # Solve the Dirichlet problems. Rigid motions on springs are part of the gap too, but K
        # never meets them, for it would only round.
        forces = self._spring_forces @ amplitudes[on_springs]
        gap = stiffness.extend(trace, -forces)
        reactions = stiffness.reactions(gap) + forces[interface.dofs]
        gap += self._spring_modes @ amplitudes[on_springs]
        work = self._spring_forces.T @ gap
        energy = total(interface.comm, trace @ reactions + amplitudes[on_springs] @ work)

        # Project back: the reactions must balance at each node, and on each subdomain.
        imbalance = interface.imbalance(reactions)
        balancing, shift = self._balancing(self._modes.T @ imbalance)
        spring_motion = work / self._rigid.spring_energy[on_springs] - shift[on_springs]
        z = np.r_[reactions - imbalance + balancing, spring_motion]
        # Left in the field, the rigid motions would drown a small gap in their rounding errors.
        field -= self._floating_motion(amplitudes)
        return z, Iterate(rhs, field, gap, abs(energy) ** 0.5)

    def describe(self) -> str:
        """The method and its inner solvers."""
        solvers = self._neumann.pinned, self._stiffness.dirichlet, self._coarse.factorisation
        return "\n".join([self._name.upper(), *(solver.description for solver in solvers)])

    def _jump(self, field: np.ndarray, values: np.ndarray | float = 0.0) -> np.ndarray:
        jump = self._interface.jump(field[self._interface.dofs]) - values
        return np.r_[jump, np.zeros(len(self._on_springs))]

    def _floating_motion(self, amplitudes: np.ndarray) -> np.ndarray:
        """The torn vector of the floating modes in a coarse vector."""
        return self._rigid.R @ (amplitudes[: self._rigid.count] * self._is_floating)

    def _displacement(self, load: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Under a load that the springs balance when their modes have these amplitudes."""
        deformation = self._neumann.solve(load - self._spring_forces @ amplitudes)
        return deformation + self._spring_modes @ amplitudes

    def _balancing(self, resultants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least balanced reactions and amplitudes that, on springs, have these resultants."""
        amplitudes = self._coarse.solve(resultants)
        jump = self._interface.jump(self._modes @ amplitudes)
        return self._interface.stiffness * jump, amplitudes
