"""The small problem on the cells round each node, across subdomains and ranks."""

import numpy as np

from ..._forms.stiffness_model import StiffnessModel
from ..._tools.batched import group
from ..._tools.jit import kernel
from ..._tools.parallel import Route, global_indices

LINKED, HELD, GIVEN = 0, 1, 2  # the traction on a side: opposite to the next cell's, free, or data


def solve_patches(
    model: StiffnessModel, weight: np.ndarray, kind: np.ndarray, defects: np.ndarray
) -> np.ndarray:
    """Potentials whose weighted differences over the sides make up the defects. Collective.

    The owner of a node solves its patch, with copies of the cells that other ranks own.

    Args:
        structure: The mesh.
        weight: (facets of a cell, cells).
        kind: (components, facets of a cell, cells).
        defects: Cell field. It is left with what no potential can make up: rounding errors, and
            the force on any patch that has no support.
    """
    cells, facets = model.cells, model.facets
    index_map = cells.V.dofmap.index_map
    owned, (first, last) = index_map.size_local, index_map.local_range
    node, cell = np.nonzero(cells.nodes >= owned)
    owners = index_map.owners[cells.nodes[node, cell] - owned]
    owners, lent = np.unique([owners, cell], axis=1)
    route = Route(cells.comm, owners)

    def with_borrowed(array: np.ndarray) -> np.ndarray:
        borrowed = route.send(array[..., lent])
        return np.concatenate([array, borrowed], axis=-1) if borrowed.size else array

    borrowed = route.send(global_indices(index_map)[cells.nodes[:, lent]])
    nodes = np.hstack(
        [cells.nodes, np.where(borrowed < last, borrowed - first, -1)], dtype=np.int32
    )
    nodes[(nodes < 0) | (nodes >= owned)] = -1
    arrays = global_indices(facets.index_map).take(facets.of_cell), weight, kind, defects
    *sides, left = (np.ascontiguousarray(with_borrowed(array)) for array in arrays)
    potentials = np.zeros(left.shape)
    touches = (cells.element.facet_nodes == np.arange(cells.element.size)[:, None, None]).any(
        axis=2
    )
    _solve(*group(nodes, owned), touches, *sides, left, potentials)

    def own_part(array: np.ndarray) -> np.ndarray:
        array *= nodes >= 0
        np.add.at(array.T, lent, route.reply(array[..., cells.count :]).T)
        return array[..., : cells.count]

    defects[...] = own_part(left)
    return own_part(potentials)


@kernel("i8[::1], i4[::1], b1[:,::1], i8[:,::1], f8[:,::1], i1[:,:,::1], f8[:,:,::1], f8[:,:,::1]")
def _solve(
    starts: np.ndarray,
    corners: np.ndarray,
    touches: np.ndarray,
    facets: np.ndarray,
    weight: np.ndarray,
    kind: np.ndarray,
    defects: np.ndarray,
    potentials: np.ndarray,
) -> None:
    """Gaussian elimination in which a pivot is a sum of weights (Grassmann, Taksar and Heyman).

    Nothing is subtracted, so a pivot is exactly zero when a patch has no support, at any contrast.
    """
    most = 0
    for patch in range(len(starts) - 1):
        most = max(most, starts[patch + 1] - starts[patch])
    node, cell = np.empty(most, np.uint32), np.empty(most, np.uint32)
    links, pivots, right = np.empty((most, most)), np.empty(most), np.empty(most)
    open_facet, open_cell = np.empty(6 * most, np.int64), np.empty(6 * most, np.int64)
    for patch in range(len(starts) - 1):
        size = starts[patch + 1] - starts[patch]
        for i in range(size):
            corner = np.uint32(corners[starts[patch] + i])
            node[i] = corner // np.uint32(facets.shape[1])
            cell[i] = corner - node[i] * np.uint32(facets.shape[1])
        differs = True  # from the last component, in its supports
        for m in range(len(defects)):
            if differs:
                differs, waiting = False, 0
                for i in range(size):
                    pivots[i] = 0.0
                    for j in range(i + 1, size):
                        links[i, j] = 0.0
                for i in range(size):
                    for side in range(len(facets)):
                        if not touches[node[i], side]:
                            continue
                        for other in range(m + 1, len(defects)):
                            differs |= kind[other, side, cell[i]] != kind[m, side, cell[i]]
                        if kind[m, side, cell[i]] == HELD:
                            pivots[i] += weight[side, cell[i]]
                        elif kind[m, side, cell[i]] == LINKED:
                            facet, k = facets[side, cell[i]], waiting - 1
                            while k >= 0 and open_facet[k] != facet:
                                k -= 1
                            if k < 0:
                                open_facet[waiting], open_cell[waiting] = facet, i
                                waiting += 1
                            else:
                                links[open_cell[k], i] += weight[side, cell[i]]
                                waiting -= 1
                                open_facet[k], open_cell[k] = (
                                    open_facet[waiting],
                                    open_cell[waiting],
                                )
                for i in range(size):
                    ground = pivots[i]
                    for j in range(i + 1, size):
                        pivots[i] += links[i, j]
                    for j in range(i + 1, size):
                        if links[i, j] > 0:
                            links[i, j] /= pivots[i]
                            pivots[j] += links[i, j] * ground
                            for k in range(j + 1, size):
                                links[j, k] += links[i, j] * links[i, k]
            for i in range(size):
                right[i] = defects[m, node[i], cell[i]]
            for i in range(size):
                for j in range(i + 1, size):
                    right[j] += links[i, j] * right[i]
            for i in range(size - 1, -1, -1):
                defects[m, node[i], cell[i]] = 0.0 if pivots[i] > 0 else right[i]
                value = right[i] / pivots[i] if pivots[i] > 0 else 0.0
                for j in range(i + 1, size):
                    value += links[i, j] * right[j]
                right[i] = potentials[m, node[i], cell[i]] = value
