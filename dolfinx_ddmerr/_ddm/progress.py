"""Reads from the algebraic errors whether the iterations are done, slow, or getting nowhere."""

import numpy as np

from .._tools.parallel import total
from .method import Iterate
from .stiffness import SubdomainStiffness

# An algebraic error below _FLOOR times the field's magnitude is rounding: steps would follow noise.
# So is one below _NEAR_FLOOR that rebounds, or that has not halved in _RECENT steps.
_FLOOR, _NEAR_FLOOR, _REBOUND = 4e-16, 1e-12, 10
_RECENT = 8  # steps over which the rate of convergence is judged
_STALLED = 100  # steps without halving, after which no more is to be expected
_WILD = 1e-3  # an algebraic error above this share of the field's energy norm is no solution
_FORESIGHT = 20  # a forecast goes no further than so many times the steps that it is made from


class Progress:
    """The iterates of one method on one right-hand side."""

    def __init__(self, stiffness: SubdomainStiffness):
        self._stiffness = stiffness
        self._errors: list[float] = []
        self._magnitude = 0.0  # an energy norm in which nothing cancels (theory, section 1)

    def record(self, iterate: Iterate, field: np.ndarray) -> None:
        """Take note of the next iterate, and of the method's field behind it. Collective."""
        self._errors.append(iterate.algebraic)
        self._last, stiffness = iterate, self._stiffness
        squares = stiffness.diagonal @ (field**2 + iterate.u_N**2)  # either may be the larger
        self._magnitude = max(self._magnitude, total(stiffness.interface.comm, squares) ** 0.5)

    @property
    def is_near_rounding(self) -> bool:
        """Whether the last error is so small that rounding may have a hand in it."""
        return self._errors[-1] <= _NEAR_FLOOR * self._magnitude

    @property
    def is_at_rounding(self) -> bool:
        """Whether rounding keeps the error from falling any further."""
        last, least = self._errors[-1], min(self._errors)
        has_ended = self._gain(_RECENT) < 2 or last > _REBOUND * least
        return last <= _FLOOR * self._magnitude or (
            least <= _NEAR_FLOOR * self._magnitude and has_ended
        )

    @property
    def is_stalled(self) -> bool:
        """Whether the error has not halved for a long time."""
        return self._gain(_STALLED) < 2

    def is_wild(self) -> bool:
        """Whether the last error is a visible part of the field. Collective."""
        return self._errors[-1] > _WILD * self._stiffness.norm(self._last)

    def iterations_left(self, rtol: float) -> float:
        """To reach this relative error at the recent rate, or 0 if that is unknown. Collective."""
        if len(self._errors) % (_RECENT // 2) != 1 or self.is_near_rounding:
            return 0.0
        gain = self._gain(_RECENT)
        goal = max(rtol * self._stiffness.norm(self._last), _NEAR_FLOOR * self._magnitude)
        needed = _RECENT * max(np.log(self._errors[-1] / goal), 0)
        most = _FORESIGHT * len(self._errors)
        return needed / np.log(gain) if needed < most * np.log(gain) else most

    def _gain(self, steps: int) -> float:
        """The factor by which the least error has fallen in the last steps."""
        before, least = min(self._errors[:-steps], default=np.inf), min(self._errors)
        return before / least if least else np.inf
