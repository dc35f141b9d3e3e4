"""The nodal forces that a displacement leaves on each cell, with the exact data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._forms.load_case import LoadCase
from .._tools.parallel import total
from .local_problems.lifting import traction_degree
from .projected_loads import ProjectedLoads, integrate_loads


@dataclass(frozen=True)
class NodalForces:
    """What one displacement and the loads do to each cell (theory, section 3)."""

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
        """The norm of the defect over the magnitude. Collective."""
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
    """Computes the `NodalForces` of any displacement under one load case."""

    def __init__(self, load_case: LoadCase):
        """Choose the quadrature. Collective."""
        self.load_case, model = load_case, load_case.model
        element = model.cells.element
        self.flux_degree = min(traction_degree(element), load_case.stress_degree)
        self._rules = {}
        for is_affine in model.cells.kinds:
            degree = max(model.rule_degree(is_affine), 2 * self.flux_degree)
            if model.is_polynomial:
                degree = max(degree, model.stress_degree + self.flux_degree)
            if load_case.s0 and model.is_polynomial:  # a finer rule leaves the stiffness as it is
                degree = max(
                    degree, load_case.stress_degree + self.flux_degree, load_case.s0.asked_degree
                )
            self._rules[is_affine] = element.rule(degree)
        self._loads: ProjectedLoads | None = None

    def forces(self, u: np.ndarray) -> NodalForces:
        """The forces that a cell field leaves on each cell. Collective."""
        if self._loads is None or self.load_case.model.has_springs:
            self._loads = integrate_loads(self.load_case, u)
        nodal = -self._loads.body
        flux = self.flux(u, nodal)
        return NodalForces(self.load_case, u, self._loads, nodal, flux, self.flux_degree)

    def flux(self, u: np.ndarray, nodal: np.ndarray | None = None) -> np.ndarray:
        """`NodalForces.flux`. The internal forces are added to `nodal`, if given. Collective."""
        model = self.load_case.model
        element, m = model.cells.element, len(u)
        result = np.empty(
            (m, element.dim * len(element.polynomial_degrees(self.flux_degree)), u.shape[-1])
        )
        for is_affine, (points, weights) in self._rules.items():
            projection = element.polynomials(self.flux_degree, points).T * weights
            work = (element.gradients(points) * weights[:, None]).reshape(-1, element.size).T
            sample, flux_of = model.law.at(points), self.load_case.flux(points)
            for cells in model.cells.batches(is_affine, m * element.dim * len(points)):
                flux = flux_of(sample(cells), u, cells)
                flux = np.broadcast_to(flux, (m, element.dim, len(points), flux.shape[-1]))
                result[..., cells] = _times(projection, flux).reshape(m, -1, flux.shape[-1])
                if nodal is not None:
                    nodal[..., cells] += work @ flux.reshape(m, -1, flux.shape[-1])
        return result


def _times(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The matrix product, which BLAS is slow at for a single number."""
    return matrix * values if matrix.size == 1 else matrix @ values
