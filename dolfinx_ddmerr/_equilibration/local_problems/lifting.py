"""The local problem, solved once and for all on the reference cell.

The stress is a symmetric polynomial on each piece of the barycentric split (Johnson and Mercier's
element, for degree 1). It meets any balanced tractions and load exactly, and depends linearly on:

- the *tractions*, as moments against the nodes of each facet: (components, facets * nodes);
- the amplitudes of the *bubbles*, stresses that need neither tractions nor load;
- the *load*, in `ReferenceElement.polynomials`: (components, polynomials);
- a *guess* in `ReferenceElement.polynomials`, which is corrected as little as may be:
  (components * dim, polynomials).
"""

from collections import defaultdict
from functools import cache, cached_property
from math import comb

import numpy as np
from scipy import linalg, sparse

from ..._forms.kinematics import Kinematics
from ..._mesh.element import ReferenceElement, Rule, outward_normals
from .split import Split, barycentric_split, simplex


def traction_degree(element: ReferenceElement) -> int:
    """The least degree of a stress that can meet the tractions, and be better than the field's."""
    return (
        element.degree
        if element.is_simplex
        else max(element.facet.total_degree, element.degree + 1)
    )


def facet_mass(element: ReferenceElement) -> np.ndarray:
    """The mass matrix of the facet's element."""
    points, weights = element.facet.rule(2 * element.degree)
    basis = element.facet.values(points)
    return basis.T * weights @ basis


class Lifting:
    """The linear map from the data of a cell to its stress."""

    def __init__(
        self, element: ReferenceElement, kinematics: Kinematics, load_degree: int, guess_degree: int
    ):
        self.element, self.kinematics = element, kinematics
        self.load_degree, self.guess_degree = load_degree, guess_degree
        self.degree = max(traction_degree(element), load_degree + 1)
        self._space = space = _stress_space(element, kinematics, self.degree)
        self.bubbles = _bubbles(element, kinematics)[-1].shape[-1]

        per_component = np.eye(kinematics.components)
        data = [np.kron(per_component, x) for x in (space.tractions, space.loads(load_degree))]
        tractions, loads = (space.lift(x) for x in data)
        bubbles = space.embed(*_bubbles(element, kinematics))
        parts = [tractions, bubbles, loads, space.corrected(guess_degree)]
        self._matrix = np.concatenate(parts, axis=-1)  # (strains, basis of the space, data)
        self.moving = tractions.shape[-1] + self.bubbles  # the data that sharpening changes

    def rule(self, degree: int) -> Rule:
        return self._space.split.rule(degree)

    def tabulate(self, degree: int) -> np.ndarray:
        """The stress at the points of `rule(degree)`: (strains, q, data)."""
        return self._space.values(degree) @ self._matrix

    @cached_property
    def moves(self) -> np.ndarray:
        """The stress of balanced tractions and bubbles, in few orthonormal functions.

        (strains, functions, moving data)
        """
        space = _stress_space(self.element, self.kinematics, traction_degree(self.element))
        nodes = (
            self.element.basix_element.points[self.element.facet_nodes.ravel()]
            @ self.element.frame.T
        )
        balanced = linalg.null_space(
            self.kinematics.rigid_motions(nodes.T).reshape(self.kinematics.motions, -1)
        )
        right = np.kron(np.eye(self.kinematics.components), space.tractions) @ balanced
        tractions = space.lift(right) @ balanced.T
        stress = np.concatenate([tractions, _bubbles(self.element, self.kinematics)[-1]], axis=-1)
        return linalg.orth(np.hstack(list(stress)), rcond=1e-10).T @ stress


@cache
def lifting_for(
    element: ReferenceElement, kinematics: Kinematics, load_degree: int, guess_degree: int
) -> Lifting:
    return Lifting(element, kinematics, load_degree, guess_degree)


