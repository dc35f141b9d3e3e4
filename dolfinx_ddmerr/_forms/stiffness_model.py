"""What `a` and the constrained dofs say: the left-hand side of the problem."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from .. import _tolerances as tolerances
from .._mesh.cells import Cells
from .._mesh.discretization import Discretization
from .._tools.batched import apply, chunks, tabulated, transposed
from .._tools.errors import UnsupportedProblemError, refuse_if
from . import forms
from .coefficient import Coefficient, Piece
from .distributed_load import check_spring, spring_degree, spring_forces
from .law import Law
from .motions import FreeMotions
from .supports import find_supports

_SMOOTH = 4  # the degree to integrate a smooth law at, where any close value will do


class StiffnessModel:
    """a(u, v) = int grad v : H : grad u dx + int c u.v dx + int k u.v ds, and the supports."""

    def __init__(self, discretization: Discretization, a: ufl.Form, bcs: Sequence[fem.DirichletBC]):
        """`a` is checked and frozen. Collective."""
        self.discretization, self.cells, self.facets, self.form = (
            discretization,
            discretization.cells,
            discretization.facets,
            a,
        )
        cells, m = discretization.cells, discretization.cells.components
        pieces = forms.pieces(a, 2, discretization.interior, discretization.boundary)
        stiff = pieces.pop(("cell", (1, 1)), [])
        H = Coefficient("material law", discretization.interior, (m * cells.dim,) * 2, stiff)
        self.c = Coefficient(
            "reaction term", discretization.interior, (m, m), pieces.pop(("cell", (0, 0)), [])
        )
        self.k = Coefficient(
            "Robin term",
            discretization.boundary,
            (m, m),
            pieces.pop(("exterior_facet", (0, 0)), []),
        )
        _refuse_other_terms(discretization, pieces)
        _check_cover(cells, stiff)
        for coefficient in (H, self.c, self.k):
            coefficient.check_finite()
        self.law = Law(cells, H)
        self.kinematics = self.law.kinematics
        check_spring(self.c)
        check_spring(self.k)
        self.caveats = self._check_geometry()
        self.supports = find_supports(cells, discretization.facets, discretization.boundary, bcs)
        self.free_motions = FreeMotions(
            cells,
            discretization.facets,
            self.kinematics,
            self.supports.fixed,
            self.spring_forces if self.has_springs else None,
        )
        self.fixed = self.supports.fixed | self.free_motions.pins  # what the solvers hold

    @property
    def has_springs(self) -> bool:
        return bool(self.c or self.k)

    def spring_forces(self, u: np.ndarray) -> np.ndarray:
        """The c and k terms of a(u, .), from cell field to cell field. Collective."""
        return spring_forces(self.c, u) + spring_forces(self.k, u)

    def spring_energy(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The c and k terms of a(u, v) on each cell. Collective."""
        if not self.has_springs:
            return np.zeros(self.cells.count)
        return (self.spring_forces(u) * v).sum(axis=(0, 1))

    @property
    def stress_degree(self) -> int:
        """The total degree of the stress of a finite element field, or one that comes close."""
        H, cells = self.law.H, self.cells
        degree = cells.element.total_degree - 1 + (H.degree if H.is_polynomial else _SMOOTH)
        return degree + (0 if cells.affine else _SMOOTH)

    @property
    def is_polynomial(self) -> bool:
        """Whether the H term can be integrated exactly."""
        return self.law.H.is_polynomial and self.cells.affine

    @property
    def quadrature_degree(self) -> int:
        """Of the rule for `a`. On a box, a rule has its degree in each direction. Collective."""
        element = self.cells.element
        gradient = element.degree - element.is_simplex
        degree = self.stress_degree - (element.total_degree - 1) + 2 * gradient
        return max([degree, *(spring_degree(spring) for spring in (self.c, self.k) if spring)])

    def energy(self, u: np.ndarray) -> np.ndarray:
        """a(u, u) on each cell, for a cell field. Collective."""
        return np.maximum(self._product(u, u, self.quadrature_degree), 0)

    def product(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """a(u, v) on each cell, even if the law takes a fine rule to get it right. Collective."""
        H = self.law.H
        extra = 0 if H.is_polynomial else 2 * H.degree
        return self._product(u, v, self.quadrature_degree + extra)

    def _product(self, u: np.ndarray, v: np.ndarray, degree: int) -> np.ndarray:
        points, weights = self.cells.element.rule(degree)
        sample, result = self.law.at(points), self.spring_energy(u, v)
        for cells in chunks(self.cells.count, len(u) * self.cells.dim * len(points)):
            material = sample(cells)
            gradient = material.gradient(u[..., cells])
            other = gradient if v is u else material.gradient(v[..., cells])
            result[cells] += material.integrate(apply(material.H, gradient) * other, weights)
        return result

    @cached_property
    def modulus(self) -> np.ndarray:
        """(cells,): the mean eigenvalue of H at the centre. Collective."""
        sample = self.law.H.at(self.cells.element.vertices.mean(axis=0, keepdims=True))
        modulus, size = np.empty(self.cells.count), self.law.H.shape[0]
        for cells in chunks(self.cells.count, size):
            modulus[cells] = np.einsum("iiqc->c", sample(cells)) / size
        return modulus

    @cached_property
    def side_stiffness(self) -> np.ndarray:
        """(facets of a cell, cells): about the force that moves a side by 1. Collective."""
        element, modulus = self.cells.element, self.modulus
        stiffness = np.empty(self.facets.of_cell.shape)
        for cells in chunks(self.cells.count, element.facet_normals.size):
            frame = self.cells.frame(cells)
            normals = tabulated(element.facet_normals, transposed(frame.inverse)[:, :, 0])
            stiffness[:, cells] = (normals**2).sum(axis=0) * (modulus[cells] * frame.volume)
        return stiffness

    @cached_property
    def cell_stiffness(self) -> np.ndarray:
        """(cells,): likewise for a node of a cell, to compare forces with displacements."""
        return self.side_stiffness.max(axis=0)

    @cached_property
    def node_stiffness(self) -> np.ndarray:
        """(nodes,): its sum over the cells. Collective."""
        return self.cells.assemble(np.broadcast_to(self.cell_stiffness, self.cells.nodes.shape))

    def _check_geometry(self) -> tuple[str, ...]:
        cells = self.cells
        if cells.distortion <= tolerances.NEARLY_AFFINE:
            return ()
        if self.kinematics.elastic and cells.geometry.degree > cells.element.degree:
            raise UnsupportedProblemError(
                "The cells are curved to a higher degree than the displacement's, so they cannot "
                f"rotate without straining. Use a space of degree {cells.geometry.degree}."
            )
        return (
            "Some cells are curved, or are quadrilaterals or hexahedra other than parallelograms "
            "and parallelepipeds, and the proof needs affine cells. Mesh with straight-sided "
            "triangles or tetrahedra for a guarantee.",
        )


def _refuse_other_terms(
    discretization: Discretization, pieces: dict[forms.Kind, list[Piece]]
) -> None:
    """Collective."""
    cells = discretization.cells
    for (integral_type, orders), some in pieces.items():
        region = discretization.interior if integral_type == "cell" else discretization.boundary
        size = cells.components**2 * cells.dim ** sum(orders)
        term = Coefficient("bilinear form", region, (size,), some)
        if term.scan(term.probes, lambda values: not values.any()):
            continue
        raise UnsupportedProblemError(
            "`a` multiplies a gradient by a value, as an unsymmetric advection term or an "
            "axisymmetric model does. Only gradient-gradient and value-value terms are supported."
            if integral_type == "cell"
            else "`a` has gradients on the boundary, as Nitsche's method does. Impose supports "
            "with fem.dirichletbc, or with a spring k u.v ds."
        )


def _check_cover(cells: Cells, pieces: list[Piece]) -> None:
    """Collective."""
    covered = np.zeros(cells.count, bool)
    for piece in pieces:
        covered |= True if piece.counts is None else piece.counts > 0
    refuse_if(
        cells.comm,
        not covered.all(),
        "Some cells have no stiffness: no integral of `a` with gradients covers them. Check the "
        "tags in dx(...), or take those cells out of the mesh.",
    )
