"""What the Krylov loop asks of a method."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True)
class Problem:
    """A right-hand side."""

    load: np.ndarray  # torn vector
    values: np.ndarray  # interface vector: those of the supports, and zero elsewhere


@dataclass(frozen=True)
class Iterate:
    """u_N is in finite element equilibrium, and u_D = u_N - gap is continuous and supported."""

    problem: Problem
    u_N: np.ndarray  # torn vector
    gap: np.ndarray  # torn vector
    algebraic: float  # the energy norm of the gap, which is sqrt(r.z)


class Method(Protocol):
    """The unknown on the interface is known through its *field*, a torn vector.

    Residuals and directions are vectors of one length, whose plain dot product is their duality.
    All methods are collective.
    """

    def start(self, problem: Problem) -> np.ndarray:
        """The first field."""

    def residual(self, problem: Problem, field: np.ndarray) -> np.ndarray:
        """From the field itself, and not by a recurrence that could drift."""

    def respond(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes of the residual and of the field along a direction."""

    def precondition(
        self, problem: Problem, field: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, Iterate]:
        """The preconditioned residual, and the other field, which comes with it for free."""

    def describe(self) -> str:
        """For `ksp_view`."""
