"""The Neumann problems of subdomains that float, or that only soft springs hold.

Soft springs leave K so nearly singular that its inverse would drown the deformation in rigid
motions made of rounding errors. So those motions are pinned like a kernel, and their amplitudes
are the coarse problem's business.
"""

import numpy as np
from scipy.sparse.linalg import splu

from .modes import RigidModes
from .stiffness import SubdomainStiffness


class NeumannSolver:
    """The paper's pseudo-inverse K^+ of each of this rank's subdomains."""

    def __init__(self, stiffness: SubdomainStiffness, modes: RigidModes):
        self.modes, self.pinned = modes, stiffness.factorise(modes.held, "neumann_")
        self._pin_stiffness = None
        motions = modes.on_soft_springs
        if motions.any():
            tearing, forces = stiffness.tearing, stiffness.K @ motions
            starts = tearing.starts[:-1] * tearing.cells.components
            used = np.logical_or.reduceat(motions != 0, starts)
            # What moving the pins does to a subdomain that is otherwise free.
            self._shapes = tearing.columns(motions - self.pinned.solve(forces), used)
            self._work = tearing.columns(forces, used).T
            self._pin_stiffness = splu((self._work @ self._shapes).tocsc())

    def solve(self, load: np.ndarray) -> np.ndarray:
        """A solution of K u = load, for loads that do no work in the pinned modes."""
        u = self.pinned.solve(load)
        if self._pin_stiffness is not None:  # move the pins until they carry nothing
            u -= self._shapes @ self._pin_stiffness.solve(self._work @ u)
        return u
