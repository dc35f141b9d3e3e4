"""The rigid motions of each subdomain: its kernel, and its part in the coarse space."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse

from .._forms.motions import Groups, null_space, pivots
from .._forms.stiffness_model import StiffnessModel
from .._tools.parallel import offset
from .local import SubdomainStiffness

_FIRMLY_HELD = 0.15  # the least share of the interface's stiffness, in any motion, on supports
# The energy of a rigid motion in the springs, over its energy in the diagonal of K:
_LOST = 2e-15  # below this it is lost in the rounding of K, and the subdomain floats
_SOFT = 1e-3  # below this the factorisation needs a pin for it


@dataclass(frozen=True)
class Modes:
    """R: the coarse modes of this rank's subdomains."""

    R: sparse.csr_array  # (torn dofs, modes)
    trace: sparse.csr_array  # (interface, modes)
    sprung: np.ndarray  # the indices of the modes that springs resist
    springs: np.ndarray  # (sprung modes,): the diagonal matrix R^T K R
    soft: np.ndarray  # (torn dofs, k): each subdomain's sprung modes that are pinned, and zeros
    kept: np.ndarray  # (interface,): the supports that the Neumann problems hold themselves
    held: np.ndarray  # the torn dofs that make the Neumann problems regular
    first: int  # the global number of our first mode
    total: int

    @property
    def count(self) -> int:
        return self.R.shape[1]

    def global_trace(self) -> sparse.csr_array:
        """`trace`, with global column numbers."""
        entries = self.trace.data, self.trace.indices + self.first, self.trace.indptr
        return sparse.csr_array(entries, (self.trace.shape[0], self.total))


def find_modes(model: StiffnessModel, subdomains: SubdomainStiffness, method: str) -> Modes:
    """Collective.

    A subdomain that a few supported nodes hold is nearly floating, and would stall the iterations
    if it were left out of the coarse space. In BDD it brings all its rigid motions. In FETI it is
    set afloat, and multipliers impose its supports, as they do everywhere in Total FETI.
    """
    tearing, interface, cells = subdomains.tearing, subdomains.interface, model.cells
    count, size, m = tearing.partition.count, model.kinematics.motions, cells.components
    groups = Groups(cells, model.kinematics, tearing.partition.labels, count, MPI.COMM_SELF)
    labels = np.arange(count).repeat(np.diff(tearing.starts))
    rigid = groups.motions(cells.points.take(tearing.parent, axis=1), labels).T.reshape(-1, size)
    forces = subdomains.K @ rigid if model.has_springs else None
    kept = interface.supported & (method != "tfeti")

    used, energies = np.zeros((count, size), bool), np.zeros((count, size))
    soft, pins = np.zeros((len(rigid), size * model.has_springs)), []
    for s in range(count):
        own, dofs = slice(*interface.starts[s : s + 2]), slice(*m * tearing.starts[s : s + 2])
        trace, weights = rigid[interface.dofs[own]], np.sqrt(interface.stiffness[own])[:, None]
        weak = kept[own].any() and _is_weakly_held(weights * trace, kept[own])
        kept[own] &= not (weak and method == "feti")
        free, stopped = null_space(trace[kept[own]].T @ trace[kept[own]])
        if forces is None:
            pins.append(interface.dofs[own][pivots((weights * trace @ free).T)])
        else:
            weighted = np.sqrt(subdomains.diagonal[dofs])[:, None] * rigid[dofs]
            scale = np.linalg.norm(weighted, 2) ** 2
            energy, axes = np.linalg.eigh(free.T @ rigid[dofs].T @ forces[dofs] @ free)
            free, energy = free @ axes, energy * (energy > _LOST * scale)
            pinned = energy < _SOFT * ((weighted @ free) ** 2).sum(axis=0)
            pins.append(dofs.start + pivots((weighted @ free[:, pinned]).T))
            energies[s, : len(energy)] = energy
            soft[dofs, : len(energy)] = rigid[dofs] @ free * (pinned & (energy > 0))
        basis = np.hstack([free, stopped * weak])
        used[s] = basis.any(axis=0)
        rigid[dofs] = rigid[dofs] @ basis

    R, energy = tearing.columns(rigid, used), energies[used]
    return Modes(
        R,
        R[interface.dofs],
        np.flatnonzero(energy),
        energy[energy > 0],
        soft,
        kept,
        np.concatenate([interface.dofs[kept], *pins]),
        offset(cells.comm, R.shape[1]),
        cells.comm.allreduce(R.shape[1]),
    )


def _is_weakly_held(trace: np.ndarray, supported: np.ndarray) -> bool:
    """Whether some rigid motion hardly moves the supports, beside the rest of the interface."""
    on_supports = linalg.orth(trace)[supported]
    return np.linalg.eigvalsh(on_supports.T @ on_supports)[0] < _FIRMLY_HELD
