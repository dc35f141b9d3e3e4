"""What a solve shows of each iteration."""

from dataclasses import dataclass
from functools import cached_property

from dolfinx import fem

from .._bounds.estimate import ErrorEstimate
from .iterate import CertifiedIterate


@dataclass(frozen=True)
class Record:
    """One iteration in `LinearProblem.history`.

    Attributes:
        iteration: Its number, from 0.
        algebraic: The solver's error, `State.algebraic`.
        upper_bound: As in `ErrorEstimate`, or `None` unless the error was estimated there.
        lower_bound: Likewise. It is also `None` unless the `Estimator` asks for it.
        discretization: Likewise.
    """

    iteration: int
    algebraic: float
    upper_bound: float | None = None
    lower_bound: float | None = None
    discretization: float | None = None


def record_of(iterate: CertifiedIterate) -> Record:
    """The record of an iterate, with its bounds if they have been computed."""
    known = iterate.known_estimate
    bounds = (known.upper_bound, known.lower_bound, known.discretization) if known else ()
    return Record(iterate.iteration, iterate.algebraic, *bounds)


class State:
    """One iterate of the solver, as a monitor gets it and as `LinearProblem.state` keeps it.

    It stays valid after later iterations and solves, unless the mesh moves. The Functions and the
    estimate are built when first asked for, and that is collective.
    """

    def __init__(self, iterate: CertifiedIterate, history: list[Record]):
        self._iterate, self._history, self._place = iterate, history, len(history)
        history.append(record_of(iterate))

    @property
    def iteration(self) -> int:
        """The number of the iteration: 0 after the initialisation."""
        return self._iterate.iteration

    @property
    def algebraic(self) -> float:
        """The solver's error sqrt(r.z), which is the energy norm of `u_N - u_D`."""
        return self._iterate.algebraic

    @cached_property
    def u_D(self) -> fem.Function:
        """The Dirichlet state: continuous, and equal to the boundary values."""
        return self._iterate.cells.function(self._iterate.fields()[0], "u_D")

    @cached_property
    def u_N(self) -> fem.Function:
        """The Neumann state: in equilibrium, and discontinuous between subdomains.

        It is in the DG space of the solution's degree.
        """
        return self._iterate.cells.broken_function(self._iterate.fields()[1], "u_N")

    @cached_property
    def lambda_D(self) -> fem.Function:
        """The forces of the other subdomains on each, in the Dirichlet state.

        They are nodal forces in the space of `u_N`, each shared evenly by the subdomain's cells at
        that node. So the dot product with a displacement's array is a work.
        """
        return self._iterate.cells.broken_function(self._iterate.lambda_D(), "lambda_D")

    @cached_property
    def lambda_N(self) -> fem.Function:
        """The same forces in the Neumann state, where they sum to zero at each node."""
        return self._iterate.cells.broken_function(self._iterate.lambda_N(), "lambda_N")

    def estimate(self) -> ErrorEstimate:
        """The error of this iterate's `u_D`. It is computed once. Collective."""
        estimate = self._iterate.estimate()
        self._history[self._place] = record_of(self._iterate)
        return estimate


def iterate_behind(state: State) -> CertifiedIterate:
    """What a state shows its users, for the rest of the package."""
    return state._iterate
