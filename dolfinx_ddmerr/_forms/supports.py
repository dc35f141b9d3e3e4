"""Turns constrained dofs into supported facets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from .._mesh.cells import Cells
from .._mesh.facets import Facets
from .._mesh.regions import Boundary
from .._tools import compatibility
from .._tools.batched import sum_by
from .._tools.errors import UnsupportedProblemError, refuse_if


@dataclass(frozen=True)
class Supports:
    """Where the field is given. A dof that is `fixed` but on no `held` side is a pin."""

    fixed: np.ndarray  # node field of bool
    held: np.ndarray  # (components, facets of a cell, cells) of bool: the traction is unknown


def check_condition(bc: Any, V: fem.FunctionSpace) -> None:
    if not isinstance(bc, fem.DirichletBC):
        raise TypeError(f"`bcs` must hold DirichletBC objects, not a {type(bc).__name__}.")
    if not compatibility.is_double(bc):
        raise UnsupportedProblemError(
            "A boundary value is complex or in single precision: give it as float64."
        )
    if not compatibility.constrains(bc, V):
        raise UnsupportedProblemError(
            "A boundary condition is on another space than the solution. If its value is a "
            "Function on a collapsed subspace, pass V.sub(i) to fem.dirichletbc as well."
        )


def boundary_values(cells: Cells, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """The node field of the given values, the later condition winning. Collective."""
    u = fem.Function(cells.V)
    for bc in bcs:
        bc.set(u.x.array)
    values = cells.read(u)
    refuse_if(
        cells.comm,
        not np.isfinite(values).all(),
        "A boundary condition has NaN or infinite values.",
    )
    return values


def find_supports(
    cells: Cells, facets: Facets, boundary: Boundary, bcs: Sequence[fem.DirichletBC]
) -> Supports:
    """A facet holds a component if all its dofs of that component are constrained. Collective.

    That can happen by accident, to a facet that spans the gap between true supports. So a facet
    that is in doubt counts only if it has a node which no sure one explains. Leaving a facet
    free is always safe: the bound then holds whether the user meant it to be held or not.
    """
    element = cells.element
    fixed = np.zeros((cells.components, cells.node_count), bool)
    nodes = boundary.restrict(cells.nodes[None])[0]
    sure = np.zeros((cells.components, boundary.count), bool)
    for bc in bcs:
        own = _constrained(cells, bc)
        fixed |= own
        sure |= own[:, nodes].all(axis=1)
    sure &= ~_cuts_a_corner(boundary, nodes, sure)
    explained = cells.node_sharing.sum(sum_by(nodes, _per_node(sure, nodes), cells.node_count)) > 0

    held = np.zeros((cells.components, *facets.of_cell.shape), bool)
    near = np.flatnonzero((fixed & ~explained).any(axis=0)[cells.nodes].any(axis=0))
    side_nodes = cells.nodes[:, near][element.facet_nodes]
    held[..., near] = fixed[:, side_nodes].all(axis=2) & ~explained[:, side_nodes].all(axis=2)
    held[:, boundary.facet_of, boundary.cell_of] |= sure
    return Supports(fixed, held)


def _constrained(cells: Cells, bc: fem.DirichletBC) -> np.ndarray:
    """The node field of one condition's dofs, as their owners see it. Collective."""
    dofs, owned = bc.dof_indices()
    marks = np.zeros((cells.node_count, cells.components), np.int8)
    marks.ravel()[dofs[:owned]] = 1
    return cells.node_sharing.sum(marks.T.copy()) > 0


def _per_node(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return np.broadcast_to(values[..., None, :], (*values.shape[:-1], *nodes.shape))


def _cuts_a_corner(boundary: Boundary, nodes: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """Which sides owe all their nodes to other faces, and none to their own. Collective."""
    cells = boundary.cells
    normal = boundary.normals(boundary.element.vertices.mean(axis=0)[None])(slice(None))[:, 0]
    normal = normal / np.linalg.norm(normal, axis=0)
    dyad = normal[:, None] * normal

    def at_nodes(sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sums of cos^2 and sin^2 of the angles to such sides, at each node of each side."""
        dyads = _per_node(sides[:, None, None] * dyad, nodes)
        sums = cells.node_sharing.sum(sum_by(nodes, dyads, cells.node_count))[..., nodes]
        along = np.einsum("mijns,ijs->mns", sums, dyad)
        return along, np.einsum("miins->mns", sums) - along

    on_other_faces = (at_nodes(covered)[1] > 0.4).all(axis=1)
    return on_other_faces & (at_nodes(covered & ~on_other_faces)[0] < 0.9).all(axis=1)
