"""The nodal forces that a displacement leaves on each cell, with the exact data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._forms.load_case import LoadCase
from .._tools.batched import chunks
from .._tools.parallel import total
from .local_problems.lifting import traction_degree
from .projected_loads import ProjectedLoads, integrate_loads


@dataclass(frozen=True)
class NodalForces:
    """The statics of one displacement, cell by cell."""

    load_case: LoadCase
    u: np.ndarray  # cell field
    loads: ProjectedLoads
    nodal: np.ndarray  # cell field: what the tractions on each cell's sides must add up to
    flux: np.ndarray  # (components, dim * polynomials, cells): `Material.flux`, projected
    flux_degree: int

    @cached_property
    def defect(self) -> np.ndarray:
        """The node field of the residual: zero in finite element equilibrium. Collective."""
        model = self.load_case.model
        forces = self.nodal.copy()
        model.discretization.boundary.add(-self.loads.surface, forces)
        return model.cells.assemble(forces) * ~model.fixed

    @cached_property
    def magnitude(self) -> float:
        """An energy norm in which nothing cancels: the scale of rounding errors. Collective."""
        model = self.load_case.model
        u, forces = (np.einsum("mjc,mjc->c", x, x) for x in (self.u, self.nodal))
        np.add.at(
            forces, model.discretization.boundary.cell_of, (self.loads.surface**2).sum(axis=(0, 1))
        )
        stiffness = model.cell_stiffness
        return total(model.cells.comm, stiffness * u + forces / stiffness) ** 0.5

    def size_of_defect(self) -> float:
        """Relative to the magnitude. Collective."""
        model = self.load_case.model
        owned = slice(model.cells.V.dofmap.index_map.size_local)
        squares = self.defect[:, owned] ** 2 / model.node_stiffness[owned]
        return total(model.cells.comm, squares) ** 0.5 / (self.magnitude or 1)

    def size_of(self, forces: np.ndarray) -> float:
        """The same for forces (..., cells). Collective."""
        model = self.load_case.model
        squares = forces**2 / model.cell_stiffness
        return total(model.cells.comm, squares) ** 0.5 / (self.magnitude or 1)


class ForceAssembler:
    """Computes the `NodalForces` of any displacement under one loading."""

    def __init__(self, load_case: LoadCase):
        """Collective."""
        self.load_case = load_case
        model = load_case.model
        element = model.cells.element
        self.flux_degree = min(traction_degree(element), load_case.stress_degree)
        degree = model.quadrature_degree
        if model.is_polynomial:  # then a finer rule leaves the stiffness as it is
            degree = max(degree, load_case.stress_degree + self.flux_degree)
        self._points, self._weights = element.rule(max(degree, 2 * self.flux_degree))
        self._loads: ProjectedLoads | None = None

    def forces(self, u: np.ndarray) -> NodalForces:
        """Collective."""
        if self._loads is None or self.load_case.model.has_springs:
            self._loads = integrate_loads(self.load_case, u)
        nodal = -self._loads.body
        return NodalForces(
            self.load_case, u, self._loads, nodal, self.flux(u, nodal), self.flux_degree
        )

    def flux(self, u: np.ndarray, nodal: np.ndarray | None = None) -> np.ndarray:
        """`NodalForces.flux`. The internal forces are added to `nodal`, if given. Collective."""
        model, points, weights = self.load_case.model, self._points, self._weights
        element, m = model.cells.element, len(u)
        projection = element.polynomials(self.flux_degree, points).T * weights
        work = (element.gradients(points) * weights[:, None]).reshape(-1, element.size).T
        sample, flux_of = model.law.at(points), self.load_case.flux(points)
        result = np.empty((m, element.dim * len(projection), u.shape[-1]))
        for cells in chunks(u.shape[-1], m * element.dim * len(points)):
            flux = flux_of(sample(cells), u, cells)
            flux = np.broadcast_to(flux, (m, element.dim, len(points), flux.shape[-1]))
            result[..., cells] = _times(projection, flux).reshape(m, -1, flux.shape[-1])
            if nodal is not None:
                nodal[..., cells] += work @ flux.reshape(m, -1, flux.shape[-1])
        return result


def _times(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    return matrix * values if matrix.size == 1 else matrix @ values
