"""How far each cell is from flat or folded, and how that changes as its nodes move."""

import basix
import numpy as np

from .._tools.batched import chunks, cofactors, tabulated


class Quality:
    """The volume of a cell over that of the regular simplex with edges as long, in the mean.

    It is 1 for a regular cell, 0 for a flat one, and negative for a folded one. On a curved cell
    the Jacobian determinant is a polynomial. Its least Bernstein coefficient takes the place of the
    volume, so that a positive quality proves that the cell is nowhere folded.

    Coordinates `x` are (dim, nodes of a cell, cells). DOLFINx does not orient its cells, so the
    methods also take the `orientation` that each cell has when it is not folded.
    """

    def __init__(self, element: basix.finite_element.FiniteElement):
        cell, self._dim = element.cell_type, element.points.shape[1]
        degree = self._dim * (element.degree - 1)  # of the determinant
        points = basix.create_lattice(cell, degree, basix.LatticeType.equispaced, True)
        bernstein = basix.tabulate_polynomials(basix.PolynomialType.bernstein, cell, degree, points)
        self._to_bernstein = np.linalg.inv(bernstein.T)
        # Derivatives are taken on the regular simplex, whose unit edges are the rows of this.
        regular = np.linalg.cholesky((np.eye(self._dim) + 1) / 2)
        to_regular = np.linalg.inv(regular)
        derivatives = element.tabulate(1, points)[1:, :, :, 0]
        self._derivatives = np.tensordot(to_regular, derivatives, 1)  # (dim, points, nodes)
        self._vertex_gradients = (to_regular @ np.c_[-np.ones(self._dim), np.eye(self._dim)]).T

    def orientation(self, x: np.ndarray) -> np.ndarray:
        """The sign of the Jacobian determinant of cells that are not folded."""
        return np.sign(self._coefficients(x).sum(axis=0))

    def of(self, x: np.ndarray, orientation: np.ndarray) -> np.ndarray:
        """The quality of each cell."""
        return (self._coefficients(x) * orientation).min(axis=0)

    def size(self, x: np.ndarray) -> np.ndarray:
        """The root mean square of the distances between each cell's vertices."""
        corners = x[:, : self._dim + 1]
        return np.sqrt(2 * (self._dim + 1) / self._dim * corners.var(axis=1).sum(axis=0))

    def normals(self, x: np.ndarray) -> np.ndarray:
        """The facets' unit normals (facets, dim, cells), where each cell is flattest."""
        cofactor, determinant = cofactors(self._jacobian(x))
        flattest = cofactor[:, :, np.abs(determinant).argmin(axis=0), np.arange(x.shape[-1])]
        normals = np.einsum("fj,ijc->fic", self._vertex_gradients, flattest)
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def penalty(
        self, x: np.ndarray, size: np.ndarray, determinant: np.ndarray, softness: float
    ) -> tuple[float, np.ndarray]:
        """A sum that is least when the cells are in good shape, and its gradient in `x`.

        Each cell adds (s^dim + 1) / v, where s is its size and v its volume, as shares of what they
        should be. The first term is one over its quality, and the second keeps it from shrinking.
        To be finite on folded cells, v is replaced by (v + sqrt(v^2 + softness^2)) / 2.

        Args:
            x: The coordinates.
            size: The size that each cell should have.
            determinant: The Jacobian determinant that it should have, with its orientation.
            softness: The smaller it is, the more a folded cell costs.
        """
        jacobian = self._jacobian(x)
        cofactor, determinants = cofactors(jacobian)
        length_squared = self._length_squared(jacobian)
        stretch = (length_squared / size**2) ** (self._dim / 2)
        volume = self._to_bernstein @ determinants / determinant
        root = np.hypot(volume, softness)
        terms = (stretch + 1) * 2 * (root - volume) / softness**2 / len(volume)

        # The chain rule, back to the Jacobian and from there to the nodes.
        by_determinants = self._to_bernstein.T @ (-terms / root) / determinant
        by_length = terms.mean(axis=0) * stretch / (stretch + 1) / length_squared
        by_jacobian = by_determinants * cofactor + by_length * jacobian
        by_nodes = np.tensordot(self._derivatives, by_jacobian, axes=((0, 1), (1, 2)))
        return terms.sum(), by_nodes.swapaxes(0, 1)

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        """(dim, dim, points, cells)."""
        return tabulated(self._derivatives, x - x[:, :1])

    def _length_squared(self, jacobian: np.ndarray) -> np.ndarray:
        return (jacobian**2).sum(axis=(0, 1)).mean(axis=0) / self._dim

    def _coefficients(self, x: np.ndarray) -> np.ndarray:
        """(points, cells): the determinant's Bernstein coefficients, free of the cell's size."""
        result = np.empty((len(self._to_bernstein), x.shape[-1]))
        for cells in chunks(x.shape[-1], self._dim**2 * len(result)):
            jacobian = self._jacobian(x[..., cells])
            volume = self._length_squared(jacobian) ** (self._dim / 2)
            result[:, cells] = self._to_bernstein @ cofactors(jacobian)[1] / volume
        return result
