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
        problems = _NeumannProblems(basis, gradients, weights)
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
            roots = inverse_factor(product(transposed(root), root))
            laws = product(transposed(roots), roots).transpose(2, 0, 1)
            change = np.empty((kinematics.size, len(points), count))
            for some in chunks(count, residual.shape[1] ** 2 // 10):
                change[..., some] = problems.stresses(laws[some], residual[some])
            change = model.push(np.tensordot(basis, change, 1).reshape(len(flux), -1, count), cells)
            jacobian = material.metric.jacobian / material.metric.volume
            stress = product(flux + change.reshape(flux.shape), transposed(jacobian))
            return np.tensordot(basis, stress, ((0, 1), (0, 1)))

        return sample


class _NeumannProblems:
    """Finite elements on the refined reference cell. The batch comes first, for LAPACK."""

    def __init__(self, basis: np.ndarray, gradients: np.ndarray, weights: np.ndarray):
        """`basis` (components, dim, strains) gives strains from `gradients` (dim, q, nodes)."""
        self._basis, self._gradients = basis, gradients
        self._products = np.tensordot(gradients * weights[:, None], gradients, (1, 1))
        rigid = linalg.null_space(self._stiffness(np.eye(basis.shape[2])[None])[0], rcond=1e-10)
        self._on_rigid_motions = rigid @ rigid.T

    def stresses(self, laws: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """(strains, q, cells), from laws (cells, strains, strains) and forces (cells, dofs)."""
        K = self._stiffness(laws)
        K += K.max(axis=(1, 2), keepdims=True) * self._on_rigid_motions
        u = np.linalg.solve(K, forces[..., None]).reshape(len(K), len(self._basis), -1)
        grad_u = np.tensordot(u, self._gradients, (2, 2))
        strains = np.einsum("ijs,cijq->csq", self._basis, grad_u, optimize=True)
        return (laws @ strains).transpose(1, 2, 0)

    def _stiffness(self, laws: np.ndarray) -> np.ndarray:
        tensors = np.einsum("ijs,cst,klt->cijkl", self._basis, laws, self._basis, optimize=True)
        K = np.einsum("cijkl,jnlm->cinkm", tensors, self._products, optimize=True)
        return K.reshape(len(laws), K.shape[1] * K.shape[2], -1)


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
