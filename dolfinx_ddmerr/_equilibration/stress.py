"""The recovered stress, and its distance from the stress of a displacement."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._batched import chunks
from .._model.law import Material
from .._model.shape import Rule
from .forces import Forces
from .lifting import Lifting

type StressSampler = Callable[[Material, slice], np.ndarray]  # gives (strains, q, cells)


@dataclass(frozen=True)
class LiftedStress:
    """A symmetric stress that balances the projected loads exactly."""

    forces: Forces
    lifting: Lifting
    tractions: np.ndarray
    bubbles: np.ndarray  # (bubbles, cells)

    @property
    def u(self) -> np.ndarray:
        """The cell field that it was recovered from, which gives the springs' forces."""
        return self.forces.u

    @property
    def degree(self) -> int:
        return self.lifting.degree

    @property
    def oscillation(self) -> np.ndarray:
        return self.forces.loads.oscillation

    def rule(self, degree: int) -> Rule:
        """Exact on each piece on which the stress is a polynomial."""
        return self.lifting.rule(degree)

    def at(self, degree: int) -> StressSampler:
        """The stress on the reference cell, at the points of `rule(degree)`. Collective."""
        table = self.lifting.tabulate(degree)
        matrix = table.reshape(-1, table.shape[-1])

        def sample(material: Material, cells: slice) -> np.ndarray:
            tractions, load, guess = (
                material.pull(part[:, :, None, cells]).reshape(-1, cells.stop - cells.start)
                for part in (self.tractions, self.forces.loads.polynomial, self.forces.flux)
            )
            data = np.vstack([tractions, self.bubbles[:, cells], load, guess])
            return (matrix @ data).reshape(*table.shape[:2], -1)

        return sample


def rule_degree(stresses: Sequence[LiftedStress]) -> int:
    """Of a rule that gives the distances exactly if the law is constant in each cell. Collective."""
    return 2 * max(max(stress.degree, stress.forces.loading.stress_degree) for stress in stresses)


def mismatches(
    pairs: Sequence[tuple[LiftedStress, np.ndarray]], degree: int
) -> Iterator[tuple[slice, Material, np.ndarray, list[np.ndarray]]]:
    """Chunk by chunk: the cells, their material and compliance, and for each pair of a recovered
    stress and a cell field the difference (strains, q, cells) of their stresses.

    All is on the reference cell, at the points of `rule(degree)`. Collective until the first chunk.
    """
    structure, points = pairs[0][0].forces.loading.structure, pairs[0][0].rule(degree)[0]
    basis, sample = structure.kinematics.strains, structure.law.at(points)
    recovered = {id(stress): stress.at(degree) for stress, _ in pairs}
    fluxes = [stress.forces.loading.flux(points) for stress, _ in pairs]
    width = basis.shape[1] * len(points) * (1 if structure.law.is_cellwise_constant else len(basis))
    for cells in chunks(structure.cells.count, width):
        material = sample(cells)
        values = {key: stress(material, cells) for key, stress in recovered.items()}
        differences = []
        for (stress, u), flux in zip(pairs, fluxes, strict=True):
            own = material.pull(flux(material, u, cells))
            own = (basis.T @ own.reshape(len(basis), -1)).reshape(-1, *own.shape[2:])
            differences.append(values[id(stress)] - own)
        yield cells, material, material.compliance(), differences
