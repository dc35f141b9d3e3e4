"""The energy of each ridge's, facet's and cell's moves on their own.

These blocks only precondition the search, so they need not be exact. All come from the mean
compliance of each cell and a table for the reference cell.
"""

import numpy as np

from ..._tools.batched import product, scatter, transposed
from .energy import Energy
from .facet_basis import FacetBasis, carriers
from .ridges import Ridges


def ridge_blocks(energy: Energy, ridges: Ridges) -> np.ndarray:
    """(motions, motions, ridges), for wrenches about the middle of each. Collective.

    Each cell takes a wrench in through the tractions that are least on the reference cell. The
    true ones would save a tenth of the steps, and cost more than that.
    """
    skeleton, kinematics = energy.skeleton, energy.skeleton.model.kinematics
    element, m, motions = skeleton.element, kinematics.components, kinematics.motions
    nodes, sides = (
        element.basix_element.points[element.facet_nodes] @ element.frame.T,
        _sides(energy),
    )
    tables = []
    for middle, between in zip(ridges.middles, ridges.between, strict=True):
        into, out = (sides[f] @ carriers(element, kinematics, nodes[f] - middle).T for f in between)
        tables.append(_table(into - out))
    table = np.stack(tables, axis=1).reshape(motions**2 * len(tables), -1)

    blocks = np.zeros((motions**2, ridges.count))
    for chunk in energy.chunks:
        own = (table @ _upper(chunk.compliance)).reshape(motions, motions, len(tables), -1)
        if kinematics.elastic:
            pull = transposed(chunk.pull)[:, :, None]
            turn, half = kinematics.on_moments(pull), np.empty(own.shape)
            for source, target in ((own, half), (transposed(half), own)):
                product(pull, source[:m], target[:m])
                product(turn, source[m:], target[m:])
        scatter(
            own.reshape(len(blocks), len(tables), -1), ridges.of_cell, None, chunk.cells, blocks
        )
    return ridges.sharing.sum(blocks).reshape(motions, motions, ridges.count)


def facet_blocks(energy: Energy, basis: FacetBasis) -> np.ndarray:
    """(modes, modes, facets). Collective."""
    skeleton, facets = energy.skeleton, energy.skeleton.facets
    tables, count = [_table(side) for side in _sides(energy)], basis.modes
    blocks = np.zeros((count**2, facets.count))
    for chunk in energy.chunks:
        compliance, index = _upper(chunk.compliance), skeleton.index[:, chunk.cells]
        slots = (index // facets.count).reshape(len(tables), skeleton.width, -1)
        own = np.empty((count, count, len(tables), index.shape[1]))
        for f, table in enumerate(tables):
            modes = basis.plain_modes(facets.of_cell[f, chunk.cells], slots[f], chunk.pull)
            matrix = (table @ compliance).reshape(basis.size, basis.size, -1)
            product(product(modes, matrix), transposed(modes), own[:, :, f])
        scatter(
            own.reshape(len(blocks), len(tables), -1), facets.of_cell, None, chunk.cells, blocks
        )
    return basis.from_plain(facets.sharing.sum(blocks).reshape(count, count, facets.count))


def bubble_blocks(energy: Energy) -> np.ndarray:
    """(bubbles, bubbles, cells)."""
    bubbles = energy.moves[..., energy.tractions :]
    table, count = _table(bubbles), bubbles.shape[-1]
    blocks = np.empty((count**2, energy.skeleton.count))
    for chunk in energy.chunks if count else ():
        blocks[:, chunk.cells] = table @ _upper(chunk.compliance)
    return blocks.reshape(count, count, energy.skeleton.count)


def _sides(energy: Energy) -> np.ndarray:
    """The stress of the tractions on each side: (sides, strains, functions, components * nodes)."""
    skeleton, size = energy.skeleton, energy.moves.shape[:2]
    stress = energy.moves[..., : energy.tractions]
    stress = stress.reshape(*size, -1, len(skeleton.leading), skeleton.width)
    return np.moveaxis(stress, 3, 0).reshape(len(skeleton.leading), *size, -1)


def _table(stress: np.ndarray) -> np.ndarray:
    """From the `_upper` compliance to the flat energy matrix of (strains, functions, stresses)."""
    table = np.einsum("aqi,bqj->abij", stress, stress, optimize=True)
    table += transposed(table) * (1 - np.eye(len(table)))[..., None, None]
    return _upper(table.reshape(*table.shape[:2], stress.shape[-1] ** 2)).T


def _upper(A: np.ndarray) -> np.ndarray:
    return A[np.triu_indices(len(A))]
