"""The terms without derivatives, as loads: f - c u in the cells and g - k u on the boundary."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .. import _tolerances as tolerances
from .._mesh.element import Rule
from .._tools.batched import apply, chunks, inverse_factor, is_positive, tabulated
from .._tools.errors import UnsupportedProblemError
from .coefficient import Coefficient
from .law import is_symmetric


@dataclass(frozen=True)
class DistributedLoad:
    """The load `force - spring u` on one region. Either part may be empty."""

    force: Coefficient
    spring: Coefficient

    def __bool__(self) -> bool:
        return bool(self.force or self.spring)

    @property
    def degree(self) -> int:
        """Of the load per unit of reference measure. Collective."""
        region = self.force.region
        spring = self.spring.degree + region.element.total_degree if self.spring else 0
        return max(self.force.degree, spring) + _geometry_degree(self.force)

    def rule(self, test_degree: int) -> Rule:
        """Exact for the load's square, and for its moments up to a degree. Collective."""
        element = self.force.region.element
        return element.rule(self.degree + max(self.degree, test_degree, element.degree))

    def values(self, u: np.ndarray, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Items and the load on them, per unit of reference measure: (components, q, items).

        Collective when called, and not while iterated.
        """
        region = self.force.region
        force, spring, density = (
            self.force.at(points),
            self.spring.at(points),
            region.density(points),
        )
        basis, nodal = region.element.values(points), region.restrict(u)

        def load(items: slice) -> np.ndarray:
            value = force(items) if self.force else 0
            if self.spring:
                value = value - apply(spring(items), tabulated(basis, nodal[..., items]))
            shape = len(u), len(points), items.stop - items.start
            return np.broadcast_to(value * density(items), shape)

        return ((items, load(items)) for items in chunks(region.count, len(u) * len(points)))

    def forces(self, u: np.ndarray) -> np.ndarray:
        """The nodal forces of each item: (components, nodes, items). Collective."""
        region = self.force.region
        forces = np.zeros((len(u), region.element.size, region.count))
        if self:
            points, weights = self.rule(0)
            test = region.element.values(points).T * weights
            for items, load in self.values(u, points):
                forces[..., items] = test @ load
        return forces


def spring_forces(spring: Coefficient, u: np.ndarray) -> np.ndarray:
    """The cell field of the forces that it takes to stretch the springs by u. Collective."""
    forces = np.zeros(u.shape)
    if spring:
        spring.region.add(-_unloaded(spring).forces(u), forces)
    return forces


def spring_degree(spring: Coefficient) -> int:
    """Of a rule that integrates the springs' term of the bilinear form. Collective."""
    if spring.is_polynomial:
        return spring.degree + 2 * spring.region.element.degree + _geometry_degree(spring)
    return 2 * _unloaded(spring).degree


def _unloaded(spring: Coefficient) -> DistributedLoad:
    return DistributedLoad(Coefficient(spring.name, spring.region, spring.shape[:1], []), spring)


def check_spring(spring: Coefficient) -> None:
    """Collective."""

    def is_semidefinite(values: np.ndarray) -> bool:
        size = np.abs(values).max(axis=(0, 1))
        shift = tolerances.CANCELLED_ENTRY * np.eye(len(values))[..., None, None]
        return is_positive(inverse_factor(values / np.where(size > 0, size, 1) + shift))

    if spring and not spring.scan(spring.probes, is_symmetric):
        raise UnsupportedProblemError(
            f"The {spring.name} is not symmetric, so the form has no energy. Make it symmetric."
        )
    if spring and not spring.scan(spring.probes, is_semidefinite):
        raise UnsupportedProblemError(
            f"The {spring.name} is negative somewhere, so the form may be indefinite, as in "
            "Helmholtz's equation. Only non-negative ones are supported: check its sign."
        )


def _geometry_degree(coefficient: Coefficient) -> int:
    cells = coefficient.region.cells
    return 0 if cells.affine else cells.geometry.degree + 1
