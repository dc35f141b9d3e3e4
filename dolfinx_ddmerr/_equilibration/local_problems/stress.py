"""The recovered stress, and its distance from the stress of a displacement."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._forms.law import Material
from ..._mesh.cells import Selection
from ..._mesh.element import Rule
from ..._tools.batched import chunks
from ..eet.tractions import Tractions
from ..nodal_forces import NodalForces
from .lifting import Lifting

type StressSampler = Callable[[Material, Selection], np.ndarray]  # gives (strains, q, cells)
type Pair = tuple[LiftedStress, np.ndarray]  # with a cell field


@dataclass(frozen=True)
class LiftedStress:
    """A symmetric stress that balances the projected loads exactly."""

    forces: NodalForces
    lifting: Lifting
    tractions: Tractions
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

        def sample(material: Material, cells: Selection) -> np.ndarray:
            parts = self.forces.loads.polynomial[..., cells], self.forces.flux[..., cells]
            tractions, load, guess = (
                _pulled(material, x) for x in (self.tractions.on(cells), *parts)
            )
            data = np.concatenate([tractions, self.bubbles[:, cells], load, guess])
            return (matrix @ data).reshape(*table.shape[:2], -1)

        return sample


@dataclass(frozen=True)
class EnrichedStress(LiftedStress):
    """The same, plus a self-stress of a higher degree in a zone."""

    zone: np.ndarray  # its cells, in ascending order
    finer: Lifting
    more_tractions: np.ndarray  # for the cells of the zone
    more_bubbles: np.ndarray

    @property
    def plain(self) -> LiftedStress:
        """What it is outside the zone."""
        return LiftedStress(self.forces, self.lifting, self.tractions, self.bubbles)

    @property
    def degree(self) -> int:
        return max(self.lifting.degree, self.finer.degree)

    def at(self, degree: int) -> StressSampler:
        plain, table = self.plain.at(degree), self.finer.tabulate(degree)[..., : self.finer.moving]
        place = np.full(self.u.shape[-1], len(self.zone))  # one past the end: nothing
        place[self.zone] = np.arange(len(self.zone))
        tractions = np.pad(self.more_tractions, ((0, 0), (0, 0), (0, 1)))
        bubbles = np.pad(self.more_bubbles, ((0, 0), (0, 1)))

        def sample(material: Material, cells: Selection) -> np.ndarray:
            own = place[cells]
            data = np.concatenate([_pulled(material, tractions[..., own]), bubbles[:, own]])
            return plain(material, cells) + table @ data

        return sample


def rule_degree(stresses: Sequence[LiftedStress]) -> int:
    """Of a rule that gives the distances exactly if the law is constant in each cell."""
    return 2 * max(max(stress.degree, stress.forces.load_case.stress_degree) for stress in stresses)


def mismatches(
    pairs: Sequence[Pair], degree: int, zone: np.ndarray | None = None
) -> Iterator[tuple[slice, Material, np.ndarray, list[np.ndarray]]]:
    """The difference between each pair's recovered stress and that of its displacement.

    All is on the reference cell, at the points of `rule(degree)`. Collective until the first item.

    Yields:
        A slice of the zone, or of all cells. Its material, its compliance, and for each pair the
        difference (strains, q, cells).
    """
    model, points = pairs[0][0].forces.load_case.model, pairs[0][0].rule(degree)[0]
    basis, sample = model.kinematics.strains, model.law.at(points)
    recovered = {id(stress): stress for stress, _ in pairs}
    samplers = {key: stress.at(degree) for key, stress in recovered.items()}
    fluxes = [stress.forces.load_case.flux(points) for stress, _ in pairs]
    width = len(points) * (basis.shape[1] if model.law.is_cellwise_constant else basis.size)
    for some in chunks(model.cells.count if zone is None else len(zone), width // 2):
        cells = some if zone is None else zone[some]
        material = sample(cells)
        values = {key: stress(material, cells) for key, stress in samplers.items()}
        differences = []
        for (stress, u), flux in zip(pairs, fluxes, strict=True):
            own = material.pull(flux(material, u, cells))
            own = (basis.T @ own.reshape(len(basis), -1)).reshape(-1, *own.shape[2:])
            differences.append(values[id(stress)] - own)
        yield some, material, model.law.compliance(material, cells), differences


def _pulled(material: Material, forces: np.ndarray) -> np.ndarray:
    """Forces (components, j, cells) as the data of a lifting."""
    return material.pull(forces[:, :, None]).reshape(-1, forces.shape[-1])
