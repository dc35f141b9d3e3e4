"""The paper's local problem: a displacement solve on a refinement of each cell.

It underestimates the energy of each cell, so it gives an estimate and never a bound.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import linalg

from ..._mesh.element import ReferenceElement, Rule
from ..._mesh.split import Split, uniform_split
from ..._tools.batched import chunks, inverse_factor, product, transposed
from .lifting import facet_mass
from .stress import RecoveredStress, StressSampler


@dataclass(frozen=True)
class RefinedStress(RecoveredStress):
    """The stress of the displacement that the same tractions and load give on the refined cell."""

    @cached_property
    def degrees(self) -> np.ndarray:
        """(cells,): its degree on each part of the refined cell."""
        return np.full(self.model.cells.count, self.model.cells.element.total_degree - 1)

    @property
    def oscillation(self) -> np.ndarray:
        """The paper has none."""
        return np.zeros((2, self.model.cells.count))

    def rule(self, degree: int) -> Rule:
        """Exact on each part of the refined cell."""
        return _refinement(self.model.cells.element).rule(degree)

    def sampler(self, rule_degree: int) -> StressSampler:
        """Solves the local problems of some cells, with the Jacobian at the centre. Collective."""
        model, loads = self.model, self.forces.loads
        element, kinematics = model.cells.element, model.kinematics
        points, weights = self.rule(rule_degree)
        gradients = _fine_basis(element, points)[1:]
        basis = kinematics.strains.reshape(kinematics.components, element.dim, -1)
        strains = np.einsum("ijs,jqn->qsin", basis, gradients).reshape(
            len(points), kinematics.size, -1
        )
        rigid = linalg.null_space(strains.reshape(-1, strains.shape[-1]), rcond=1e-10)
        traction_work, load_work = _data_work(element, loads.polynomial.degree)
        stress_work = (gradients * weights[:, None]).reshape(-1, gradients.shape[-1]).T
        material_of, flux_of = model.law.at(points), self.forces.load_case.flux(points)

        def sample(cells: np.ndarray, _: dict) -> np.ndarray:
            material, count = material_of(cells), len(cells)
            flux = flux_of(material, self.u, cells)
            flux = np.broadcast_to(flux, (*basis.shape[:2], len(points), count))
            data = (
                traction_work @ self.tractions.on(cells)
                + load_work @ loads.polynomial.coefficients[..., cells]
            )
            residual = model.pull(data - stress_work @ flux.reshape(len(flux), -1, count), cells)
            residual = residual.reshape(-1, count).T

            root = model.law.reference_root(cells)
            roots = inverse_factor(product(transposed(root), root)).transpose(2, 0, 1)[:, None]
            change = np.empty((kinematics.size, len(points), count))
            for some in chunks(count, strains.size // 50 + 1):
                change[..., some] = _solve(roots[some], strains, weights, rigid, residual[some])
            change = model.push(np.tensordot(basis, change, 1).reshape(len(flux), -1, count), cells)
            jacobian = material.metric.jacobian / material.metric.volume
            stress = product(flux + change.reshape(flux.shape), transposed(jacobian))
            return np.tensordot(basis, stress, ((0, 1), (0, 1)))

        return sample


def _solve(
    roots: np.ndarray,
    strains: np.ndarray,
    weights: np.ndarray,
    rigid: np.ndarray,
    right: np.ndarray,
) -> np.ndarray:
    """The stresses (strains, q, cells) of Neumann problems. The batch comes first, for LAPACK."""
    scaled = roots @ strains
    rows = (scaled * np.sqrt(weights)[:, None, None]).reshape(len(roots), -1, len(rigid))
    K = rows.swapaxes(1, 2) @ rows
    K += K.max(axis=(1, 2), keepdims=True) * (rigid @ rigid.T)
    u = np.linalg.solve(K, right[..., None])
    return (roots.swapaxes(2, 3) @ (scaled @ u[:, None]))[..., 0].T


def _refinement(element: ReferenceElement) -> Split:
    """Four cells along an edge, as in the paper's 16 triangles; two for higher degrees."""
    return uniform_split(element, 4 if element.degree == 1 else 2)


def _fine_basis(element: ReferenceElement, points: np.ndarray) -> np.ndarray:
    """Values and gradients in Y of the element on the refined cell: (1 + dim, q, nodes)."""
    split = _refinement(element)
    nodes = np.round(split.spread(element.basix_element.points), 10) + 0.0
    _, numbers = np.unique(nodes.reshape(-1, element.dim), axis=0, return_inverse=True)
    table = np.zeros((1 + element.dim, len(points), numbers.max() + 1))
    for piece, own in enumerate(numbers.reshape(len(nodes), -1)):
        xi = split.pull(piece, points)
        reach = xi.sum(axis=1) if element.is_simplex else xi.max(axis=1)
        inside = np.flatnonzero((xi.min(axis=1) > -1e-10) & (reach < 1 + 1e-10))
        if len(inside):
            jets = element.basix_element.tabulate(1, np.ascontiguousarray(xi[inside]))[..., 0]
            jets[1:] = np.tensordot(
                np.linalg.inv(element.frame @ split.edges[piece]).T, jets[1:], 1
            )
            table[:, inside[:, None], own] = jets
    return table


@cache
def _data_work(element: ReferenceElement, load_degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The work in each fine basis function of the traction moments, and of the load's terms."""
    points, weights = _refinement(element.facet).rule(2 * element.degree)
    dual = weights[:, None] * element.facet.values(points) @ np.linalg.inv(facet_mass(element))
    tractions = np.hstack([_fine_basis(element, x)[0].T @ dual for x in element.on_facets(points)])
    points, weights = _refinement(element).rule(element.degree + load_degree)
    loads = _fine_basis(element, points)[0].T * weights @ element.polynomials(load_degree, points)
    return tractions, loads
