"""What a solve shows of each iteration."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem

from .._bounds.estimate import ErrorEstimate
from .._bounds.upper import Approximation
from .._ddm.method import Iterate
from .._equilibration.recovery import Recovery
from .._tools.parallel import one_thread
from .certifier import Certifier


@dataclass(frozen=True)
class Record:
    """One iteration in `LinearProblem.history`. The bounds are `None` where not estimated."""

    iteration: int
    algebraic: float
    upper_bound: float | None = None
    lower_bound: float | None = None
    discretization: float | None = None


class State:
    """One iterate of the solver. It stays valid when the solver goes on, or solves again.

    The Functions and the estimate are built when first asked for, and that is collective.
    """

    def __init__(self, certifier: Certifier, iterate: Iterate, history: list[Record]):
        self._certifier, self._iterate, self._history = certifier, iterate, history
        self._cells = certifier.load_case.model.cells
        self._iteration = len(history)
        self._estimate: ErrorEstimate | None = None
        history.append(Record(self._iteration, iterate.algebraic))

    @property
    def iteration(self) -> int:
        """0 after the initialisation."""
        return self._iteration

    @property
    def algebraic(self) -> float:
        """sqrt(r.z), which is the energy norm of `u_N - u_D`."""
        return self._iterate.algebraic

    @cached_property
    def u_D(self) -> fem.Function:
        """The Dirichlet state: continuous, and equal to the boundary values."""
        return self._cells.function(self._certifier.fields(self._iterate)[0], "u_D")

    @cached_property
    def u_N(self) -> fem.Function:
        """The Neumann state: in equilibrium, and discontinuous between subdomains. In DG."""
        return self._cells.broken_function(self._certifier.fields(self._iterate)[1], "u_N")

    @cached_property
    def lambda_D(self) -> fem.Function:
        """The forces of the other subdomains on each, in the Dirichlet state.

        They are nodal forces in the space of `u_N`, each shared evenly by the subdomain's cells at
        that node. So the dot product of the two arrays is a work.
        """
        return self._reactions(self._certifier.solver.u_D(self._iterate), "lambda_D")

    @cached_property
    def lambda_N(self) -> fem.Function:
        """Likewise in the Neumann state, where they sum to zero at each node."""
        return self._reactions(self._iterate.u_N, "lambda_N")

    def estimate(self) -> ErrorEstimate:
        """The error of this iterate's `u_D`. Collective."""
        if self._estimate is None:
            with one_thread():
                self._estimate = found = self._certifier.estimate(*self._certified)
            bounds = found.upper_bound, found.lower_bound, found.discretization
            self._history[self._iteration] = Record(self._iteration, self.algebraic, *bounds)
        return self._estimate

    @cached_property
    def _certified(self) -> tuple[Approximation, Recovery]:
        if self._cells.have_moved():
            raise RuntimeError("The mesh has moved since this solve: call solve() again.")
        field = self._certifier.approximation(self._iterate)
        return field, self._certifier.recover(field)

    def _reactions(self, u: np.ndarray, name: str) -> fem.Function:
        forces = self._certifier.solver.reactions(self._iterate.problem, u)
        return self._cells.broken_function(forces, name)
