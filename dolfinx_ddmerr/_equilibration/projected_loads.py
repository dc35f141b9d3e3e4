"""What the local problems take of the loads, and what they miss: the oscillation."""

from dataclasses import dataclass

import numpy as np

from .._forms.load_case import LoadCase
from .._tools.batched import chunks, largest_eigenvalue, product, sum_by
from .local_problems.constants import body_constant, trace_constant
from .local_problems.lifting import facet_mass, traction_degree


@dataclass(frozen=True)
class ProjectedLoads:
    """The loads f - c u and g - k u of one displacement."""

    body: np.ndarray  # cell field of nodal forces
    surface: np.ndarray  # (components, nodes of a facet, exterior sides), likewise
    polynomial: np.ndarray  # (components, polynomials, cells): the body load, projected
    degree: int  # of that projection
    oscillation: np.ndarray  # (cells,): bounds the work of the rest, in a field of unit energy


def integrate_loads(load_case: LoadCase, u: np.ndarray, finer: bool = False) -> ProjectedLoads:
    """With `finer`, the projection is one degree above the field's. Collective."""
    element = load_case.model.cells.element
    lowest = traction_degree(element) - 1
    degree = lowest if load_case.body.degree <= lowest else max(lowest, element.degree + finer)
    body, polynomial, rest = _body_load(load_case, u, degree)
    surface = load_case.surface.forces(u)
    kinematics = load_case.model.kinematics
    terms = []
    if load_case.body.degree > degree:
        terms.append(body_constant(element, kinematics, degree) * rest)
    if load_case.surface.degree > element.degree:
        terms.append(trace_constant(element, kinematics) * _surface_rest(load_case, u, surface))
    oscillation = sum(terms) * _softness(load_case) if terms else np.zeros(u.shape[-1])
    return ProjectedLoads(body, surface, polynomial, degree, oscillation)


def _body_load(load_case: LoadCase, u: np.ndarray, degree: int) -> tuple[np.ndarray, ...]:
    """The nodal forces, the projection, and the reference norm of what it leaves. Collective."""
    element = load_case.model.cells.element
    points, weights = load_case.body.rule(degree)
    nodal, modal = element.values(points), element.polynomials(degree, points)
    body, rest = np.zeros(u.shape), np.zeros(u.shape[-1])
    polynomial = np.zeros((len(u), modal.shape[1], u.shape[-1]))
    for cells, load in load_case.body.values(u, points) if load_case.body else ():
        body[..., cells] = nodal.T * weights @ load
        polynomial[..., cells] = projection = modal.T * weights @ load
        if load_case.body.degree > degree:
            rest[cells] = _reference_norm(load_case, load - modal @ projection, weights, cells)
    return body, polynomial, rest


def _surface_rest(load_case: LoadCase, u: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """On each cell, the sum over its sides of the norm of what the moments leave. Collective."""
    model = load_case.model
    boundary = model.discretization.boundary
    points, weights = load_case.surface.rule(0)
    dual = boundary.element.values(points) @ np.linalg.inv(facet_mass(model.cells.element))
    given = ~model.supports.held[:, boundary.facet_of, boundary.cell_of]
    norms = np.empty(boundary.count)
    for sides, load in load_case.surface.values(u, points):
        rest = (load - dual @ moments[..., sides]) * given[:, None, sides]
        norms[sides] = _reference_norm(load_case, rest, weights, boundary.cell_of[sides])
    return sum_by(boundary.cell_of, norms, model.cells.count)


def _reference_norm(
    load_case: LoadCase, forces: np.ndarray, weights: np.ndarray, cells: slice | np.ndarray
) -> np.ndarray:
    if load_case.model.kinematics.elastic:
        forces = product(load_case.model.cells.frame(cells).inverse[:, :, 0], forces)
    return np.sqrt(weights @ np.einsum("mqc,mqc->qc", forces, forces))


def _softness(load_case: LoadCase) -> np.ndarray:
    """On each cell, a bound on the reference norm of a strain of unit energy. Collective."""
    model = load_case.model
    law, softness = model.law, np.empty(model.cells.count)
    points = law.H.probes[:1] if law.is_cellwise_constant else law.H.probes
    sample = law.at(points)
    for cells in chunks(len(softness), model.kinematics.strains.size * len(points)):
        softness[cells] = largest_eigenvalue(law.compliance(sample(cells), cells)).max(axis=0)
    return np.sqrt(softness)
