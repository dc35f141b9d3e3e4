"""The changes that keep every cell in balance, each with the block of its own energy.

There are three kinds: a wrench round a ridge, a self-balanced mode of a facet, and a bubble of a
cell. Whatever `Moves` returns is a sum of them, so every iterate of a search is admissible.
"""

import numpy as np

from .._batched import apply, chunks, inverse_factor, invert, product, scatter, transposed
from .energy import Chunk, Energy
from .facet_basis import FacetBasis
from .ridges import Ridges


class Moves:
    """From a gradient to the sum of the best moves of each ridge, facet and cell on its own."""

    def __init__(self, energy: Energy):
        """Collective."""
        self._energy, self._skeleton = energy, energy.skeleton
        self._kinematics, facets = energy.skeleton.structure.kinematics, energy.skeleton.facets
        self._basis = FacetBasis(energy.skeleton)
        self._ridges = Ridges(energy.skeleton, self._basis)
        motions = self._kinematics.motions
        modes = self._basis.size - motions

        self._upper = np.triu_indices(len(energy.moves))
        self._tables = self._energy_tables()
        ridge_blocks = np.zeros((motions, motions, self._ridges.count))
        facet_blocks = np.zeros((modes, modes, facets.count))
        for chunk in energy.chunks:
            self._add_blocks(chunk, ridge_blocks, facet_blocks)
        self._ridge_inverses = self._ridges.invert(self._ridges.sharing.sum(ridge_blocks))
        self._facet_inverses = invert(facets.sharing.sum(facet_blocks))
        self._facet_inverses[..., self._basis.closed] = 0

        bubbles = energy.moves[..., len(energy.skeleton.index) * self._kinematics.components :]
        table = np.einsum("aqi,bqj->ijab", bubbles, bubbles, optimize=True)
        self._bubble_factors = [
            (chunk.cells, inverse_factor(np.tensordot(table, chunk.compliance, 2)))
            for chunk in (energy.chunks if table.size else ())
        ]

    def __call__(self, gradient: np.ndarray, out: np.ndarray) -> None:
        """Collective."""
        motions = self._kinematics.motions
        (field, bubbles), (best_field, best_bubbles) = map(self._energy.parts, (gradient, out))
        amplitudes = best_field.reshape(self._basis.size, self._skeleton.facets.count)
        self._basis.analyse(field, amplitudes)
        modes = self._skeleton.facets.sharing.sum(amplitudes[motions:])
        for some in chunks(modes.shape[1], self._basis.size):
            modes[:, some] = apply(self._facet_inverses[..., some], modes[:, some])
        wrenches = apply(self._ridge_inverses, self._ridges.collect(amplitudes[:motions]))
        self._ridges.circulate(wrenches, amplitudes[:motions])
        self._basis.synthesise(amplitudes)
        for cells, factor in self._bubble_factors:
            best_bubbles[:, cells] = apply(transposed(factor), apply(factor, bubbles[:, cells]))

    def _energy_tables(self) -> dict[tuple[int, int], np.ndarray]:
        """For two facets of a cell: from the compliance to the energy matrix of their tractions."""
        moves, (rows, columns) = self._energy.moves, self._upper
        m, facets = self._kinematics.components, len(self._skeleton.leading)
        stress = moves[..., : m * len(self._skeleton.index)].reshape(
            *moves.shape[:2], m, facets, -1
        )
        stress = np.moveaxis(stress, 3, 0).reshape(facets, *moves.shape[:2], -1)
        tables = {}
        for f, g in [(f, f) for f in range(facets)] + self._ridges.between:
            table = np.einsum("aqi,bqj->ijab", stress[f], stress[g], optimize=True)
            table = table[..., rows, columns] + table[..., columns, rows] * (rows != columns)
            tables[f, g] = table.reshape(-1, len(rows))
        return tables

    def _add_blocks(self, chunk: Chunk, ridge_blocks: np.ndarray, facet_blocks: np.ndarray) -> None:
        ridges, cells, motions = self._ridges, chunk.cells, self._kinematics.motions
        compliance, facets = chunk.compliance[self._upper], self._skeleton.facets.of_cell
        points = ridges.points.take(ridges.of_cell[:, cells], axis=1)
        origin = points[:, 0]  # the one about which this cell takes all wrenches
        functions = [self._on_side(chunk, f, origin) for f in range(len(facets))]

        def energy(f: int, g: int, rows: int | None) -> np.ndarray:
            matrix = (self._tables[f, g] @ compliance).reshape(functions[f].shape)
            return product(functions[f][:rows], matrix)

        def wrench_block(left: np.ndarray, g: int) -> np.ndarray:
            return product(left[:motions], transposed(functions[g][:motions]))

        own, modes = [], np.empty((*facet_blocks.shape[:2], len(facets), origin.shape[1]))
        for f, mine in enumerate(functions):
            left = energy(f, f, None)
            own.append(wrench_block(left, f))
            product(left[motions:], transposed(mine[motions:]), modes[:, :, f])
        _accumulate(modes, facets, cells, facet_blocks)
        blocks = np.empty((motions, motions, *points.shape[1:]))
        for ridge, (f, g) in enumerate(ridges.between):
            cross = wrench_block(energy(f, g, motions), g)
            blocks[:, :, ridge] = own[f] + own[g] - cross - transposed(cross)
        self._kinematics.shift(blocks, points - origin[:, None])
        self._kinematics.shift(transposed(blocks), points - origin[:, None])
        _accumulate(blocks, ridges.of_cell, cells, ridge_blocks)

    def _on_side(self, chunk: Chunk, facet: int, origin: np.ndarray) -> np.ndarray:
        """A facet's functions as the data of the cell's lifting, with wrenches about `origin`."""
        skeleton = self._skeleton
        facets = skeleton.facets.of_cell[facet, chunk.cells]
        slots = (
            skeleton.index[facet * skeleton.width :][: skeleton.width, chunk.cells]
            // skeleton.facets.count
        )
        functions = self._basis.functions(facets, slots, chunk.pull)
        self._kinematics.shift(functions, origin - self._basis.centres.take(facets, axis=1))
        return functions


def _accumulate(blocks: np.ndarray, index: np.ndarray, cells: slice, out: np.ndarray) -> None:
    size = len(blocks) ** 2
    scatter(
        blocks.reshape(size, *blocks.shape[2:]),
        index,
        None,
        cells,
        out.reshape(size, out.shape[-1]),
    )
