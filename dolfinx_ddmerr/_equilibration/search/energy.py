"""The squared constitutive error, as a function of a change of the stress.

A *move* is such a change, as a flat array: a facet field, then (bubbles, cells).
"""

from dataclasses import dataclass

import numpy as np

from ..._tools.batched import apply, product, scatter, transposed
from ..eet.skeleton import Skeleton
from ..local_problems.lifting import Lifting
from ..local_problems.stress import LiftedStress, mismatches, rule_degree


@dataclass(frozen=True)
class Chunk:
    """What the energy of a move needs of some cells of the skeleton."""

    cells: slice
    pull: np.ndarray  # (components, components, cells or 1): forces to the reference cell's axes
    compliance: np.ndarray  # (strains, strains, cells): its mean, on the reference cell


class Energy:
    """`squares.sum() + 2 gradient.move + move.hessian(move)`, summed over the ranks.

    Gradients hold the part of this rank's cells only. Moves are the same on all ranks that share
    a facet, so a dot product of the two counts everything once.
    """

    def __init__(self, skeleton: Skeleton, lifting: Lifting, stress: LiftedStress):
        """For moves of `stress` that `lifting` turns into stresses. Collective."""
        self.skeleton, self.moves = skeleton, lifting.moves
        self._stress = self.moves.reshape(-1, lifting.moving)
        self._work = np.ascontiguousarray(self._stress.T)
        self._field = skeleton.model.cells.components, skeleton.size
        self._bubbles = lifting.bubbles, skeleton.count
        self.tractions = lifting.moving - lifting.bubbles  # of the data that `moves` takes
        self.gradient = np.zeros(np.prod(self._field) + np.prod(self._bubbles))
        self.squares = np.empty(skeleton.count)  # on each cell, before any move
        self.chunks: list[Chunk] = []

        degree = max(rule_degree([stress]), 2 * lifting.degree)
        weights = stress.rule(degree)[1]
        work = lifting.tabulate(degree)[..., : lifting.moving] * weights[:, None]
        work = np.ascontiguousarray(work.reshape(-1, lifting.moving).T)
        parts = mismatches([(stress, stress.u)], degree, skeleton.members)
        for some, material, compliance, (excess,) in parts:
            strain = apply(compliance, excess)
            self.squares[some] = weights @ np.einsum("sqc,sqc->qc", strain, excess)
            uniform = compliance.shape[2] == 1
            mean = compliance[:, :, 0] if uniform else weights / weights.sum() @ compliance
            pull = np.eye(self._field[0])[..., None]
            if lifting.kinematics.elastic:
                pull = material.frame.inverse[:, :, 0]
            self.chunks.append(Chunk(some, pull, mean))
            self._add(self.chunks[-1], work @ strain.reshape(work.shape[1], -1), self.gradient)

    def parts(self, move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the facet field and of the bubbles."""
        size = self._field[0] * self._field[1]
        return move[:size].reshape(self._field), move[size:].reshape(self._bubbles)

    def hessian(self, move: np.ndarray, out: np.ndarray) -> None:
        skeleton, (field, bubbles) = self.skeleton, self.parts(move)
        out[:] = 0
        for chunk in self.chunks:
            tractions = skeleton.gather(field, chunk.cells)
            data = product(chunk.pull, tractions).reshape(self.tractions, -1)
            if len(bubbles):
                data = np.concatenate([data, bubbles[:, chunk.cells]])
            stress = (self._stress @ data).reshape(*self.moves.shape[:2], -1)
            strain = product(chunk.compliance, stress).reshape(len(self._stress), -1)
            self._add(chunk, self._work @ strain, out)

    def _add(self, chunk: Chunk, work: np.ndarray, gradient: np.ndarray) -> None:
        """Add a gradient with respect to the lifting's data (moving data, cells)."""
        skeleton, (field, bubbles) = self.skeleton, self.parts(gradient)
        tractions = work[: self.tractions].reshape(len(field), len(skeleton.index), -1)
        tractions = product(transposed(chunk.pull), tractions)
        scatter(tractions, skeleton.index, skeleton.sign, chunk.cells, field)
        bubbles[:, chunk.cells] = work[self.tractions :]