class _StressSpace:
    """Piecewise polynomial stresses in an orthonormal basis, and their conditions of equilibrium.

    The conditions are, for each component: the moments of the divergence on each piece, then
    those of the sum of the outward tractions on each face of a piece.
    """

    def __init__(self, element: ReferenceElement, kinematics: Kinematics, degree: int):
        self._element, self._kinematics, self._degree = element, kinematics, degree
        self._vertices, self._pieces = barycentric_split(element)
        self.split = Split.of_simplices(self._vertices[self._pieces])
        self._size = comb(degree + element.dim, degree)  # of the basis on one piece
        self._inner = np.tile(  # the basis functions that test the divergence
            np.arange(self._size) < comb(degree - 1 + element.dim, element.dim), len(self._pieces)
        )
        faces, tractions, face_moments, face_degrees = self._face_conditions()
        self.tractions = np.pad(tractions, ((int(self._inner.sum()), 0), (0, 0)))
        self._row_degrees = np.r_[self._degrees[self._inner] + 1, face_degrees]

        rows = sparse.csr_array(np.hstack([*np.hstack([self._divergence(), faces])]))
        self._of_any = sparse.kron(sparse.eye_array(kinematics.components), rows, "csr")
        self._basis = sparse.kron(kinematics.strains, sparse.eye_array(len(self._inner)), "csr")
        self._conditions = self._of_any @ self._basis

        # The rigid motions do no work with any stress: they are the conditions' only dependency.
        points, weights = self.split.rule(degree + 1)
        monomials = np.c_[np.ones(len(points)), points @ element.frame.T]
        moments = -(self.values(degree + 1).T * weights @ monomials)[self._inner]
        self._affine_moments = np.vstack([moments, face_moments])

    def values(self, degree: int) -> np.ndarray:
        """The scalar basis at the points of the split's rule of this degree: (q, basis)."""
        piece = self.split.piece
        table = piece.polynomials(self._degree, piece.rule(degree)[0])
        return np.kron(np.diag(self.split.volumes**-0.5), table)

    def polynomials(self, degree: int) -> np.ndarray:
        """The cell's polynomials in the scalar basis: (basis, polynomials)."""
        points, weights = self.split.rule(2 * self._degree)
        return self.values(2 * self._degree).T * weights @ self._element.polynomials(degree, points)

    def loads(self, degree: int) -> np.ndarray:
        """The right-hand side for each of the cell's polynomials as a load."""
        inside = -self.polynomials(degree)[self._inner]
        return np.pad(inside, ((0, len(self._row_degrees) - len(inside)), (0, 0)))

    def lift(self, right: np.ndarray) -> np.ndarray:
        """Stresses (strains, basis, columns) that meet each balanced right-hand side.

        The lowest degree does all it can, and the higher one the rest. So data that need no more
        than the lowest get the same stress whatever the degree of this space.
        """
        stress = np.zeros((self._conditions.shape[1], right.shape[1]))
        for degree in (traction_degree(self._element), self._degree, self._degree):  # and refine
            rows, columns, factor = self._least_norm[degree]
            multipliers = linalg.cho_solve(factor, (right - self._conditions @ stress)[rows])
            stress[columns] += self._conditions[rows][:, columns].T @ multipliers
        return stress.reshape(-1, len(self._inner), right.shape[1])

    def corrected(self, degree: int) -> np.ndarray:
        """Each polynomial matrix of this degree, less the lifting of its tractions and load."""
        guess = np.kron(np.eye(len(self._kinematics.strains)), self.polynomials(degree))
        lifted = self.lift(self._of_any @ guess)
        return (self._basis.T @ guess).reshape(lifted.shape) - lifted

    def embed(self, degree: int, stress: np.ndarray) -> np.ndarray:
        """Stresses from the space of a lower degree."""
        result = np.zeros((len(stress), len(self._inner), stress.shape[-1]))
        result[:, self._degrees <= degree] = stress
        return result

    @cached_property
    def _degrees(self) -> np.ndarray:
        return np.tile(_graded(self._element.dim, self._degree), len(self._pieces))

    @cached_property
    def _least_norm(self) -> dict[int, tuple]:
        """By degree: the conditions and unknowns that take part, and their normal matrix."""
        kinematics, result = self._kinematics, {}
        rigid = kinematics.rigid_motions(self._affine_moments[:, 1:].T)
        rigid[: kinematics.components] *= self._affine_moments[:, 0]
        for degree in {traction_degree(self._element), self._degree}:
            rows = np.tile(self._row_degrees <= degree, kinematics.components)
            columns = np.tile(self._degrees <= degree, kinematics.strains.shape[1])
            conditions = self._conditions[rows][:, columns]
            dependent = linalg.orth(rigid.reshape(len(rigid), -1).T[rows])
            normal = (conditions @ conditions.T).toarray()
            normal += normal.diagonal().mean() * dependent @ dependent.T
            result[degree] = rows, columns, linalg.cho_factor(normal, overwrite_a=True)
        return result

    def _divergence(self) -> np.ndarray:
        """(dim, conditions, basis): what each column of the stress contributes."""
        points, weights = self.split.piece.rule(2 * self._degree)
        values, *slopes = self.split.piece.polynomial_jets(self._degree, points)
        moments = values.T * weights @ np.array(slopes)
        blocks = np.einsum(
            "skj,kab->jsab", np.linalg.inv(self._element.frame @ self.split.edges), moments
        )
        return np.array([linalg.block_diag(*column) for column in blocks])[:, self._inner]

    def _face_conditions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The rows like `_divergence`, the right-hand side of each traction moment, the moments of
        (1, Y), and the degree of each row."""
        element, dim = self._element, self._element.dim
        points, weights = simplex(dim - 1).rule(2 * self._degree)
        test = simplex(dim - 1).polynomials(self._degree, points).T * weights
        dual = np.linalg.inv(facet_mass(element))
        faces = self._faces()
        rows = np.zeros((dim, len(faces), len(test), len(self._pieces), self._size))
        tractions = np.zeros((len(faces), len(test), *element.facet_nodes.shape))
        moments = np.empty((len(faces), len(test), 1 + dim))
        for face, (corners, sides) in enumerate(faces.items()):
            x = self._vertices[list(corners)]
            x = x[0] + points @ (x[1:] - x[0])
            moments[face] = test @ np.c_[np.ones(len(x)), x @ element.frame.T]
            for piece, normal in sides:
                values = self.split.piece.polynomials(self._degree, self.split.pull(piece, x))
                block = test @ values / np.sqrt(self.split.volumes[piece])
                rows[:, face, :, piece] = np.multiply.outer(normal, block)
            if len(sides) == 1:
                facet = np.argmax(np.isin(element.facet_vertices, corners).sum(axis=1))
                share = np.linalg.norm(sides[0][1]) / np.linalg.norm(element.facet_normals[facet])
                basis = element.values(x)[:, element.facet_nodes[facet]]
                tractions[face, :, facet] = share * test @ basis @ dual
        count = len(faces) * len(test)
        degrees = np.tile(_graded(dim - 1, self._degree), len(faces))
        return (
            rows.reshape(dim, count, -1),
            tractions.reshape(count, -1),
            moments.reshape(count, -1),
            degrees,
        )

    def _faces(self) -> dict[tuple[int, ...], list[tuple[int, np.ndarray]]]:
        """For each face of the split, by its vertices: the pieces, with their outward normals."""
        faces, local = defaultdict(list), self.split.piece.facet_vertices
        for piece, corners in enumerate(self._pieces):
            normals = outward_normals(self._vertices[corners] @ self._element.frame.T, local)
            for face, normal in zip(np.sort(corners[local]), normals, strict=True):
                faces[tuple(face)].append((piece, normal))
        return faces


_stress_space = cache(_StressSpace)


@cache
def _bubbles(element: ReferenceElement, kinematics: Kinematics) -> tuple[int, np.ndarray]:
    """The few self-stresses with which the lifting can reproduce every polynomial of its degree.

    Returns that degree, and (strains, basis, bubbles).
    """
    degree = traction_degree(element)
    corrected = _stress_space(element, kinematics, degree).corrected(degree)
    flat = corrected.reshape(-1, corrected.shape[-1])
    symmetric = flat @ np.kron(kinematics.strains, np.eye(comb(degree + element.dim, degree)))
    vectors, sizes, _ = linalg.svd(symmetric, full_matrices=False)
    bubbles = vectors[:, sizes > 1e-8]
    return degree, bubbles.reshape(*corrected.shape[:2], bubbles.shape[1])


def _graded(dim: int, degree: int) -> np.ndarray:
    """The degree of each of Basix's orthonormal polynomials on a simplex."""
    return np.repeat(np.arange(degree + 1), [comb(k + dim - 1, k) for k in range(degree + 1)])
