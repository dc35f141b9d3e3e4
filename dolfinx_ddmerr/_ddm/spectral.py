"""The deformations that cost a subdomain next to nothing, for the coarse space.

A stiff ply or grain moves almost freely in a soft subdomain, and a thin one bends almost freely.
Such a deformation has little energy, yet closing the jump that it leaves takes much, and each one
costs iterations. They are the eigenvectors with small eigenvalues of

    S v = eigenvalue * M v,

where S is the subdomain's Schur complement, and v^T M v is the energy of the jump of v in the
diagonal of K. The problem needs nothing from the neighbours but that diagonal. It is a GenEO coarse
space with a lumped right-hand side (theory, section 2).
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from .neumann import NeumannSolver
from .stiffness import SubdomainStiffness

_THRESHOLD = 0.1  # the eigenvalue below which a mode is taken
_TRIALS = 32  # loads for each subdomain, and so the most modes that it can bring
_TOGETHER = 8  # loads that share one pass over the factors
_RESOLVED = 1e-14  # a compliance below this share of a subdomain's largest is rounding


@dataclass(frozen=True)
class SpectralModes:
    """This rank's eigenvectors."""

    trace: sparse.csr_array  # (interface, modes)
    energy: np.ndarray  # (modes,): the diagonal matrix trace^T S trace

    @staticmethod
    def none(stiffness: SubdomainStiffness) -> "SpectralModes":
        """The empty set, with which the methods are the paper's."""
        return SpectralModes(sparse.csr_array((len(stiffness.interface.dofs), 0)), np.zeros(0))


def find_spectral_modes(stiffness: SubdomainStiffness, neumann: NeumannSolver) -> SpectralModes:
    """Two steps of inverse iteration from random loads, in all subdomains at once.

    Vectors are scaled by the root of M, in which the Neumann solve is a symmetric compliance whose
    largest eigenvalues we want. They are kept orthogonal to the rigid motions.
    """
    interface, rigid = stiffness.interface, neumann.modes
    root = np.sqrt(interface.stiffness * np.maximum(1 - interface.weights, _RESOLVED))[:, None]
    subdomains = [slice(first, end) for first, end in pairwise(interface.starts)]
    rigid_bases = [_orthonormal(root[own] * _dense_block(rigid.trace[own])) for own in subdomains]

    def without_rigid(vectors: np.ndarray) -> np.ndarray:
        for own, basis in zip(subdomains, rigid_bases, strict=True):
            for _ in range(2):  # once would leave the rounding of a large rigid part
                vectors[own] -= basis @ (basis.T @ vectors[own])
        return vectors

    def compliance(loads: np.ndarray) -> np.ndarray:
        result = np.empty(loads.shape)
        for first in range(0, _TRIALS, _TOGETHER):
            some = slice(first, first + _TOGETHER)
            u = neumann.solve(stiffness.spread(root * loads[:, some]))
            result[:, some] = root * u[interface.dofs]
        return without_rigid(result)

    loads = compliance(without_rigid(np.random.default_rng(0).normal(size=(len(root), _TRIALS))))
    for own in subdomains:
        basis = _orthonormal(loads[own])
        loads[own] = np.pad(basis, ((0, 0), (0, _TRIALS - basis.shape[1])))
    displacements = compliance(without_rigid(loads))

    blocks, energies = [sparse.csr_array((0, 0))], [np.zeros(0)]
    for own in subdomains:
        compliances, combinations = np.linalg.eigh(loads[own].T @ displacements[own])
        is_soft = compliances > 1 / _THRESHOLD
        modes = displacements[own] @ (combinations[:, is_soft] / compliances[is_soft])
        blocks.append(sparse.csr_array(modes / root[own] * ~rigid.kept[own, None]))
        energies.append(1 / compliances[is_soft])
    return SpectralModes(sparse.block_diag(blocks, "csr"), np.concatenate(energies))


def _dense_block(rows: sparse.csr_array) -> np.ndarray:
    """The columns in which these rows have entries."""
    return rows[:, np.unique(rows.indices)].toarray()


def _orthonormal(vectors: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the columns, without those that only rounding tells apart."""
    return linalg.orth(vectors, _RESOLVED) if vectors.size else vectors[:, :0]
