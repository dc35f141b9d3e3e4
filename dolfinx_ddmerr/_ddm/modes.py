"""The rigid motions of each subdomain: its kernel, and its part in the coarse space."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse

from .._model.motions import Groups, null_space, pivots
from .._model.structure import Structure
from .._parallel import offset
from .local import Subdomains

_FIRMLY_HELD = 0.15  # the least share of the interface's stiffness, in any motion, on supports


@dataclass(frozen=True)
class Modes:
    """R: the coarse modes of this rank's subdomains."""

    R: sparse.csr_array  # (torn dofs, modes)
    trace: sparse.csr_array  # (interface, modes)
    floating: np.ndarray  # (modes,): which are in the kernel of K
    springs: np.ndarray  # (modes,): the diagonal matrix R^T K R
    kept: np.ndarray  # (interface,): the supports that the Neumann problems hold themselves
    held: np.ndarray  # the torn dofs that make the Neumann problems regular
    first: int  # the global number of our first mode
    total: int

    @property
    def count(self) -> int:
        return len(self.floating)

    def global_trace(self) -> sparse.csr_array:
        """`trace`, with global column numbers."""
        entries = self.trace.data, self.trace.indices + self.first, self.trace.indptr
        return sparse.csr_array(entries, (self.trace.shape[0], self.total))


def find_modes(structure: Structure, subdomains: Subdomains, method: str) -> Modes:
    """Collective.

    A subdomain that a few supported nodes hold is nearly floating, and would stall the iterations
    if it were left out of the coarse space. In BDD it brings all its rigid motions. In FETI it is
    set afloat, and multipliers impose its supports, as they do everywhere in Total FETI.
    """
    tearing, interface, cells = subdomains.tearing, subdomains.interface, structure.cells
    count, size, m = tearing.partition.count, structure.kinematics.motions, cells.components
    groups = Groups(cells, structure.kinematics, tearing.partition.labels, count, MPI.COMM_SELF)
    springs = groups.gram(structure.spring_forces) if structure.has_springs else None
    labels = np.arange(count).repeat(np.diff(tearing.starts))
    rigid = groups.motions(cells.points.take(tearing.parent, axis=1), labels).T.reshape(-1, size)
    kept = interface.supported & (method != "tfeti")

    bases, floating, energies = np.zeros((count, size, size)), [], []
    used, pins = np.zeros((count, size), bool), [np.zeros(0, int)]
    for s in range(count):
        own = slice(interface.starts[s], interface.starts[s + 1])
        trace, weights = rigid[interface.dofs[own]], np.sqrt(interface.stiffness[own])[:, None]
        weak = kept[own].any() and _is_weakly_held(weights * trace, kept[own])
        kept[own] &= not (weak and method == "feti")
        free, stopped = null_space(trace[kept[own]].T @ trace[kept[own]])
        energy = np.zeros((size, size)) if springs is None else springs[s]
        kernel, sprung = (free @ x for x in null_space(free.T @ energy @ free, energy.max()))
        pins.append(interface.dofs[own][pivots((weights * trace @ kernel).T)])
        basis = np.hstack([kernel, sprung, stopped] if weak else [kernel, sprung])
        bases[s, :, : basis.shape[1]], used[s, : basis.shape[1]] = basis, True
        floating.append(np.arange(basis.shape[1]) < kernel.shape[1])
        energies.append(np.einsum("ik,ij,jk->k", basis, energy, basis) * ~floating[-1])
        dofs = slice(m * tearing.starts[s], m * tearing.starts[s + 1])
        rigid[dofs] = rigid[dofs] @ bases[s]

    entries = rigid[:, None], labels.repeat(m), np.arange(len(rigid) + 1)
    R = sparse.bsr_array(entries, (len(rigid), count * size), blocksize=(1, size)).tocsr()
    R = R if used.all() else R[:, used.ravel()]
    return Modes(
        R,
        R[interface.dofs],
        np.concatenate([np.zeros(0, bool), *floating]),
        np.concatenate([np.zeros(0), *energies]),
        kept,
        np.concatenate([interface.dofs[kept], *pins]),
        offset(cells.comm, R.shape[1]),
        cells.comm.allreduce(R.shape[1]),
    )


def _is_weakly_held(trace: np.ndarray, supported: np.ndarray) -> bool:
    """Whether some rigid motion hardly moves the supports, beside the rest of the interface."""
    on_supports = linalg.orth(trace)[supported]
    return np.linalg.eigvalsh(on_supports.T @ on_supports)[0] < _FIRMLY_HELD
