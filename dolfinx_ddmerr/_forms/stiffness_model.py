"""What `a` and the constrained dofs say: the left-hand side of the problem."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from .._mesh.cells import Cells, Selection
from .._mesh.discretization import Discretization
from .._mesh.distortion import Distortion
from .._tools.batched import apply, chunks, product, tabulated, transposed
from .._tools.errors import UnsupportedProblemError, refuse_if
from .._tools.parallel import total
from . import forms
from .affine_cells import AffineCells
from .coefficient import Coefficient, Piece
from .distributed_load import check_spring, spring_degree, spring_forces
from .law import Law
from .motions import FreeMotions
from .supports import read_supports

_SMOOTH = 4  # the degree to integrate a smooth law at, where any close value will do


class StiffnessModel:
    """a(u, v) = int grad v : H : grad u dx + int c u.v dx + int k u.v ds, and the supports."""

    def __init__(
        self,
        discretization: Discretization,
        a: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        L: ufl.Form | None = None,
    ):
        """Read the law, the springs and the supports. Collective.

        `a` is checked and frozen. `L` only helps to tell which facets are meant to be supported.
        """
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
        self.supports = read_supports(discretization, bcs, a, L)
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
        """Whether `a` has a reaction term or a Robin term."""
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
        geometry = 0 if self.cells.affine else _SMOOTH
        return self.cells.element.total_degree - 1 + self._law_degree + geometry

    @property
    def is_polynomial(self) -> bool:
        """Whether the H term can be integrated exactly."""
        return self.law.H.is_polynomial and self.cells.affine

    @property
    def quadrature_degree(self) -> int:
        """Of the rule for `a` on the whole mesh. Collective."""
        return self.rule_degree(self.cells.affine)

    def rule_degree(self, is_affine: bool) -> int:
        """Of the rule for `a` on affine cells, or on the others. Collective."""
        element, H = self.cells.element, self.law.H
        if not H.is_polynomial:  # one rule for all cells, so that DOLFINx can assemble the same
            is_affine = self.cells.affine
        gradient = element.degree - element.is_simplex  # on a box, in each direction
        degree = 2 * gradient + self._law_degree + (0 if is_affine else _SMOOTH)
        springs = [spring_degree(spring) for spring in (self.c, self.k) if spring]
        return max(degree, H.asked_degree, *springs)

    def energy(self, u: np.ndarray) -> np.ndarray:
        """a(u, u) on each cell, for a cell field. Collective."""
        return np.maximum(self._product(u, u, 0), 0)

    def product(self, u: np.ndarray, v: np.ndarray, extra: int = 0) -> np.ndarray:
        """a(u, v) on each cell, even if the law takes a fine rule to get it right. Collective.

        On curved cells no rule is exact. `extra` raises its degree there, to see by how much.
        """
        H = self.law.H
        return self._product(u, v, 0 if H.is_polynomial else 2 * H.degree, extra)

    def pull(self, forces: np.ndarray, cells: Selection) -> np.ndarray:
        """Forces (components, j, cells) in the reference cell's axes. Heat fluxes have no axes."""
        if not self.kinematics.elastic:
            return forces
        return product(self.cells.frame(cells).inverse[:, :, 0], forces)

    def push(self, forces: np.ndarray, cells: Selection) -> np.ndarray:
        """The inverse of `pull`."""
        if not self.kinematics.elastic:
            return forces
        return product(self.cells.frame(cells).jacobian[:, :, 0], forces)

    @cached_property
    def affine_cells(self) -> AffineCells | None:
        """The fast path for affine cells, if the law is constant in each cell."""
        return AffineCells(self.cells, self.law) if self.law.H.is_cellwise_constant else None

    @cached_property
    def distortion(self) -> Distortion:
        """How far each cell is from an affine one."""
        return Distortion.of(self.cells)

    @property
    def _law_degree(self) -> int:
        return self.law.H.degree if self.law.H.is_polynomial else _SMOOTH

    def _product(self, u: np.ndarray, v: np.ndarray, extra: int, if_curved: int = 0) -> np.ndarray:
        """a(u, v) on each cell, with rules that are raised by some degrees. Collective."""
        cells, result = self.cells, self.spring_energy(u, v)
        for is_affine in cells.kinds:
            if is_affine and self.affine_cells:
                for some in cells.batches(is_affine, len(u)):
                    result[some] += self.affine_cells.product(u, v, some)
                continue
            degree = self.rule_degree(is_affine) + extra + (0 if is_affine else if_curved)
            points, weights = cells.element.rule(degree)
            sample = self.law.at(points)
            for some in cells.batches(is_affine, len(u) * cells.dim * len(points)):
                material = sample(some)
                gradient = material.gradient(u[..., some])
                other = gradient if v is u else material.gradient(v[..., some])
                result[some] += material.integrate(apply(material.H, gradient) * other, weights)
        return result

    @cached_property
    def modulus(self) -> np.ndarray:
        """(cells,): the mean eigenvalue of H at the centre."""
        mean = np.einsum("iic->c", self.law.centre_values(slice(None))) / self.law.H.shape[0]
        return np.broadcast_to(mean, self.cells.count)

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
        """Refuse cells that cannot rotate, and give a caveat for singular ones. Collective."""
        cells = self.cells
        refuse_if(
            cells.comm,
            self.kinematics.elastic
            and cells.geometry.degree > cells.element.degree
            and cells.is_curved.any(),
            "The cells are curved to a higher degree than the displacement's, so they cannot "
            f"rotate without straining. Use a space of degree {cells.geometry.degree}.",
        )
        if not (count := round(total(cells.comm, cells.least_volume == 0))):
            return ()
        return (
            f"The Jacobian vanishes somewhere in {count} of the cells, as in a quarter-point or a "
            "collapsed element, and the proof needs it positive. Remesh there.",
        )


def _refuse_other_terms(
    discretization: Discretization, pieces: dict[forms.Kind, list[Piece]]
) -> None:
    """Refuse the terms that are neither a law nor a spring, unless they are zero. Collective."""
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
    """Refuse cells that have no stiffness. Collective."""
    covered = np.zeros(cells.count, bool)
    for piece in pieces:
        covered |= True if piece.counts is None else piece.counts > 0
    refuse_if(
        cells.comm,
        not covered.all(),
        "Some cells have no stiffness: no integral of `a` with gradients covers them. Check the "
        "tags in dx(...), or take those cells out of the mesh.",
    )
