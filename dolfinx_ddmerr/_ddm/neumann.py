"""The Neumann problems of subdomains that float, or that only soft springs hold.

Soft springs leave K so nearly singular that its inverse would drown the deformation in rigid
motions made of rounding errors. So those motions are pinned like a kernel, and their amplitudes
are the coarse problem's business.
"""

import numpy as np
from scipy.sparse.linalg import splu

from .local import LocalSolver, SubdomainStiffness
from .modes import Modes


class NeumannSolver:
    def __init__(self, subdomains: SubdomainStiffness, modes: Modes):
        self.pinned = LocalSolver(subdomains, modes.held, "neumann")
        self._stiffness = None
        if modes.soft.any():
            tearing, forces = subdomains.tearing, subdomains.K @ modes.soft
            starts = tearing.starts[:-1] * tearing.cells.components
            used = np.logical_or.reduceat(modes.soft != 0, starts)
            # What moving the pins does to a subdomain that is otherwise free.
            self._shapes = tearing.columns(modes.soft - self.pinned.solve(forces), used)
            self._work = tearing.columns(forces, used).T
            self._stiffness = splu((self._work @ self._shapes).tocsc())

    def solve(self, load: np.ndarray) -> np.ndarray:
        """A solution of K u = load, for a load that does no work in the pinned modes."""
        u = self.pinned.solve(load)
        if self._stiffness is not None:  # move the pins until they carry nothing
            u -= self._shapes @ self._stiffness.solve(self._work @ u)
        return u
