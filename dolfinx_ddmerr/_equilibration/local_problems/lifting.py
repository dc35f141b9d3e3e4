"""The local problem, solved once and for all on the reference cell (theory, section 4).

The stress is a polynomial on each piece of the barycentric split (Johnson and Mercier's element,
for degree 1). It meets any balanced tractions and load exactly, and depends linearly on its *data*:

- the *tractions*, as moments against the nodes of each facet: (components, facets * nodes);
- the amplitudes of the *bubbles*, stresses that need neither tractions nor load;
- the *load*, in the cell's polynomials: (components, polynomials);
- the *flux* of the displacement, likewise, which is corrected as little as may be:
  (components * dim, polynomials).
"""

from functools import cache

import numpy as np

from ..._forms.kinematics import Kinematics
from ..._mesh.element import ReferenceElement
from .stress_space import stress_space

_NO_STRESS = 1e-13  # a squared singular value below this share of the largest is rounding


def traction_degree(element: ReferenceElement) -> int:
    """The least degree of a stress that can meet the tractions, and be better than the field's."""
    if element.is_simplex:
        return element.degree
    return max(element.facet.total_degree, element.degree + 1)


def facet_mass(element: ReferenceElement) -> np.ndarray:
    """The mass matrix of the facet's element."""
    points, weights = element.facet.rule(2 * element.degree)
    basis = element.facet.values(points)
    return basis.T * weights @ basis


@cache
def moments_to_polynomials(element: ReferenceElement, degree: int) -> np.ndarray:
    """(polynomials, nodes): from a traction's moments on a facet to its polynomials of a degree."""
    points, weights = element.facet.rule(element.degree + degree)
    products = element.facet.polynomials(degree, points).T * weights @ element.facet.values(points)
    return products @ np.linalg.inv(facet_mass(element))


@cache
def lifting(
    element: ReferenceElement,
    kinematics: Kinematics,
    degree: int,
    load_degree: int,
    flux_degree: int,
) -> np.ndarray:
    """The matrix (tensors, basis, data) from the data of a cell to its stress of some degree."""
    lowest = traction_degree(element)
    space = stress_space(element.cell, kinematics, degree)
    of_entries = np.kron(kinematics.tensors.T, np.eye(len(element.polynomial_degrees(flux_degree))))
    parts = [
        stress_space(element.cell, kinematics, lowest).basis.resized(
            moves(element, kinematics), degree
        ),
        space.lift(space.of_loads(load_degree), lowest),
        space.polynomial_self_stresses(flux_degree, lowest) @ of_entries,
    ]
    return np.concatenate(parts, axis=2)


@cache
def moves(element: ReferenceElement, kinematics: Kinematics) -> np.ndarray:
    """Its columns for the tractions and the bubbles, which the search moves, at the lowest degree."""
    degree = traction_degree(element)
    space = stress_space(element.cell, kinematics, degree)
    tractions = space.lift(space.of_tractions(moments_to_polynomials(element, degree)), degree)
    return np.concatenate([tractions, space.bubbles[0]], axis=2)


def bubble_count(element: ReferenceElement, kinematics: Kinematics) -> int:
    """The number of bubbles in a cell."""
    return moves(element, kinematics).shape[2] - kinematics.components * element.facet_nodes.size


@cache
def compressed_moves(element: ReferenceElement, kinematics: Kinematics) -> np.ndarray:
    """The symmetric part of `moves` in few orthonormal functions: (strains, functions, data).

    It has the same energy for any tractions without a resultant force.
    """
    stress = moves(element, kinematics)[: kinematics.size].copy()
    count = kinematics.components * element.facet_nodes.size
    tractions = stress[..., :count].reshape(*stress.shape[:2], kinematics.components, -1)
    stress[..., :count] = (tractions - tractions.mean(axis=3, keepdims=True)).reshape(
        *stress.shape[:2], count
    )
    squares, functions = np.linalg.eigh(np.hstack(list(stress)) @ np.hstack(list(stress)).T)
    return functions[:, squares > _NO_STRESS * squares[-1]].T @ stress
