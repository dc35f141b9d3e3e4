"""The element equilibration technique: tractions that balance every cell.

*Tractions* are an array (components, facets of a cell * nodes of a facet, cells): the moments of
the outward traction on each side against the basis functions of its nodes. Round each node they
must add up to each cell's nodal force. Of the solutions we take the closest to the average of the
stress on both sides, by solving a graph Laplacian on the cells round the node.
"""

from functools import cache

import numpy as np

from .._batched import chunks, gather, scatter
from .._model.shape import Shape
from .._model.structure import Structure
from .._parallel import global_indices, total
from .forces import Forces
from .patches import GIVEN, HELD, solve_patches


class Skeleton:
    """Joins the two sides of each facet.

    A *facet field* is (components, nodes of a facet * facets). It follows the leading side: in the
    order of the nodes, and in the sense of the traction.
    """

    def __init__(self, structure: Structure):
        """Collective."""
        self.structure = structure
        cells, facets = structure.cells, structure.facets
        self.width = cells.shape.facet.size
        self.sign = np.where(facets.leading, 1, -1).astype(np.int8).repeat(self.width, axis=0)
        self.index, self.nodes = self._match()  # into a facet field; (nodes of a facet, facets)

        compliance = 1 / structure.side_stiffness
        self.weight = 1 / facets.sum(compliance).take(facets.of_cell)  # (facets of a cell, cells)
        self.share = compliance * self.weight  # in the average, the softer side counts for more
        self.kind = np.where(
            structure.supports.held, np.int8(HELD), facets.exterior * np.int8(GIVEN)
        )

    def zeros(self) -> np.ndarray:
        return np.zeros((self.structure.cells.components, self.nodes.size))

    def sum_ranks(self, field: np.ndarray) -> None:
        """Sum a facet field over the ranks, in place. Collective."""
        self.structure.facets.sharing.sum(field.reshape(len(field), *self.nodes.shape))

    def _match(self) -> tuple[np.ndarray, np.ndarray]:
        cells, facets = self.structure.cells, self.structure.facets
        numbers = global_indices(cells.V.dofmap.index_map)
        nodes = cells.nodes[cells.shape.facet_nodes]  # (facets of a cell, nodes of a facet, cells)
        order = np.zeros((self.width, facets.count + 1), np.int64)  # the last one is a bin
        target = np.where(facets.leading, facets.of_cell, facets.count)
        for j in range(self.width):
            order[j, target] = numbers.take(nodes[:, j])
        facets.sharing.sum(order)
        index = np.empty(nodes.shape, np.int32)
        for some in chunks(cells.count, nodes[..., :1].size or 1):
            own, facet = numbers.take(nodes[..., some]), facets.of_cell[:, None, some]
            slot = sum(j * (own == order[j].take(facet)) for j in range(1, self.width))
            index[..., some] = slot * facets.count + facet
        local = np.zeros(self.width * facets.count, np.int32)
        local[index] = nodes
        shape = len(nodes) * self.width, cells.count
        return index.reshape(shape), local.reshape(self.width, facets.count)


def equilibrate(skeleton: Skeleton, forces: Forces) -> tuple[np.ndarray, np.ndarray]:
    """The tractions, and the cell field of the point forces that they cannot carry. Collective."""
    structure = skeleton.structure
    cells, boundary = structure.cells, structure.domain.boundary
    tractions = _side_moments(cells.shape, forces.flux_degree) @ forces.flux
    sides = tractions.reshape(len(tractions), len(skeleton.weight), skeleton.width, cells.count)
    exterior = (slice(None), boundary.facet_of, slice(None), boundary.cell_of)
    given = (skeleton.kind[:, boundary.facet_of, boundary.cell_of] == GIVEN).T[..., None]
    sides[exterior] = np.where(given, forces.loads.surface.transpose(2, 0, 1), sides[exterior])
    _join(skeleton, sides, skeleton.share)

    incidence = np.eye(cells.shape.size)[cells.shape.facet_nodes.ravel()]
    defects = forces.nodal - incidence.T @ tractions
    potentials = solve_patches(structure, skeleton.weight, skeleton.kind, defects)
    change = potentials[:, cells.shape.facet_nodes]
    change *= (skeleton.weight * (skeleton.kind != GIVEN))[:, :, None]
    _join(skeleton, change, None)
    sides += change
    return tractions, defects


def roughness(skeleton: Skeleton, flux: np.ndarray, degree: int, surface: np.ndarray) -> float:
    """A cheap guess at the discretization error, from the jumps of the traction. Collective."""
    structure = skeleton.structure
    cells, boundary = structure.cells, structure.domain.boundary
    moments, jumps = _side_moments(cells.shape, degree), skeleton.zeros()
    for some in chunks(cells.count, len(flux) * len(moments)):
        scatter(moments @ flux[..., some], skeleton.index, None, some, jumps)
    skeleton.sum_ranks(jumps)
    jumps = jumps.reshape(len(jumps), skeleton.width, -1)
    jumps[..., boundary.entities] -= surface
    squares = np.einsum("mjf,mjf->mf", jumps, jumps).take(structure.facets.of_cell, axis=1)
    energy = (squares * (skeleton.kind != HELD)).sum(axis=0) * skeleton.share**2
    return total(cells.comm, energy / structure.side_stiffness) ** 0.5


def _join(skeleton: Skeleton, sides: np.ndarray, share: np.ndarray | None) -> None:
    """Give each side its own values less the other side's, in these shares. Collective.

    In place, on (components, facets of a cell, nodes of a facet, cells). A support takes up any
    jump, so its sides keep their values.
    """
    component, facet, cell = np.nonzero(skeleton.kind == HELD)
    held = sides[component, facet, :, cell]
    shape = len(sides), len(skeleton.index), -1
    field, parts = skeleton.zeros(), list(chunks(sides.shape[-1], shape[0] * shape[1]))
    for some in parts:
        values = sides[..., some] if share is None else sides[..., some] * share[:, None, some]
        scatter(values.reshape(shape), skeleton.index, skeleton.sign, some, field)
    skeleton.sum_ranks(field)
    for some in parts:
        values = gather(field, skeleton.index, skeleton.sign, some)
        sides[..., some] = values.reshape(*sides.shape[:3], -1)
    sides[component, facet, :, cell] = held


@cache
def _side_moments(shape: Shape, degree: int) -> np.ndarray:
    """From a projected flux to its tractions: (facets * nodes of a facet, dim * polynomials)."""
    points, weights = shape.facet.rule(degree + shape.degree)
    test = shape.facet.values(points).T * weights
    return np.vstack(
        [
            np.kron(normal, test @ shape.polynomials(degree, in_cell))
            for normal, in_cell in zip(shape.facet_normals, shape.on_facets(points), strict=True)
        ]
    )
