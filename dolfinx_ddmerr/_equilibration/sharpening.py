"""Lowers the constitutive error by changes that keep every cell in balance.

There are three kinds: a wrench round a ridge, a self-balanced mode of a facet, and a bubble of a
cell. Conjugate gradients search all of them at once, with one block for each ridge, facet and cell
as the preconditioner. A *move* is a flat array: a facet field, then (bubbles, cells).
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from .._batched import apply, chunks, gather, inverse_factor, product, scatter, transposed
from .._descent import descend
from .._parallel import total
from .facet_basis import facet_basis
from .ridges import Ridges
from .stress import LiftedStress, mismatches, rule_degree
from .tractions import Skeleton

_PATIENCE = 8


@dataclass(frozen=True)
class _Chunk:
    """What the energy of a move needs of some cells."""

    cells: slice
    pull: np.ndarray  # (components, components, cells or 1): forces to the reference cell's axes
    compliance: np.ndarray  # (strains, strains, cells): its mean, on the reference cell


def sharpen(skeleton: Skeleton, stress: LiftedStress, floor: float) -> LiftedStress:
    """A stress closer to that of its displacement, unless it is within `floor`. Collective."""
    comm = skeleton.structure.cells.comm
    energy = _Energy(skeleton, stress)
    if energy.value <= floor**2:
        return stress
    preconditioner = _Preconditioner(skeleton, energy)
    move = descend(comm, energy.gradient, energy.hessian, preconditioner, energy.value, _PATIENCE)
    field, bubbles = energy.parts(move)
    for chunk in energy.chunks:
        stress.tractions[..., chunk.cells] += gather(
            field, skeleton.index, skeleton.sign, chunk.cells
        )
    return replace(stress, bubbles=bubbles.copy())


class _Energy:
    """The squared constitutive error as a function of the move.

    Gradients hold the part of this rank's cells only. Moves are the same on all ranks that share
    a facet, so a dot product of the two counts everything once.
    """

    def __init__(self, skeleton: Skeleton, stress: LiftedStress):
        """Collective."""
        self._skeleton, structure = skeleton, skeleton.structure
        self.moves, cells = stress.lifting.moves, structure.cells
        self._bubbles = stress.lifting.bubbles, cells.count
        self._tractions = cells.components * len(skeleton.index)
        self.gradient = np.zeros(cells.components * skeleton.nodes.size + np.prod(self._bubbles))

        degree, strains = rule_degree([stress]), len(self.moves)
        weights = stress.rule(degree)[1]
        work = stress.lifting.tabulate(degree)[..., : stress.lifting.moving] * weights[:, None]
        work = np.ascontiguousarray(work.reshape(-1, work.shape[-1]).T)
        self.chunks, value = [], 0.0
        for some, material, compliance, (excess,) in mismatches([(stress, stress.u)], degree):
            strain = apply(compliance, excess)
            value += weights @ np.einsum("sqc,sqc->q", strain, excess)
            mean = compliance[:, :, 0]
            if compliance.shape[2] > 1:
                mean = weights / weights.sum() @ compliance
            pull = np.eye(cells.components)[..., None]
            if structure.kinematics.elastic:
                pull = material.frame.inverse[:, :, 0]
            self.chunks.append(_Chunk(some, pull, mean))
            self._add(self.chunks[-1], work @ strain.reshape(work.shape[1], -1), self.gradient)
        self.value = total(cells.comm, value)
        self._stress = self.moves.reshape(strains * self.moves.shape[1], -1)
        self._work = np.ascontiguousarray(self._stress.T)

    def parts(self, move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the facet field and of the bubbles."""
        shape = self._skeleton.structure.cells.components, self._skeleton.nodes.size
        size = shape[0] * shape[1]
        return move[:size].reshape(shape), move[size:].reshape(self._bubbles)

    def hessian(self, move: np.ndarray) -> np.ndarray:
        skeleton, (field, bubbles), out = self._skeleton, self.parts(move), np.zeros(move.shape)
        for chunk in self.chunks:
            tractions = gather(field, skeleton.index, skeleton.sign, chunk.cells)
            data = product(chunk.pull, tractions).reshape(self._tractions, -1)
            if len(bubbles):
                data = np.vstack([data, bubbles[:, chunk.cells]])
            stress = (self._stress @ data).reshape(*self.moves.shape[:2], -1)
            strain = product(chunk.compliance, stress).reshape(len(self._stress), -1)
            self._add(chunk, self._work @ strain, out)
        return out

    def _add(self, chunk: _Chunk, work: np.ndarray, gradient: np.ndarray) -> None:
        """Add a gradient with respect to the reference data (moving data, cells)."""
        skeleton, (field, bubbles) = self._skeleton, self.parts(gradient)
        tractions = work[: self._tractions].reshape(len(field), len(skeleton.index), -1)
        tractions = product(transposed(chunk.pull), tractions)
        scatter(tractions, skeleton.index, skeleton.sign, chunk.cells, field)
        bubbles[:, chunk.cells] = work[self._tractions :]


