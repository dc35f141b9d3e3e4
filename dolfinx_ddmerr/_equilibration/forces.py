"""The nodal forces that a displacement leaves on each cell, with the exact data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._batched import chunks
from .._model.loading import Loading
from .._parallel import total
from .lifting import traction_degree
from .loads import Loads, integrate_loads


@dataclass(frozen=True)
class Forces:
    """The statics of one displacement, cell by cell."""

    loading: Loading
    u: np.ndarray  # cell field
    loads: Loads
    nodal: np.ndarray  # cell field: what the tractions on each cell's sides must add up to
    flux: np.ndarray  # (components, dim * polynomials, cells): `Material.flux`, projected
    flux_degree: int

    @cached_property
    def defect(self) -> np.ndarray:
        """The node field of the residual: zero in finite element equilibrium. Collective."""
        structure = self.loading.structure
        forces = self.nodal.copy()
        structure.domain.boundary.add(-self.loads.surface, forces)
        return structure.cells.assemble(forces) * ~structure.fixed

    @cached_property
    def magnitude(self) -> float:
        """An energy norm in which nothing cancels: the scale of rounding errors. Collective."""
        structure = self.loading.structure
        u, forces = (np.einsum("mjc,mjc->c", x, x) for x in (self.u, self.nodal))
        np.add.at(
            forces, structure.domain.boundary.cell_of, (self.loads.surface**2).sum(axis=(0, 1))
        )
        stiffness = structure.cell_stiffness
        return total(structure.cells.comm, stiffness * u + forces / stiffness) ** 0.5

    def size_of_defect(self) -> float:
        """Relative to the magnitude. Collective."""
        structure = self.loading.structure
        owned = slice(structure.cells.V.dofmap.index_map.size_local)
        squares = self.defect[:, owned] ** 2 / structure.node_stiffness[owned]
        return total(structure.cells.comm, squares) ** 0.5 / (self.magnitude or 1)

    def size_of(self, forces: np.ndarray) -> float:
        """The same for forces (..., cells). Collective."""
        structure = self.loading.structure
        squares = forces**2 / structure.cell_stiffness
        return total(structure.cells.comm, squares) ** 0.5 / (self.magnitude or 1)


class Statics:
    """Computes the `Forces` of any displacement under one loading."""

    def __init__(self, loading: Loading):
        """Collective."""
        self.loading = loading
        structure = loading.structure
        shape = structure.cells.shape
        self.flux_degree = min(traction_degree(shape), loading.stress_degree)
        degree = structure.quadrature_degree
        if structure.is_polynomial:  # then a finer rule leaves the stiffness as it is
            degree = max(degree, loading.stress_degree + self.flux_degree)
        self._points, self._weights = shape.rule(max(degree, 2 * self.flux_degree))
        self._loads: Loads | None = None

    def forces(self, u: np.ndarray) -> Forces:
        """Collective."""
        if self._loads is None or self.loading.structure.has_springs:
            self._loads = integrate_loads(self.loading, u)
        nodal = -self._loads.body
        return Forces(self.loading, u, self._loads, nodal, self.flux(u, nodal), self.flux_degree)

    def flux(self, u: np.ndarray, nodal: np.ndarray | None = None) -> np.ndarray:
        """`Forces.flux`. The internal forces are added to `nodal`, if given. Collective."""
        structure, points, weights = self.loading.structure, self._points, self._weights
        shape, m = structure.cells.shape, len(u)
        projection = shape.polynomials(self.flux_degree, points).T * weights
        work = (shape.gradients(points) * weights[:, None]).reshape(-1, shape.size).T
        sample, flux_of = structure.law.at(points), self.loading.flux(points)
        result = np.empty((m, shape.dim * len(projection), u.shape[-1]))
        for cells in chunks(u.shape[-1], m * shape.dim * len(points)):
            flux = flux_of(sample(cells), u, cells)
            flux = np.broadcast_to(flux, (m, shape.dim, len(points), flux.shape[-1]))
            result[..., cells] = _times(projection, flux).reshape(m, -1, flux.shape[-1])
            if nodal is not None:
                nodal[..., cells] += work @ flux.reshape(m, -1, flux.shape[-1])
        return result


def _times(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    return matrix * values if matrix.size == 1 else matrix @ values
