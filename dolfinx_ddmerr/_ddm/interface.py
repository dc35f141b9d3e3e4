"""The dofs at which subdomains meet each other or a support.

An *interface vector* has one entry for each torn copy of such a dof. Jumps and balanced reactions
are such vectors, so the matrices A and B of the paper reduce to one operation: summing the copies.
"""

import numpy as np
from scipy import sparse

from .._tools.parallel import Sharing, global_indices
from .petsc import distributed, local_rows
from .tearing import Tearing


class Interface:
    def __init__(self, tearing: Tearing, fixed: np.ndarray, diagonal: np.ndarray):
        """`fixed` is a node field, and `diagonal` the torn vector of the stiffness. Collective."""
        cells = tearing.cells
        self.comm, m, self._index_map = cells.comm, cells.components, cells.V.dofmap.index_map
        copies = cells.node_sharing.sum(np.bincount(tearing.parent, minlength=cells.node_count))
        self.dofs = np.flatnonzero(tearing.copies(fixed | (copies > 1)))  # in a torn vector
        self.starts = np.searchsorted(self.dofs, tearing.starts * m)  # of each subdomain
        self.supported = tearing.copies(fixed)[self.dofs]
        self.stiffness = diagonal[self.dofs]

        node, component = tearing.parent[self.dofs // m], self.dofs % m
        nodes, place = np.unique(node, return_inverse=True)
        self._sharing = Sharing(self.comm, self._index_map, nodes)
        self._shape, self._slots = (m, len(nodes)), component * len(nodes) + place
        self._numbers = global_indices(self._index_map)[node] * m + component
        self.weights = self.stiffness / self.sum(self.stiffness) * ~self.supported

    def sum(self, x: np.ndarray) -> np.ndarray:
        """Each copy gets the sum of all copies of its dof. Collective."""
        sums = np.bincount(self._slots, x, np.prod(self._shape)).astype(float, copy=False)
        return self._sharing.sum(sums.reshape(self._shape)).take(self._slots)

    def average(self, u: np.ndarray) -> np.ndarray:
        """The nearest continuous displacement that is zero on the supports. Collective."""
        return self.sum(self.weights * u)

    def jump(self, u: np.ndarray) -> np.ndarray:
        """Its distance from that: the paper's scaled B^T B u. Collective."""
        return u - self.average(u)

    def imbalance(self, forces: np.ndarray) -> np.ndarray:
        """The resultant on each dof, shared out by stiffness. Collective."""
        return self.weights * self.sum(forces)

    def average_columns(self, matrix: sparse.csr_array, owned_columns: int) -> sparse.csr_array:
        """`average` on each column of a matrix with global column numbers. Collective."""
        size, m = len(self.dofs), self._shape[0]
        entries = np.ones(size), self._numbers, np.arange(size + 1)
        copying = sparse.csr_array(entries, (size, self._index_map.size_global * m))
        A = distributed(self.comm, copying, self._index_map.size_local * m)
        weighted = distributed(self.comm, sparse.diags_array(self.weights) @ matrix, owned_columns)
        summed = A.transposeMatMult(weighted)
        result = A.matMult(summed)
        rows = local_rows(result)
        for temporary in (result, summed, weighted, A):
            temporary.destroy()
        return rows
