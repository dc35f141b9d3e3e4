"""What the local problems take of the loads, and what they miss: the oscillation."""

from dataclasses import dataclass

import numpy as np

from .._batched import chunks, largest_eigenvalue, product, sum_by
from .._model.loading import Loading
from .constants import body_constant, trace_constant
from .lifting import facet_mass, traction_degree


@dataclass(frozen=True)
class Loads:
    """The loads f - c u and g - k u of one displacement."""

    body: np.ndarray  # cell field of nodal forces
    surface: np.ndarray  # (components, nodes of a facet, exterior sides), likewise
    polynomial: np.ndarray  # (components, polynomials, cells): the body load, projected
    degree: int  # of that projection
    oscillation: np.ndarray  # (cells,): bounds the work of the rest, in a field of unit energy


def integrate_loads(loading: Loading, u: np.ndarray, finer: bool = False) -> Loads:
    """With `finer`, the projection is one degree above the field's. Collective."""
    shape = loading.structure.cells.shape
    lowest = traction_degree(shape) - 1
    degree = lowest if loading.body.degree <= lowest else max(lowest, shape.degree + finer)
    body, polynomial, rest = _body_load(loading, u, degree)
    surface = loading.surface.forces(u)
    kinematics = loading.structure.kinematics
    terms = []
    if loading.body.degree > degree:
        terms.append(body_constant(shape, kinematics, degree) * rest)
    if loading.surface.degree > shape.degree:
        terms.append(trace_constant(shape, kinematics) * _surface_rest(loading, u, surface))
    oscillation = sum(terms) * _softness(loading) if terms else np.zeros(u.shape[-1])
    return Loads(body, surface, polynomial, degree, oscillation)


def _body_load(loading: Loading, u: np.ndarray, degree: int) -> tuple[np.ndarray, ...]:
    """The nodal forces, the projection, and the reference norm of what it leaves. Collective."""
    shape = loading.structure.cells.shape
    points, weights = loading.body.rule(degree)
    nodal, modal = shape.values(points), shape.polynomials(degree, points)
    body, rest = np.zeros(u.shape), np.zeros(u.shape[-1])
    polynomial = np.zeros((len(u), modal.shape[1], u.shape[-1]))
    for cells, load in loading.body.values(u, points) if loading.body else ():
        body[..., cells] = nodal.T * weights @ load
        polynomial[..., cells] = projection = modal.T * weights @ load
        if loading.body.degree > degree:
            rest[cells] = _reference_norm(loading, load - modal @ projection, weights, cells)
    return body, polynomial, rest


def _surface_rest(loading: Loading, u: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """On each cell, the sum over its sides of the norm of what the moments leave. Collective."""
    structure = loading.structure
    boundary = structure.domain.boundary
    points, weights = loading.surface.rule(0)
    dual = boundary.shape.values(points) @ np.linalg.inv(facet_mass(structure.cells.shape))
    given = ~structure.supports.held[:, boundary.facet_of, boundary.cell_of]
    norms = np.empty(boundary.count)
    for sides, load in loading.surface.values(u, points):
        rest = (load - dual @ moments[..., sides]) * given[:, None, sides]
        norms[sides] = _reference_norm(loading, rest, weights, boundary.cell_of[sides])
    return sum_by(boundary.cell_of, norms, structure.cells.count)


def _reference_norm(
    loading: Loading, forces: np.ndarray, weights: np.ndarray, cells: slice | np.ndarray
) -> np.ndarray:
    if loading.structure.kinematics.elastic:
        forces = product(loading.structure.cells.frame(cells).inverse[:, :, 0], forces)
    return np.sqrt(weights @ np.einsum("mqc,mqc->qc", forces, forces))


def _softness(loading: Loading) -> np.ndarray:
    """On each cell, a bound on the reference norm of a strain of unit energy. Collective."""
    structure = loading.structure
    law, softness = structure.law, np.empty(structure.cells.count)
    points = law.H.probes[:1] if law.is_cellwise_constant else law.H.probes
    sample = law.at(points)
    for cells in chunks(len(softness), structure.kinematics.strains.size * len(points)):
        softness[cells] = largest_eigenvalue(law.compliance(sample(cells), cells)).max(axis=0)
    return np.sqrt(softness)
