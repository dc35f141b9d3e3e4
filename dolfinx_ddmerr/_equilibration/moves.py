"""The changes that keep every cell in balance, each with the block of its own energy.

There are three kinds: a wrench round a ridge, a self-balanced mode of a facet, and a bubble of a
cell. Whatever `Moves` returns is a sum of them, so every iterate of a search is admissible.
"""

import numpy as np

from .._batched import apply, chunks, gather, inverse_factor, product, scatter, transposed
from .energy import Chunk, Energy
from .facet_basis import facet_basis
from .ridges import Ridges


class Moves:
    """From a gradient to the sum of the best moves of each ridge, facet and cell on its own."""

    def __init__(self, energy: Energy):
        """Collective."""
        self._energy, self._skeleton = energy, energy.skeleton
        self._kinematics, facets = energy.skeleton.structure.kinematics, energy.skeleton.facets
        self._basis = facet_basis(energy.skeleton)
        self._ridges = Ridges(energy.skeleton, self._basis)
        motions = self._kinematics.motions
        modes = self._basis.functions[motions:]

        self._upper = np.triu_indices(len(energy.moves))
        self._tables = self._energy_tables()
        ridge_blocks = np.zeros((motions, motions, self._ridges.count))
        facet_blocks = np.zeros((len(modes), len(modes), facets.count))
        for chunk in energy.chunks:
            self._add_blocks(chunk, ridge_blocks, facet_blocks)
        self._ridge_inverses = self._ridges.invert(self._ridges.sharing.sum(ridge_blocks))
        facets.sharing.sum(facet_blocks)
        for some in chunks(facets.count, modes.shape[1] * motions):  # to unit energy
            modes[..., some] = product(inverse_factor(facet_blocks[..., some]), modes[..., some])

        bubbles = energy.moves[..., len(energy.skeleton.index) * self._kinematics.components :]
        table = np.einsum("aqi,bqj->ijab", bubbles, bubbles, optimize=True)
        self._bubble_factors = [
            (chunk.cells, inverse_factor(np.tensordot(table, chunk.compliance, 2)))
            for chunk in (energy.chunks if table.size else ())
        ]

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        """Collective."""
        functions, motions = self._basis.functions, self._kinematics.motions
        field, bubbles = self._energy.parts(gradient)
        amplitudes = apply(functions, field.reshape(functions.shape[1:]))
        self._skeleton.facets.sharing.sum(amplitudes[motions:])
        wrenches = apply(self._ridge_inverses, self._ridges.collect(amplitudes[:motions]))
        self._ridges.circulate(wrenches, amplitudes[:motions])
        field = apply(transposed(functions), amplitudes).ravel()
        if not len(bubbles):
            return field
        best = np.empty(bubbles.shape)
        for cells, factor in self._bubble_factors:
            best[:, cells] = apply(transposed(factor), apply(factor, bubbles[:, cells]))
        return np.concatenate([field, best.ravel()])

    def _energy_tables(self) -> dict[tuple[int, int], np.ndarray]:
        """For two facets of a cell: from the compliance to the energy matrix of their tractions."""
        moves, (rows, columns) = self._energy.moves, self._upper
        m, facets = self._kinematics.components, len(self._skeleton.leading)
        stress = moves[..., : m * len(self._skeleton.index)].reshape(*moves.shape[:2], m, facets, -1)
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

        def energy(f: int, g: int, kept: int | None) -> np.ndarray:
            matrix = (self._tables[f, g] @ compliance).reshape(functions[f].shape)
            return product(product(functions[f][:kept], matrix), transposed(functions[g][:kept]))

        own = [energy(f, f, None) for f in range(len(facets))]
        modes = np.stack([block[motions:, motions:] for block in own], axis=2)
        _accumulate(modes, facets, cells, facet_blocks)
        blocks = np.empty((motions, motions, *points.shape[1:]))
        for ridge, (f, g) in enumerate(ridges.between):
            cross = energy(f, g, motions)
            sides = own[f][:motions, :motions] + own[g][:motions, :motions]
            blocks[:, :, ridge] = sides - cross - transposed(cross)
        self._kinematics.shift(blocks, points - origin[:, None])
        self._kinematics.shift(transposed(blocks), points - origin[:, None])
        _accumulate(blocks, ridges.of_cell, cells, ridge_blocks)

    def _on_side(self, chunk: Chunk, facet: int, origin: np.ndarray) -> np.ndarray:
        """A facet's functions as the data of the cell's lifting, with wrenches about `origin`."""
        skeleton, size = self._skeleton, len(self._basis.functions)
        index = skeleton.index[facet * skeleton.width :][: skeleton.width]
        functions = gather(self._basis.functions.reshape(-1, skeleton.size), index, None, chunk.cells)
        functions = functions.reshape(size, -1, *functions.shape[1:])
        centres = self._basis.centres.take(skeleton.facets.of_cell[facet, chunk.cells], axis=1)
        self._kinematics.shift(functions, origin - centres)
        functions = product(chunk.pull[:, :, None], transposed(functions))
        return transposed(functions).reshape(size, size, -1)


def _accumulate(blocks: np.ndarray, index: np.ndarray, cells: slice, out: np.ndarray) -> None:
    size = len(blocks) ** 2
    scatter(blocks.reshape(size, *blocks.shape[2:]), index, None, cells, out.reshape(size, out.shape[-1]))
