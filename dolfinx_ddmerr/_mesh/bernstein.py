"""Guaranteed ranges of polynomials on the reference cell.

The Bernstein polynomials are positive and sum to 1. So the values of a polynomial, be they numbers
or matrices, are weighted means of its coefficients in that basis: its *control values*.
"""

from functools import cache
from math import factorial

import basix
import numpy as np

from .element import ReferenceElement, reference_element
from .split import uniform_split

_HALVINGS = {2: 10, 3: 6}  # by dimension: how often a cell is cut to decide the sign
_CLOSE = 0.5  # a lower bound that reaches this share of the least value found is good enough


class Bernstein:
    """The polynomials of one degree on a reference cell. On a box, that is in each direction."""

    def __init__(self, cell: basix.CellType, degree: int):
        self._element: ReferenceElement = reference_element(cell, 1)
        self._degree = degree
        lattice = np.indices((degree + 1,) * self._element.dim).reshape(self._element.dim, -1).T
        self._powers = (
            lattice[lattice.sum(axis=1) <= degree] if self._element.is_simplex else lattice
        )
        self.points = self._powers / degree  # (controls, dim): where to take the values
        self._basis = self._values(self.points)
        self.to_controls = np.linalg.inv(self._basis)

    def least(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For polynomials with `values` (points, n): a lower bound, and the least value found.

        Where a polynomial is positive but its control values are much lower, the cell is halved,
        which brings them four times closer.
        """
        found, bound = values.min(axis=0), np.full(values.shape[1], np.inf)
        controls, owner = self.to_controls @ values, np.arange(values.shape[1])
        for left in reversed(range(_HALVINGS[self._element.dim] + 1)):
            lowest = controls.min(axis=0)
            is_open = (lowest < _CLOSE * found[owner]) & (found[owner] > 0) & (left > 0)
            np.minimum.at(bound, owner[~is_open], lowest[~is_open])
            if not is_open.any():
                break
            halves = self._halves()
            controls = np.hstack(list(halves @ controls[:, is_open]))
            owner = np.tile(owner[is_open], len(halves))
            np.minimum.at(found, owner, (self._basis @ controls).min(axis=0))
        return bound, found

    def _halves(self) -> np.ndarray:
        """(parts, controls, controls): from the cell's control values to those of its parts."""
        parts = uniform_split(self._element, 2).spread(self.points)
        return np.array([self.to_controls @ self._values(points) for points in parts])

    def _values(self, points: np.ndarray) -> np.ndarray:
        """The basis at some points: (points, controls)."""
        powers, degree = self._powers, self._degree
        if self._element.is_simplex:
            points = np.c_[points, 1 - points.sum(axis=1)]
            powers, factors = np.c_[powers, degree - powers.sum(axis=1)], 1
        else:
            points, powers, factors = (
                np.c_[points, 1 - points],
                np.c_[powers, degree - powers],
                points.shape[1],
            )
        factorials = np.array([factorial(k) for k in range(degree + 1)], float)
        multinomials = factorials[degree] ** factors / factorials[powers].prod(axis=1)
        return multinomials * (points[:, None] ** powers).prod(axis=2)


bernstein = cache(Bernstein)
