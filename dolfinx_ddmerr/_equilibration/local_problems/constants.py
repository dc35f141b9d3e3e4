"""The constants of the oscillation terms, on the reference cell.

Each is the largest value of |v - P v| / |strain of v|, where P is an L2 projection that keeps
the rigid motions. That is an eigenvalue of a compact operator, which Rayleigh-Ritz approaches
from below. So we converge it and add a margin: docs/theory.md has the figures.
"""

from functools import cache

import numpy as np
from scipy import linalg

from ..._forms.kinematics import Kinematics
from ..._mesh.element import ReferenceElement

BODY_MARGIN = 1.1
TRACE_MARGIN = 1.5  # a trace converges more slowly
_EXTRA_DEGREES = {2: 10, 3: 6}  # of the Ritz space, over the degree that P keeps


@cache
def body_constant(element: ReferenceElement, kinematics: Kinematics, kept: int) -> float:
    """For the norm on the cell, where P projects on the polynomials of degree `kept` >= 1."""
    return BODY_MARGIN * ritz_body(element, kinematics, kept, kept + _EXTRA_DEGREES[element.dim])


@cache
def trace_constant(element: ReferenceElement, kinematics: Kinematics) -> float:
    """For the norm on a facet, where P projects on the facet's element. All facets are alike."""
    return TRACE_MARGIN * ritz_trace(
        element, kinematics, element.degree + _EXTRA_DEGREES[element.dim]
    )


def ritz_body(element: ReferenceElement, kinematics: Kinematics, kept: int, degree: int) -> float:
    points, weights = element.rule(2 * degree)
    values, kept_values = element.polynomials(degree, points), element.polynomials(kept, points)
    return _ritz(element, kinematics, degree, _remainder(values, kept_values, weights))


def ritz_trace(element: ReferenceElement, kinematics: Kinematics, degree: int) -> float:
    points, weights = element.facet.rule(2 * degree)
    values = element.polynomials(degree, element.on_facets(points)[0])
    return _ritz(
        element, kinematics, degree, _remainder(values, element.facet.values(points), weights)
    )


def _remainder(values: np.ndarray, kept: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The Gram matrix of v - P v."""
    values, kept = (np.sqrt(weights)[:, None] * table for table in (values, kept))
    kept = linalg.orth(kept)
    rest = values - kept @ (kept.T @ values)
    return rest.T @ rest


def _ritz(
    element: ReferenceElement, kinematics: Kinematics, degree: int, remainder: np.ndarray
) -> float:
    points, weights = element.rule(2 * degree)
    values, *derivatives = element.polynomial_jets(degree, points)
    # A derivative is a polynomial too, and the basis is orthonormal.
    slopes = values.T * weights @ np.array(derivatives)
    slopes = np.tensordot(np.linalg.inv(element.frame).T, slopes, 1)
    basis = kinematics.strains.reshape(kinematics.components, element.dim, -1)
    size = kinematics.components * len(remainder)
    strain = np.einsum("ijs,jab->saib", basis, slopes).reshape(-1, size)
    rigid = kinematics.rigid_motions(element.frame @ points.T) * weights @ values
    rigid = rigid.reshape(-1, size)
    numerator = np.kron(np.eye(kinematics.components), remainder)
    energy = strain.T @ strain + rigid.T @ rigid
    return float(np.sqrt(linalg.eigvalsh(numerator, energy, subset_by_index=[size - 1] * 2)[0]))
