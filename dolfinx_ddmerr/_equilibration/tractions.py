"""The element equilibration technique: tractions that balance every cell.

Round each node, the moments of the tractions must add up to each cell's nodal force. Of the
solutions we take the closest to the average of the stress on both sides, by solving a graph
Laplacian on the cells round the node.
"""

from functools import cache

import numpy as np

from .._batched import chunks, gather, scatter
from .._model.shape import Shape
from .._model.structure import Structure
from .._parallel import total
from .forces import Forces
from .patches import GIVEN, HELD, solve_patches
from .skeleton import Skeleton


class Equilibrator:
    """What the technique needs of one structure, whatever its loads."""

    def __init__(self, structure: Structure):
        """Collective."""
        self._structure, facets = structure, structure.facets
        self.skeleton = Skeleton(structure, structure.cells.shape)
        compliance = 1 / structure.side_stiffness
        self._weight = 1 / facets.sum(compliance).take(facets.of_cell)  # (facets of a cell, cells)
        self._share = compliance * self._weight  # in the average, the softer side counts for more
        given = facets.exterior * np.int8(GIVEN)
        self._kind = np.where(structure.supports.held, np.int8(HELD), given)
        self._held = np.nonzero(structure.supports.held)

    def tractions(self, forces: Forces) -> tuple[np.ndarray, np.ndarray]:
        """The tractions, and the cell field of the point forces they cannot carry. Collective."""
        cells, boundary = self._structure.cells, self._structure.domain.boundary
        tractions = _side_moments(cells.shape, forces.flux_degree) @ forces.flux
        sides = tractions.reshape(len(tractions), *cells.shape.facet_nodes.shape, cells.count)
        exterior = (slice(None), boundary.facet_of, slice(None), boundary.cell_of)
        given = (self._kind[:, boundary.facet_of, boundary.cell_of] == GIVEN).T[..., None]
        sides[exterior] = np.where(given, forces.loads.surface.transpose(2, 0, 1), sides[exterior])
        self._join(sides, self._share, 1.0)

        defects = forces.nodal - cells.shape.side_incidence @ tractions
        potentials = solve_patches(self._structure, self._weight, self._kind, defects)
        change = potentials[:, cells.shape.facet_nodes]
        change[exterior] *= ~given
        self._join(change, self._weight, self._weight[self._held[1:]][:, None])
        sides += change
        return tractions, defects

    def roughness(self, flux: np.ndarray, degree: int, surface: np.ndarray) -> float:
        """A cheap guess at the discretization error, from the jumps of the traction. Collective."""
        structure, skeleton = self._structure, self.skeleton
        cells, facets = structure.cells, structure.facets
        moments, jumps = _side_moments(cells.shape, degree), skeleton.zeros()
        for some in chunks(cells.count, len(flux) * len(moments)):
            scatter(moments @ flux[..., some], skeleton.index, None, some, jumps)
        skeleton.sum_ranks(jumps)
        jumps = jumps.reshape(len(jumps), skeleton.width, facets.count)
        jumps[..., structure.domain.boundary.entities] -= surface
        component, facet, cell = self._held
        jumps[component, :, facets.of_cell[facet, cell]] = 0
        squares = np.einsum("mjf,mjf->f", jumps, jumps).take(facets.of_cell)
        return total(cells.comm, squares * self._share**2 / structure.side_stiffness) ** 0.5

    def _join(
        self, sides: np.ndarray, factors: np.ndarray, on_supports: np.ndarray | float
    ) -> None:
        """Give each side its own values less the other side's, times their factors. Collective.

        In place, on (components, facets of a cell, nodes of a facet, cells). A support takes up
        any jump, so its sides ignore each other, and have factors of their own.
        """
        skeleton, (component, facet, cell) = self.skeleton, self._held
        held = sides[component, facet, :, cell] * on_supports
        shape = len(sides), len(skeleton.index), -1
        field, parts = skeleton.zeros(), list(chunks(skeleton.count, shape[0] * shape[1]))
        for some in parts:
            values = sides[..., some] * factors[:, None, some]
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
