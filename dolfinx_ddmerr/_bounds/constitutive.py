"""The error in constitutive relation, cell by cell (theory, section 5)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._equilibration.local_problems.mismatch import Pair, mismatch, spring_mismatch
from .._tools.parallel import on_any

_UNRESOLVED = (
    "The material law or the prestress varies too sharply inside the cells for quadrature, or "
    "the law vanishes at their edge, or a cell is all but folded. Refine the mesh there, or put "
    "the data in a DG0 Function."
)
_NO_FLOOR = (
    "The material law comes so close to zero inside some cells that it cannot be shown to stay "
    "positive. Refine the mesh there, or put the law in a DG0 Function."
)


@dataclass(frozen=True)
class ConstitutiveErrors:
    """The errors of some pairs of a stress and a displacement, and of their linear combinations."""

    stress: np.ndarray  # (pairs, pairs, cells): products of the differences in stress
    uncertainty: np.ndarray  # (pairs, pairs, cells): their error of quadrature
    spring: np.ndarray  # (pairs, pairs, cells): products of the differences in the springs
    oscillation: np.ndarray  # (pairs, 2, cells): beside the stress, and beside the springs
    caveats: tuple[str, ...]

    def squares(self, *weights: float) -> np.ndarray:
        """On each cell, the squared bound for the residual of this combination of the pairs."""
        stress, spring = (np.maximum(_form(weights, x), 0) for x in (self.stress, self.spring))
        stress += _form(np.abs(weights), self.uncertainty)
        by_stress, by_springs = np.tensordot(np.abs(weights), self.oscillation, 1)
        return (np.sqrt(stress) + by_stress) ** 2 + (np.sqrt(spring) + by_springs) ** 2


def constitutive_errors(pairs: Sequence[Pair]) -> ConstitutiveErrors:
    """Measure the pairs, and check what that takes of the law. Collective."""
    model, found = pairs[0][0].model, mismatch(pairs)
    oscillation = np.array([stress.oscillation for stress, _ in pairs])
    caveats: tuple[str, ...] = () if found.is_resolved else (_UNRESOLVED,)
    if on_any(model.cells.comm, (model.law.floor == 0).any()):
        caveats = caveats or (_NO_FLOOR,)
    return ConstitutiveErrors(
        found.products, found.uncertainty, spring_mismatch(pairs), oscillation, caveats
    )


def _form(weights: Sequence[float] | np.ndarray, products: np.ndarray) -> np.ndarray:
    """The quadratic form of each cell's matrix."""
    return np.tensordot(np.outer(weights, weights), products, 2)
