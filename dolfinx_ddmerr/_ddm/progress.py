"""Reads from the algebraic errors whether the iterations are done, slow, or getting nowhere."""

import numpy as np

from .._tools.parallel import total
from .method import Iterate
from .stiffness import SubdomainStiffness

# An algebraic error below _FLOOR times the field's magnitude is rounding: steps would follow noise.
# So is one below _NEAR_FLOOR that rebounds, or that has not halved in _RECENT steps.
_FLOOR, _NEAR_FLOOR, _REBOUND = 4e-16, 1e-12, 10
_RECENT = 8  # steps over which the rate of convergence is judged
_REVIEW = 4  # steps between forecasts
_STALLED = 100  # steps without halving, after which no more is to be expected
_WILD = 1e-3  # an algebraic error above this share of the field's energy norm is no solution
_ALL_ERROR = 0.8  # and above this share, the field is little else than error
_FORESIGHT = 20  # a forecast goes no further than so many times the steps that it is made from


class Progress:
    """The iterates of one method on one right-hand side."""

    def __init__(self, stiffness: SubdomainStiffness):
        self._stiffness = stiffness
        self._errors: list[float] = []
        self._magnitude = 0.0  # an energy norm in which nothing cancels (theory, section 1)

    def record(self, iterate: Iterate) -> None:
        """Take note of the next iterate. Collective."""
        self._errors.append(iterate.algebraic)
        self._last, stiffness = iterate, self._stiffness
        u_N, u_D = iterate.u_N, iterate.u_N - iterate.gap  # either may be the larger
        squares = stiffness.diagonal @ (u_N**2 + u_D**2)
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
        steps = len(self._errors) - 1
        if not steps or steps % _REVIEW or self.is_near_rounding:
            return 0.0
        error, norm, most = self._errors[-1], self._stiffness.norm(self._last), _FORESIGHT * steps
        if steps < _RECENT:  # too early for a rate, but well-shaped problems have a digit by now
            return most if error > _ALL_ERROR * norm else 0.0
        rate = np.log(self._gain(_RECENT)) / _RECENT
        needed = max(np.log(error / max(rtol * norm, _NEAR_FLOOR * self._magnitude)), 0)
        return needed / rate if needed < most * rate else most

    def _gain(self, steps: int) -> float:
        """The factor by which the least error has fallen in the last steps."""
        before, least = min(self._errors[:-steps], default=np.inf), min(self._errors)
        return before / least if least else np.inf
