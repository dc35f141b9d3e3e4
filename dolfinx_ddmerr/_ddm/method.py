"""What the conjugate gradient asks of FETI and of BDD, and what each iteration gives."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True)
class RightHandSide:
    """The loads on the subdomains, and the values on the supports."""

    load: np.ndarray  # torn vector
    values: np.ndarray  # interface vector, which is zero off the supports


@dataclass(frozen=True)
class Iterate:
    """The two states of one iteration (theory, section 2).

    The Neumann state u_N is in finite element equilibrium. The Dirichlet state u_D = u_N - gap is
    continuous, and meets the supports.
    """

    rhs: RightHandSide
    u_N: np.ndarray  # torn vector
    gap: np.ndarray  # torn vector
    algebraic: float  # the energy norm of the gap, which is sqrt(r.z) by Proposition 1


class Method(Protocol):
    """An interface problem, whose unknown is known through its *field*, a torn vector.

    Residuals and directions are vectors of one length, whose plain dot product is their duality.
    All methods are collective.
    """

    size: int  # that length, on this rank

    def start(self, rhs: RightHandSide) -> np.ndarray:
        """The first field, which satisfies the coarse problem."""

    def residual(self, rhs: RightHandSide, field: np.ndarray) -> np.ndarray:
        """The residual, from the field itself and not by a recurrence that could drift."""

    def respond(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes of the residual and of the field along a direction."""

    def precondition(
        self, rhs: RightHandSide, field: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, Iterate]:
        """The projected, preconditioned residual, and the two states, which come with it.

        It may move the field by motions without strain, and the iterate may share its memory.
        """

    def describe(self) -> str:
        """The method and its inner solvers, for `ksp_view`."""
