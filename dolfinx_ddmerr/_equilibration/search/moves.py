"""The changes that keep every cell in balance.

There are three kinds: a wrench round a ridge, a self-balanced mode of a facet, and a bubble of a
cell. Whatever `Moves` returns is a sum of them, so every iterate of a search is admissible.
"""

import numpy as np

from ..._tools.batched import apply_in_place, invert
from .blocks import bubble_blocks, facet_blocks, ridge_blocks
from .energy import Energy
from .facet_basis import FacetBasis
from .ridges import Ridges


class Moves:
    """From a gradient to the sum of the best moves of each ridge, facet and cell on its own."""

    def __init__(self, energy: Energy):
        """Invert the energy of each one's own moves. Collective."""
        self._energy, self._skeleton = energy, energy.skeleton
        self._basis = FacetBasis(energy.skeleton)
        self._ridges = Ridges(energy.skeleton, self._basis)
        self._ridge_inverses = self._ridges.invert(ridge_blocks(energy, self._ridges))
        self._facet_inverses = invert(facet_blocks(energy, self._basis))
        self._facet_inverses[..., self._basis.closed] = 0
        self._bubble_inverses = invert(bubble_blocks(energy))

    def __call__(self, gradient: np.ndarray, out: np.ndarray) -> None:
        """Set `out` to that sum of moves. Collective."""
        motions = self._basis.size - self._basis.modes
        (field, bubbles), (best_field, best_bubbles) = map(self._energy.parts, (gradient, out))
        amplitudes = best_field.reshape(self._basis.size, self._skeleton.facets.count)
        self._basis.analyse(field, amplitudes)
        apply_in_place(
            self._facet_inverses, self._skeleton.facets.sharing.sum(amplitudes[motions:])
        )
        wrenches = self._ridges.collect(amplitudes[:motions])
        apply_in_place(self._ridge_inverses, wrenches)
        self._ridges.circulate(wrenches, amplitudes[:motions])
        self._basis.synthesise(amplitudes)
        best_bubbles[:] = bubbles
        apply_in_place(self._bubble_inverses, best_bubbles)
