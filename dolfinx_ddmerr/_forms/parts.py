"""Parts of cells or facets, and the Bernstein polynomials that bound a polynomial on them."""

from dataclasses import dataclass
from functools import cache
from itertools import permutations, product

import numpy as np

from .._mesh.element import ReferenceElement


@dataclass(frozen=True)
class Parts:
    """Affine images `origin + edges @ X` of a reference element, inside the items of a region."""

    items: np.ndarray  # (parts,): the cell or the exterior side that each one lies in
    origins: np.ndarray  # (parts, dim), in the reference coordinates of that item
    edges: np.ndarray  # (parts, dim, dim)

    @staticmethod
    def whole(element: ReferenceElement, items: np.ndarray) -> "Parts":
        """The items themselves."""
        return Parts.shrunk(element, items, 0.0)

    @staticmethod
    def shrunk(element: ReferenceElement, items: np.ndarray, share: float) -> "Parts":
        """The items, made smaller by a share of their size about their centres."""
        count, dim = len(items), element.dim
        return Parts(
            items,
            np.broadcast_to(share * element.vertices.mean(axis=0), (count, dim)),
            np.broadcast_to((1 - share) * np.eye(dim), (count, dim, dim)),
        )

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, some: slice | np.ndarray) -> "Parts":
        return Parts(self.items[some], self.origins[some], self.edges[some])

    @property
    def are_whole(self) -> bool:
        return bool((self.edges == np.eye(self.edges.shape[1])).all())

    @property
    def shares(self) -> np.ndarray:
        """(parts,): of the reference volume of their items."""
        return np.abs(np.linalg.det(self.edges))

    def place(self, points: np.ndarray) -> np.ndarray:
        """Reference points (q, dim) of each part, in its item's coordinates: (parts, q, dim)."""
        return self.origins[:, None] + points @ self.edges.swapaxes(1, 2)

    def halved(self, element: ReferenceElement) -> "Parts":
        """Each part cut into 2 ** dim of half its size, which follow each other in the result."""
        origins, edges = _halves(element)
        return Parts(
            self.items.repeat(len(origins)),
            self.place(origins).reshape(-1, element.dim),
            (self.edges[:, None] @ edges).reshape(-1, element.dim, element.dim),
        )


@cache
def _halves(element: ReferenceElement) -> tuple[np.ndarray, np.ndarray]:
    """The origins and edges of the children. Repeated, this cut makes no flatter simplices."""
    dim = element.dim
    boxes = np.array(list(product((0.0, 0.5), repeat=dim)))
    if not element.is_simplex:
        return boxes, np.tile(np.eye(dim) / 2, (len(boxes), 1, 1))
    # Freudenthal's cut: the paths along the edges of the half boxes that keep x_1 >= ... >= x_dim.
    steps = np.eye(dim)[list(permutations(range(dim)))] / 2
    paths = boxes[:, None, None] + np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    corners = -np.diff(paths.reshape(-1, dim + 1, dim), axis=2, append=0)
    corners = corners[(corners >= 0).all(axis=(1, 2))]
    return corners[:, 0], (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)


@cache
def bernstein_matrix(element: ReferenceElement) -> np.ndarray:
    """From the values of a polynomial at the element's nodes to its Bernstein coefficients.

    The Bernstein polynomials are positive and sum to 1. So every value of the polynomial on the
    element is a weighted mean of these coefficients.
    """
    degree, X = element.degree, element.basix_element.points[:, None]
    powers = np.array(list(product(range(degree + 1), repeat=element.dim)))
    if element.is_simplex:
        powers = powers[powers.sum(axis=1) <= degree]
        monomials = (X**powers).prod(axis=2) * (1 - X.sum(axis=2)) ** (degree - powers.sum(axis=1))
    else:
        monomials = (X**powers * (1 - X) ** (degree - powers)).prod(axis=2)
    coefficients = np.linalg.inv(monomials)
    return coefficients / coefficients.sum(axis=1, keepdims=True)  # those of 1 are all 1
