"""Tells the user where in the mesh something is."""

from mpi4py import MPI

import numpy as np

from .._mesh.cells import Cells
from .._tools import compatibility


def place_of(cells: Cells, some: np.ndarray) -> str:
    """The centre of the leftmost of some cells, which at least one rank has. Collective."""
    nodes = compatibility.geometry_dofmap(cells.mesh)[some]
    centres = cells.mesh.geometry.x[nodes, : cells.dim].mean(axis=1)
    first = tuple(centres[np.lexsort(centres.T[::-1])[0]]) if len(some) else (np.inf,)
    return "(" + ", ".join(f"{x:.4g}" for x in cells.comm.allreduce(first, MPI.MIN)) + ")"