class _Preconditioner:
    """From a gradient to the sum of the best moves of each ridge, facet and cell on its own."""

    def __init__(self, skeleton: Skeleton, energy: _Energy):
        """Collective."""
        self._skeleton, self._energy, structure = skeleton, energy, skeleton.structure
        self._basis = facet_basis(skeleton)
        self._ridges = Ridges(structure, self._basis)
        self._motions = motions = structure.kinematics.motions
        modes = self._basis.functions[motions:]

        ridge_blocks = np.zeros((motions, motions, self._ridges.count))
        facet_blocks = np.zeros((len(modes), len(modes), structure.facets.count))
        self._tables = self._energy_tables()
        for chunk in energy.chunks:
            self._add_blocks(chunk, ridge_blocks, facet_blocks)
        self._ridge_inverses = self._ridges.invert(self._ridges.sharing.sum(ridge_blocks))
        structure.facets.sharing.sum(facet_blocks)
        for some in chunks(structure.facets.count, modes[..., :1].size or 1):  # to unit energy
            modes[..., some] = product(inverse_factor(facet_blocks[..., some]), modes[..., some])
        bubbles = energy.moves[..., len(skeleton.index) * structure.cells.components :]
        table = np.einsum("aqi,bqj->ijab", bubbles, bubbles)
        self._bubble_factors = [
            (chunk.cells, inverse_factor(np.tensordot(table, chunk.compliance, 2)))
            for chunk in (energy.chunks if table.size else ())
        ]

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        """Collective."""
        functions, motions = self._basis.functions, self._motions
        field, bubbles = self._energy.parts(gradient)
        amplitudes = apply(functions, field.reshape(functions.shape[1:]))
        self._skeleton.structure.facets.sharing.sum(amplitudes[motions:])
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
        """For each two facets of a cell: from the compliance to the energy of their tractions."""
        skeleton, moves = self._skeleton, self._energy.moves
        m, facets = skeleton.structure.cells.components, len(skeleton.weight)
        stress = moves[..., : m * len(skeleton.index)].reshape(*moves.shape[:2], m, facets, -1)
        stress = [stress[:, :, :, f].reshape(*moves.shape[:2], -1) for f in range(facets)]
        pairs = [(f, f) for f in range(facets)] + [tuple(pair) for pair in self._ridges.between]
        upper = np.array(list(combinations_with_replacement(range(len(moves)), 2))).T
        tables = {}
        for f, g in pairs:
            table = np.einsum("aqi,bqj->ijab", stress[f], stress[g], optimize=True)
            table = table + table.swapaxes(2, 3) * (1 - np.eye(len(moves)))
            tables[f, g] = table[:, :, upper[0], upper[1]].reshape(-1, upper.shape[1])
        self._upper = upper
        return tables

    def _add_blocks(
        self, chunk: _Chunk, ridge_blocks: np.ndarray, facet_blocks: np.ndarray
    ) -> None:
        skeleton, ridges, motions, cells = self._skeleton, self._ridges, self._motions, chunk.cells
        structure, size = skeleton.structure, len(self._basis.functions)
        kinematics, facets, count = structure.kinematics, structure.facets, cells.stop - cells.start
        compliance = chunk.compliance[self._upper[0], self._upper[1]]
        points = ridges.points.take(ridges.of_cell[:, cells], axis=1)
        origin = points[:, 0]  # the one about which this cell takes all wrenches

        def energy(f: int, g: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
            matrix = (self._tables[f, g] @ compliance).reshape(size, size, count)
            return product(product(left, matrix), transposed(right))

        wrenches, own, modes = (
            [],
            [],
            np.empty((size - motions,) * 2 + (len(facets.of_cell), count)),
        )
        flat = self._basis.functions.reshape(size * kinematics.components, -1)
        for f, facet in enumerate(facets.of_cell[:, cells]):
            rows = slice(f * skeleton.width, (f + 1) * skeleton.width)
            functions = gather(flat, skeleton.index[rows], None, cells)
            functions = functions.reshape(size, kinematics.components, skeleton.width, count)
            kinematics.shift(functions, origin - self._basis.centres.take(facet, axis=1))
            functions = product(chunk.pull[:, :, None], transposed(functions))
            functions = transposed(functions).reshape(size, size, count)
            block = energy(f, f, functions, functions)
            wrenches.append(functions[:motions])
            own.append(block[:motions, :motions])
            modes[:, :, f] = block[motions:, motions:]
        _accumulate(modes, facets.of_cell, cells, facet_blocks)

        blocks = np.empty((motions, motions, len(ridges.between), count))
        for ridge, (f, g) in enumerate(ridges.between):
            cross = energy(f, g, wrenches[f], wrenches[g])
            blocks[:, :, ridge] = own[f] + own[g] - cross - transposed(cross)
        kinematics.shift(blocks, points - origin[:, None])
        kinematics.shift(transposed(blocks), points - origin[:, None])
        _accumulate(blocks, ridges.of_cell, cells, ridge_blocks)


def _accumulate(blocks: np.ndarray, index: np.ndarray, cells: slice, out: np.ndarray) -> None:
    scatter(
        blocks.reshape(-1, *blocks.shape[2:]), index, None, cells, out.reshape(-1, out.shape[-1])
    )
