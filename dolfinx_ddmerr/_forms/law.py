"""The material: stress = H : grad u, and its picture on the reference cell.

With J the Jacobian, a stress is pulled back by sigma = J sigma_ref J^T / |det J| and a force by
t = J t_ref. This keeps symmetry, tractions and divergence. In diffusion the components are not
directions, and the J on the left is left out.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _tolerances as tolerances
from .._mesh.cells import Cells, Metric, Selection
from .._tools.batched import apply, inverse_factor, is_positive, product, tabulated, transposed
from .._tools.errors import UnsupportedProblemError
from .coefficient import Coefficient
from .kinematics import Kinematics


@dataclass(frozen=True)
class Material:
    """The law at some points of some cells. The batch is (q, cells), where 1 means constant."""

    H: np.ndarray  # (components * dim, components * dim, *batch)
    kinematics: Kinematics
    metric: Metric
    frame: Metric  # at the centre
    gradients: np.ndarray  # of the basis, as ReferenceElement.gradients gives them

    def gradient(self, u: np.ndarray) -> np.ndarray:
        """Of a cell field on these cells: (components * dim, *batch)."""
        gradient = product(tabulated(self.gradients, u - u[:, :1]), self.metric.inverse)
        return gradient.reshape(-1, *gradient.shape[2:])

    def stress(self, u: np.ndarray) -> np.ndarray:
        """(components * dim, *batch)."""
        return apply(self.H, self.gradient(u))

    def integrate(self, terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The integral over each cell of a sum of terms (terms, *batch)."""
        density = terms.sum(axis=0) * self.metric.volume
        return weights @ density if len(density) > 1 else weights.sum() * density[0]

    def flux(self, stress: np.ndarray) -> np.ndarray:
        """The force through a unit of reference area: (components, dim, *batch)."""
        stress = stress.reshape(-1, self.kinematics.dim, *stress.shape[1:])
        return product(stress, transposed(self.metric.inverse)) * self.metric.volume

    def pull(self, forces: np.ndarray) -> np.ndarray:
        """Forces (components, j, *batch) in the reference cell's axes."""
        return product(self.frame.inverse, forces) if self.kinematics.elastic else forces

    def compliance(self) -> np.ndarray:
        """(strains, strains, *batch): the energy density of a reference stress."""
        kinematics = self.kinematics
        left = (
            self.frame.jacobian
            if kinematics.elastic
            else np.eye(kinematics.components)[..., None, None]
        )
        pairs = left[:, None, :, None] * self.metric.jacobian[None, :, None, :]
        push = kinematics.in_strains(pairs.reshape(*self.H.shape[:2], *pairs.shape[4:]))
        root = product(inverse_factor(kinematics.in_strains(self.H)), push)
        return product(transposed(root), root / self.metric.volume)


class Law:
    """A symmetric positive H on every cell."""

    def __init__(self, cells: Cells, H: Coefficient):
        """Collective."""
        self._cells, self.H = cells, H
        self.kinematics = _classify(cells, H)
        strains = self.kinematics.strains.shape[1]
        self._compliance = np.empty((strains, strains, 1, cells.count))
        self._known = np.zeros(cells.count, bool)

    @property
    def is_cellwise_constant(self) -> bool:
        """Whether it is so on the reference cell."""
        return self.H.is_cellwise_constant and self._cells.affine

    def at(self, points: np.ndarray) -> Callable[[Selection], Material]:
        """A function that gives the `Material` of some cells. Collective; the function is not."""
        cells, H = self._cells, self.H.at(points)
        metric, gradients = cells.metric(points), cells.element.gradients(points)

        def sample(selection: Selection) -> Material:
            local = metric(selection)
            frame = local if cells.affine else cells.frame(selection)
            return Material(H(selection), self.kinematics, local, frame, gradients)

        return sample

    def compliance(self, material: Material, cells: Selection) -> np.ndarray:
        """That of the material of these cells, which is kept if it is constant in each."""
        if not self.is_cellwise_constant:
            return material.compliance()
        if not self._known[cells].all():
            self._compliance[..., cells], self._known[cells] = material.compliance(), True
        return self._compliance[..., cells]


def is_symmetric(A: np.ndarray) -> bool:
    return vanishes(A - transposed(A), A)


def vanishes(part: np.ndarray, whole: np.ndarray) -> bool:
    """Whether matrices are rounding errors beside others, at each point."""
    return bool(
        (
            np.abs(part).max(axis=(0, 1))
            <= tolerances.CANCELLED_ENTRY * np.abs(whole).max(axis=(0, 1))
        ).all()
    )


def _classify(cells: Cells, H: Coefficient) -> Kinematics:
    """Collective."""
    if not H.scan(H.probes, is_symmetric):
        raise UnsupportedProblemError(
            "The bilinear form is not symmetric in the gradients, so it has no energy to measure "
            "the error in. Check the material tensor and the order of the indices."
        )
    kinematics = Kinematics(cells.dim, cells.components, cells.components == cells.dim)
    basis = kinematics.strains
    skew = (np.eye(len(basis)) - basis @ basis.T)[..., None, None]
    if not H.scan(H.probes, lambda values: vanishes(product(skew, values), values)):
        kinematics = Kinematics(cells.dim, cells.components, elastic=False)
    if not H.scan(
        H.probes, lambda values: is_positive(inverse_factor(kinematics.in_strains(values)))
    ):
        raise UnsupportedProblemError(
            "The material law is not positive definite everywhere: the form is indefinite or "
            "singular. Look for a zero or negative modulus, nu >= 0.5, a Function that is not "
            "filled in every cell, or a wrong sign. A law for vectors must either ignore "
            "rotations in every cell or resist them in every cell."
        )
    return kinematics
