"""Finds the cells that refinement would turn into ever flatter ones, and where to cut them.

A sliver has two facets that meet at nearly 180 degrees, and all its children are as flat as it is.
Its vertices are often on the boundary, where they cannot move. But if the edge opposite that angle
is bisected, its midpoint can move out of the sliver's plane, and both halves gain a volume.
"""

import numpy as np

from .quality import Quality
from .simplices import Simplices

_FLAT_ANGLE = np.radians(155)  # a sliver has two facets that meet at more than this,
_SLIVER_QUALITY = 0.15  # and less than this share of the quality of the cells around it
_SMOOTH_ANGLE = np.radians(120)  # facets that meet at more than this may be on one smooth surface


def slivers_and_cuts(
    cells: Simplices, walls: np.ndarray, projected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slivers that one cut can mend, and the edges to bisect, as masks. Collective.

    A cell with two facets on one smooth surface counts as a sliver: it would go flat as its
    children are projected. Cells that are as flat as their neighbours, as in a boundary layer, are
    meant to be so.

    Args:
        cells: The mesh.
        walls: As `walls_of` gives them. No edge on a wall is cut.
        projected: (facets of a cell, cells). The facets that will be moved onto a true surface.
    """
    measure, x = Quality(cells.element), cells.x[:, cells.nodes.of_cells]
    quality = measure.of(x, measure.orientation(x))
    is_poor = quality < _SLIVER_QUALITY * cells.mean_around(np.abs(quality))
    suspects = np.flatnonzero(is_poor | (projected.sum(axis=0) > 1))

    # The two facets opposite the ends of an edge make the angle opposite it. The others hold it.
    start, end = cells.edge_ends.T
    facets = np.arange(cells.dim + 1)
    holds_edge = (facets != start[:, None]) & (facets != end[:, None])  # (edges, facets)
    is_free = ~cells.edges.chosen_in_any(holds_edge @ (walls != 0))[
        cells.edges.of_cells[:, suspects]
    ]
    normals = measure.normals(x[..., suspects])
    angle = np.arccos(np.clip(-(normals[start] * normals[end]).sum(axis=1), -1, 1))
    on_surface = (projected[start] & projected[end])[:, suspects]
    is_flat = is_poor[suspects] & (angle > _FLAT_ANGLE) | on_surface & (angle > _SMOOTH_ANGLE)

    worth = angle * (is_flat & is_free)
    cuts = np.zeros(cells.edges.of_cells.shape, bool)
    cuts[worth.argmax(axis=0), suspects] = worth.any(axis=0)
    return cuts.any(axis=0), cells.edges.chosen_in_any(cuts)
