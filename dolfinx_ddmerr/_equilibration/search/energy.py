"""The squared constitutive error, as a function of a change of the stress.

The search takes each cell as affine and uniform, with the Jacobian and the law of its centre. That
cannot make the bound false, for the bound is measured afterwards.

A *move* is such a change, as a flat array: a facet field, then (bubbles, cells).
"""

from dataclasses import dataclass

import numpy as np

from ..._forms.stiffness_model import StiffnessModel
from ..._mesh.cells import Selection
from ..._tools.batched import chunks, product, scatter, transposed
from ..._tools.parallel import on_any
from ..eet.skeleton import Skeleton
from ..local_problems.lifting import bubble_count, compressed_moves, moves, traction_degree
from ..local_problems.stress import RecoveredStress
from ..local_problems.stress_space import cell_polynomials

# A sliver is a cell with this aspect at least, and this many times that of its best neighbour.
_SLIVER, _OUTLIER = 20, 6


@dataclass(frozen=True)
class Chunk:
    """What the energy of a move needs of some cells of the skeleton."""

    cells: slice
    pull: np.ndarray  # (components, components, cells or 1): forces to the reference cell's axes
    compliance: np.ndarray  # (strains, strains, cells): at the centre, on the reference cell


class Energy:
    """`squares.sum() + 2 gradient.move + move.hessian(move)`, summed over the ranks.

    Gradients hold the part of this rank's cells only. Moves are the same on all ranks that share
    a facet, so a dot product of the two counts everything once.
    """

    def __init__(self, skeleton: Skeleton, stress: RecoveredStress):
        """For moves of `stress` with the skeleton's element. Collective."""
        model, element = skeleton.model, skeleton.element
        self.skeleton, self.moves = skeleton, compressed_moves(element, model.kinematics)
        self._stress = self.moves.reshape(-1, self.moves.shape[2])
        self._work = np.ascontiguousarray(self._stress.T)
        self._field = model.cells.components, skeleton.size
        self._bubbles = bubble_count(element, model.kinematics), skeleton.count
        self.tractions = len(self._work) - self._bubbles[0]  # of the data that `moves` takes
        self.gradient = np.zeros(np.prod(self._field) + np.prod(self._bubbles))
        self.squares = np.empty(skeleton.count)  # on each cell, before any move
        self.chunks: list[Chunk] = []

        lowest, weights = traction_degree(element), np.sqrt(sliver_weights(model))
        work = (
            moves(element, model.kinematics)[: model.kinematics.size].reshape(-1, len(self._work)).T
        )
        for some in chunks(skeleton.count, work.shape[1] // 2):
            cells = skeleton.cells(some)
            root = model.law.reference_root(cells) * weights[cells]
            degree = max(lowest, int(stress.degrees[cells].max()))
            scaled = product(root, excess(stress, cells, degree))
            self.squares[some] = np.einsum("sbc,sbc->c", scaled, scaled)
            strain = product(transposed(root), stress.basis(degree).resized(scaled, lowest))
            pull = np.eye(self._field[0])[..., None]
            if model.kinematics.elastic:
                pull = model.cells.frame(cells).inverse[:, :, 0]
            self.chunks.append(Chunk(some, pull, product(transposed(root), root)))
            self._add(self.chunks[-1], work @ strain.reshape(work.shape[1], -1), self.gradient)

    def parts(self, move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the facet field and of the bubbles."""
        size = self._field[0] * self._field[1]
        return move[:size].reshape(self._field), move[size:].reshape(self._bubbles)

    def hessian(self, move: np.ndarray, out: np.ndarray) -> None:
        """Set `out` to the change of the gradient along a move."""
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


def excess(stress: RecoveredStress, cells: Selection, degree: int) -> np.ndarray:
    """The symmetric coefficients (strains, basis, cells) of a stress less its displacement's."""
    strains, forces = stress.model.kinematics.strains, stress.forces
    flux = stress.model.pull(forces.flux[..., cells], cells)
    own = np.tensordot(strains.T, flux.reshape(len(strains), -1, flux.shape[2]), 1)
    result = stress.coefficients(cells, degree, strains.shape[1])
    result -= cell_polynomials(stress.basis(degree), forces.flux_degree) @ own
    return result


def sliver_weights(model: StiffnessModel) -> np.ndarray:
    """(cells,): 1, or less for a sliver, whose energy would otherwise swamp the search. Collective.

    The compliance of a thin cell grows like the cube of its aspect. An exact solve follows.
    """
    aspect, facets = model.cells.aspect, model.facets
    if not on_any(model.cells.comm, (aspect > _SLIVER).any()):
        return np.ones(len(aspect))
    neighbours = facets.sum(np.broadcast_to(aspect, facets.of_cell.shape))[facets.of_cell] - aspect
    best = np.where(facets.exterior, np.inf, neighbours).min(axis=0)
    return np.minimum(np.maximum(_SLIVER, _OUTLIER * best) / aspect, 1) ** 3
