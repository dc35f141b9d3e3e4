"""The cells that a rank owns: their nodes and their geometry.

A *cell field* is an array (components, nodes of a cell, owned cells). It holds a displacement
that may be discontinuous, or the forces of each cell, and is what the parts of the package pass
to each other. A *node field* is (components, nodes), over the owned and ghost nodes of V.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import basix.ufl
import numpy as np
from dolfinx import fem

from .. import _tolerances as tolerances
from .._tools import compatibility
from .._tools.batched import chunks, cofactors, sum_by, tabulated, transposed
from .._tools.errors import refuse_if
from .._tools.parallel import Sharing
from .element import ReferenceElement, reference_element

EPSILON = np.finfo(float).eps

type Selection = slice | np.ndarray


@dataclass(frozen=True)
class Metric:
    """The map from Y to x at some points. The batch is (q, cells), with q = 1 on affine cells."""

    jacobian: np.ndarray  # (dim, dim, *batch)
    inverse: np.ndarray  # (dim, dim, *batch)
    determinant: np.ndarray  # batch, signed

    @staticmethod
    def of(jacobian: np.ndarray) -> "Metric":
        cofactor, determinant = cofactors(jacobian)
        with np.errstate(all="ignore"):
            return Metric(jacobian, transposed(cofactor / determinant), determinant)

    @property
    def volume(self) -> np.ndarray:
        return np.abs(self.determinant)


class Cells:
    """The owned cells of V's mesh, in DOLFINx's order."""

    def __init__(self, V: fem.FunctionSpace):
        """Collective."""
        self.V, self.mesh, self.comm = V, V.mesh, V.mesh.comm
        element, cmap = V.element.basix_element, self.mesh.ufl_domain().ufl_coordinate_element()
        self.element = reference_element(
            element.cell_type, element.degree, element.lagrange_variant
        )
        self.geometry: ReferenceElement = reference_element(
            element.cell_type, cmap.degree, cmap.lagrange_variant
        )
        self.dim: int = self.element.dim
        self.components: int = V.dofmap.bs
        self.count: int = self.mesh.topology.index_map(self.dim).size_local

        index_map = V.dofmap.index_map
        self.nodes = np.array(V.dofmap.list[: self.count].T, order="C")  # (nodes of a cell, cells)
        self.node_count: int = index_map.size_local + index_map.num_ghosts
        self.node_sharing = Sharing(self.comm, index_map, np.arange(self.node_count))

        # All coordinates are taken from a corner of the mesh, which may be far from the origin.
        x = self.mesh.geometry.x[:, : self.dim]
        self._corner = np.min(self.comm.allgather([own.min(initial=np.inf) for own in x.T]), axis=0)
        self._x = self._shifted_geometry()
        self._x_nodes = np.array(
            compatibility.geometry_dofmap(self.mesh)[: self.count].T, order="C"
        )
        self.points = np.zeros((self.dim, self.node_count))  # of V's nodes
        jacobian, inverse = np.empty((2, self.dim, self.dim, 1, self.count))
        self._frames = Metric(jacobian, inverse, np.empty((1, self.count)))
        self.distortion = self._measure()  # from affine cells, relative to their size
        self._check()

    @property
    def affine(self) -> bool:
        """Whether the Jacobian is constant in each cell, to the rounding of the coordinates."""
        return self.distortion == 0

    @cached_property
    def broken(self) -> fem.FunctionSpace:
        """V without its continuity. Collective."""
        element, values = self.element, self.V.value_shape or None
        broken = basix.ufl.element(
            "P", element.cell, element.degree, element.variant, discontinuous=True, shape=values
        )
        return compatibility.shared_space(self.mesh, broken)

    def have_moved(self) -> bool:
        """Whether the user has changed the mesh's coordinates since. Collective."""
        return not all(self.comm.allgather(np.array_equal(self._shifted_geometry(), self._x)))

    def coordinates(self, cells: Selection) -> np.ndarray:
        """The nodes of the geometry: (dim, nodes, cells)."""
        return self._x.take(self._x_nodes[:, cells], axis=1)

    def frame(self, cells: Selection) -> Metric:
        """The metric at the centre."""
        frames = self._frames
        return Metric(
            frames.jacobian[..., cells], frames.inverse[..., cells], frames.determinant[:, cells]
        )

    def metric(self, points: np.ndarray) -> Callable[[Selection], Metric]:
        """A function that gives the metric at these reference points."""
        if self.affine:
            return self.frame
        table = self.geometry.gradients(points)
        return lambda cells: Metric.of(tabulated(table, self.coordinates(cells)))

    def restrict(self, field: np.ndarray) -> np.ndarray:
        """The cell field of a node field."""
        return field.take(self.nodes, axis=-1)

    def assemble(self, field: np.ndarray) -> np.ndarray:
        """The node field that sums a cell field over all ranks. Collective."""
        return self.node_sharing.sum(sum_by(self.nodes, field, self.node_count))

    def read(self, u: fem.Function) -> np.ndarray:
        """The node field of a Function, whose ghost values are not trusted. Collective."""
        field = np.array(u.x.array.reshape(-1, self.components).T, order="C")
        field[:, self.V.dofmap.index_map.size_local :] = 0
        return self.node_sharing.sum(field)

    def function(self, field: np.ndarray, name: str) -> fem.Function:
        """The Function in V of a continuous cell field. Collective."""
        values = np.zeros((self.components, self.node_count))
        for row, own in zip(values, field, strict=True):
            row[self.nodes] = own
        u = compatibility.new_function(self.V, name)
        u.x.array[:] = values.T.ravel()
        u.x.scatter_forward()
        return u

    def broken_function(self, field: np.ndarray, name: str) -> fem.Function:
        """The discontinuous Function of any cell field. Collective."""
        u = compatibility.new_function(self.broken, name)
        u.x.array.reshape(-1, self.components)[self.broken.dofmap.list[: self.count]] = field.T
        u.x.scatter_forward()
        return u

    def _shifted_geometry(self) -> np.ndarray:
        return np.subtract(self.mesh.geometry.x[:, : self.dim].T, self._corner[:, None], order="C")

    def _measure(self) -> float:
        """Fill in the points and Jacobians, and return the distortion. Collective."""
        geometry, distortion = self.geometry, 0.0
        centre = geometry.vertices.mean(axis=0, keepdims=True)
        gradients, values = (
            geometry.gradients(centre),
            geometry.values(self.element.basix_element.points),
        )
        steps = (
            geometry.basix_element.points - geometry.basix_element.points[0]
        ) @ geometry.frame.T
        for cells in chunks(self.count, self.dim * geometry.size):
            x = self.coordinates(cells)
            edges = x - x[:, :1]
            self.points[:, self.nodes[:, cells]] = values @ x
            frame, stored = Metric.of(tabulated(gradients, edges)), self.frame(cells)
            stored.jacobian[:], stored.inverse[:] = frame.jacobian, frame.inverse
            stored.determinant[:] = frame.determinant
            if geometry.total_degree > 1:
                gap = np.abs(edges - steps @ frame.jacobian[:, :, 0]).max(axis=(0, 1))
                gap[
                    gap
                    <= tolerances.COORDINATE_ROUNDING
                    * EPSILON
                    * (x.max(axis=(0, 1)) + np.abs(self._corner).max())
                ] = 0
                with np.errstate(all="ignore"):
                    thinness = np.abs(frame.inverse).max(axis=(0, 1, 2))
                    distortion = max(distortion, np.nan_to_num(gap * thinness).max())
        return max(self.comm.allgather(float(distortion)))

    def _check(self) -> None:
        """Collective."""
        metric = self.metric(np.vstack([self.element.near_vertices(), self.element.rule(4)[0]]))
        sound = True
        for cells in chunks(self.count, self.dim**2 * (1 if self.affine else 40)):
            local = metric(cells)
            size = np.abs(local.jacobian).max(axis=(0, 1)) ** self.dim
            signed = local.determinant * np.sign(local.determinant[0])
            sound &= bool((signed > tolerances.FLAT_CELL * size).all())
        refuse_if(
            self.comm,
            not sound,
            "The mesh has degenerate cells: flat, folded over, or with NaN or infinite "
            "coordinates. Repair the mesh.",
        )
