"""The constants of the oscillation terms, on the reference cell.

Each is the largest value of |v - P v| / |strain of v|, where P is an L2 projection that keeps
the rigid motions. That is an eigenvalue of a compact operator, which Rayleigh-Ritz approaches
from below. So we converge it and add a margin: docs/theory.md has the figures.
"""

from functools import cache

import numpy as np
from scipy import linalg

from .._model.kinematics import Kinematics
from .._model.shape import Shape

BODY_MARGIN = 1.1
TRACE_MARGIN = 1.5  # a trace converges more slowly
_EXTRA_DEGREES = {2: 10, 3: 6}  # of the Ritz space, over the degree that P keeps


@cache
def body_constant(shape: Shape, kinematics: Kinematics, kept: int) -> float:
    """For the norm on the cell, where P projects on the polynomials of degree `kept` >= 1."""
    return BODY_MARGIN * ritz_body(shape, kinematics, kept, kept + _EXTRA_DEGREES[shape.dim])


@cache
def trace_constant(shape: Shape, kinematics: Kinematics) -> float:
    """For the norm on a facet, where P projects on the facet's element. All facets are alike."""
    return TRACE_MARGIN * ritz_trace(shape, kinematics, shape.degree + _EXTRA_DEGREES[shape.dim])


def ritz_body(shape: Shape, kinematics: Kinematics, kept: int, degree: int) -> float:
    points, weights = shape.rule(2 * degree)
    values, kept_values = shape.polynomials(degree, points), shape.polynomials(kept, points)
    return _ritz(shape, kinematics, degree, _remainder(values, kept_values, weights))


def ritz_trace(shape: Shape, kinematics: Kinematics, degree: int) -> float:
    points, weights = shape.facet.rule(2 * degree)
    values = shape.polynomials(degree, shape.on_facets(points)[0])
    return _ritz(shape, kinematics, degree, _remainder(values, shape.facet.values(points), weights))


def _remainder(values: np.ndarray, kept: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The Gram matrix of v - P v."""
    values, kept = (np.sqrt(weights)[:, None] * table for table in (values, kept))
    kept = linalg.orth(kept)
    rest = values - kept @ (kept.T @ values)
    return rest.T @ rest


def _ritz(shape: Shape, kinematics: Kinematics, degree: int, remainder: np.ndarray) -> float:
    points, weights = shape.rule(2 * degree)
    values, *derivatives = shape.polynomial_jets(degree, points)
    # A derivative is a polynomial too, and the basis is orthonormal.
    slopes = values.T * weights @ np.array(derivatives)
    slopes = np.tensordot(np.linalg.inv(shape.frame).T, slopes, 1)
    basis = kinematics.strains.reshape(kinematics.components, shape.dim, -1)
    size = kinematics.components * len(remainder)
    strain = np.einsum("ijs,jab->saib", basis, slopes).reshape(-1, size)
    rigid = kinematics.rigid_motions(shape.frame @ points.T) * weights @ values
    rigid = rigid.reshape(-1, size)
    numerator = np.kron(np.eye(kinematics.components), remainder)
    energy = strain.T @ strain + rigid.T @ rigid
    return float(np.sqrt(linalg.eigvalsh(numerator, energy, subset_by_index=[size - 1] * 2)[0]))
