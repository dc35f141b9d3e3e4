"""The torn space, in which each subdomain has its own copy of its nodes.

A *torn vector* is flat, (torn nodes * components), with one subdomain after the other. One
DOLFINx assembly on this space gives every subdomain's matrix as a diagonal block.
"""

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from .._forms import forms
from .._mesh.discretization import Discretization
from .._tools import compatibility
from .._tools.batched import group, sum_by
from .._tools.jit import kernel
from .partition import Partition


class Tearing:
    """The subdomains of this rank."""

    def __init__(self, discretization: Discretization, partition: Partition):
        """Collective."""
        self.discretization, self.cells, self.partition = (
            discretization,
            discretization.cells,
            partition,
        )
        cells = discretization.cells
        # (nodes of a cell, cells); the node of V behind each torn node; each subdomain's first
        self.nodes, self.parent, self.starts = _tear(
            *group(partition.labels, partition.count), cells.nodes, cells.node_count
        )
        self.size = len(self.parent) * cells.components
        self._space = compatibility.torn_space(cells.V, self.nodes.T, len(self.parent))

    def compile(self, form: ufl.Form) -> fem.Form:
        """The user's form, with its test and trial functions torn. Collective."""
        return self.discretization.compile(forms.on_space(form, self._space))

    def load(self, L: ufl.Form) -> np.ndarray:
        """The torn vector of a linear form. Collective."""
        load = np.zeros(self.size)
        if not L.empty():
            fem.assemble_vector(load, self.compile(L))
        return load

    def copies(self, field: np.ndarray) -> np.ndarray:
        """The torn vector of a node field."""
        return field.T.take(self.parent, axis=0).ravel()

    def assemble(self, vector: np.ndarray) -> np.ndarray:
        """The node field that sums the copies in a torn vector. Collective."""
        values = vector.reshape(-1, self.cells.components).T
        return self.cells.node_sharing.sum(sum_by(self.parent, values, self.cells.node_count))

    def columns(self, vectors: np.ndarray, used: np.ndarray) -> sparse.csr_array:
        """Torn vectors (torn dofs, k), cut into one column for each used (subdomain, k)."""
        labels = np.arange(len(used)).repeat(np.diff(self.starts) * self.cells.components)
        entries = vectors[:, None], labels, np.arange(self.size + 1)
        blocks = sparse.bsr_array(entries, (self.size, used.size), blocksize=(1, used.shape[1]))
        return blocks.tocsr() if used.all() else blocks.tocsr()[:, used.ravel()]

    def cell_field(self, vector: np.ndarray) -> np.ndarray:
        """The cell field of a torn vector."""
        return np.ascontiguousarray(vector.reshape(-1, self.cells.components).T).take(self.nodes, 1)


@kernel("i8[::1], i4[::1], i4[:,::1], i8")
def _tear(
    first_cells: np.ndarray, order: np.ndarray, nodes: np.ndarray, node_count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    torn, parent = np.empty_like(nodes), np.empty(nodes.size, np.int32)
    latest, starts = np.full(node_count, -1, np.int32), np.zeros(len(first_cells), np.int64)
    count = 0
    for subdomain in range(len(first_cells) - 1):
        for cell in order[first_cells[subdomain] : first_cells[subdomain + 1]]:
            for j in range(len(nodes)):
                node = nodes[j, cell]
                if latest[node] < starts[subdomain]:
                    latest[node], parent[count] = count, node
                    count += 1
                torn[j, cell] = latest[node]
        starts[subdomain + 1] = count
    return torn, parent[:count].copy(), starts
