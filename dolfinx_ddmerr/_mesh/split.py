"""The reference cell, cut into smaller ones."""

from dataclasses import dataclass
from functools import cache
from itertools import permutations, product

import basix
import numpy as np

from .element import ReferenceElement, Rule, reference_element


@dataclass(frozen=True, eq=False)
class Split:
    """Affine images X = origin + edges @ xi of one reference cell, which tile another."""

    piece: ReferenceElement
    origins: np.ndarray  # (pieces, dim)
    edges: np.ndarray  # (pieces, dim, dim)

    @staticmethod
    def of_simplices(corners: np.ndarray) -> "Split":
        """From (pieces, dim + 1, dim)."""
        return Split(simplex(corners.shape[2]), corners[:, 0], _edges(corners))

    @property
    def volumes(self) -> np.ndarray:
        """(pieces,): the volume of each over that of the reference piece."""
        return np.abs(np.linalg.det(self.edges))

    def spread(self, points: np.ndarray) -> np.ndarray:
        """Points of the reference piece in each piece: (pieces, q, dim)."""
        return self.origins[:, None] + points @ self.edges.swapaxes(1, 2)

    def pull(self, piece: int, points: np.ndarray) -> np.ndarray:
        """The coordinates xi that points have in one piece."""
        return np.linalg.solve(self.edges[piece], (points - self.origins[piece]).T).T

    def rule(self, degree: int) -> Rule:
        """Exact on each piece, with the points of one piece together."""
        points, weights = self.piece.rule(degree)
        return self.spread(points).reshape(-1, self.piece.dim), np.outer(
            self.volumes, weights
        ).ravel()


def simplex(dim: int) -> ReferenceElement:
    """The reference simplex of a dimension, with its linear element."""
    cells = basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron
    return reference_element(cells[dim - 1], 1)


@cache
def barycentric_split(element: ReferenceElement) -> tuple[np.ndarray, np.ndarray]:
    """Vertices (n, dim) and simplices (pieces, dim + 1), the cell's own vertices coming first.

    A simplex is split at its centroid. A box is first cut into simplices round its diagonal.
    """
    if element.is_simplex:
        coarse = np.arange(element.dim + 1)[None]
    else:
        coarse = _paths(element.dim) @ 2 ** np.arange(element.dim)
    vertices = np.vstack([element.vertices, element.vertices[coarse].mean(axis=1)])
    pieces = [
        [*np.delete(corners, k), centre]
        for centre, corners in enumerate(coarse, len(element.vertices))
        for k in range(element.dim + 1)
    ]
    return vertices, np.array(pieces)


def uniform_split(element: ReferenceElement, n: int) -> Split:
    """n ** dim cells of the same type (Freudenthal's refinement, for simplices)."""
    dim = element.dim
    lattice = np.array(list(product(range(n), repeat=dim)))
    if not element.is_simplex:
        return Split(element, lattice / n, np.tile(np.eye(dim) / n, (len(lattice), 1, 1)))
    corners = (lattice[:, None, None] + _paths(dim)).reshape(-1, dim + 1, dim) / n
    corners = -np.diff(corners, axis=2, append=0)  # x_1 >= ... >= x_dim becomes the simplex
    corners = corners[(corners >= 0).all(axis=(1, 2))]
    return Split(element, corners[:, 0], _edges(corners))


def _edges(corners: np.ndarray) -> np.ndarray:
    return (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)


def _paths(dim: int) -> np.ndarray:
    """The monotone paths across the unit box: (dim!, dim + 1, dim)."""
    steps = np.eye(dim, dtype=int)[list(permutations(range(dim)))]
    return np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
