"""When more iterations are useless."""

from .state import State

_OVERESTIMATE = 2  # the guess is from about 0.9 to 1.8 times the discretization error


class AdaptedStop:
    """The paper's Algorithm 3: stop once the algebraic error is `alpha` times below the mesh's.

    The discretization error is looked at again only when the algebraic one has fallen `beta` times
    further than its last value asks. Until then a cheap guess stands in for it, so that most
    solves need a single bound.
    """

    def __init__(self, alpha: float, beta: float):
        self._alpha, self._beta = alpha, beta
        self._threshold, self._is_guessing = float("inf"), True

    def __call__(self, state: State) -> bool:
        """Collective."""
        if state.algebraic > self._threshold:
            return False
        if self._is_guessing:
            certifier, iterate = state._certifier, state._iterate
            if self._alpha * state.algebraic > certifier.solver.norm(iterate):  # a guess for free
                return False
            guess = certifier.guess(iterate)
            if not self._is_below(state, guess):
                return False
            # Iterations are far cheaper than a bound that comes too early.
            self._is_guessing, self._threshold = False, guess / (self._alpha * _OVERESTIMATE)
            if state.algebraic > self._threshold:
                return False
        if not self._is_below(state, state.estimate().discretization):
            return False
        # A pin whose force could be the solver's error may turn out to carry none.
        force = state._certified[1].unbalanced
        self._threshold = 1e-6 * state.algebraic
        return not 0 < force <= self._alpha * state.algebraic

    def _is_below(self, state: State, discretization: float) -> bool:
        self._threshold = discretization / (self._alpha * self._beta)
        return state.algebraic <= discretization / self._alpha


class RelativeStop:
    """The classical rule: the algebraic error is below `rtol` times the solution's energy norm."""

    def __init__(self, rtol: float):
        self._rtol = rtol

    def __call__(self, state: State) -> bool:
        """Collective."""
        # Far from convergence the norm of u_D may be mostly error.
        norm = state._certifier.solver.norm(state._iterate) - state.algebraic
        return state.algebraic <= self._rtol * norm
