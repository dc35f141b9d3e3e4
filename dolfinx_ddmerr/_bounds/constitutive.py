"""The error in constitutive relation, cell by cell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import _tolerances as tolerances
from .._equilibration.local_problems.stress import EnrichedStress, Pair, mismatches, rule_degree
from .._tools.batched import apply
from .._tools.parallel import total

_FINER = (2, 4, 8, 12)  # degrees to add to the rule when the integrand is not a polynomial


@dataclass(frozen=True)
class ConstitutiveErrors:
    """The errors of some pairs, and of their linear combinations."""

    stress: np.ndarray  # (pairs, pairs, cells): products of the differences in stress
    spring: np.ndarray  # (pairs, pairs, cells): likewise in the springs' forces
    oscillation: np.ndarray  # (pairs, cells)
    caveats: tuple[str, ...]

    def squares(self, *weights: float) -> np.ndarray:
        """On each cell, the squared bound for the residual of this combination of the pairs."""
        stress, spring = (
            np.maximum(np.einsum("i,j,ijc->c", weights, weights, products), 0)
            for products in (self.stress, self.spring)
        )
        return (np.sqrt(stress) + np.abs(weights) @ self.oscillation) ** 2 + spring


def constitutive_errors(pairs: Sequence[Pair]) -> ConstitutiveErrors:
    """Collective."""
    load_cases = [stress.forces.load_case for stress, _ in pairs]
    model = load_cases[0].model
    products = _products(pairs, 0)
    caveats: tuple[str, ...] = ()
    if model.cells.affine and not (
        model.law.is_cellwise_constant and all(x.s0.is_polynomial for x in load_cases)
    ):
        products, caveats = _settle(pairs, products)
    spring = np.zeros(products.shape)
    if model.has_springs:
        stretches = [stress.u - u for stress, u in pairs]
        spring[:] = [[model.spring_energy(u, v) for u in stretches] for v in stretches]
    oscillation = np.array([stress.oscillation for stress, _ in pairs])
    return ConstitutiveErrors(products, spring, oscillation, caveats)


def _products(pairs: Sequence[Pair], extra: int) -> np.ndarray:
    """Only the zones of enrichment need the finer rule that goes with it. Collective."""
    enriched = {id(stress): stress for stress, _ in pairs if isinstance(stress, EnrichedStress)}
    plain = {key: stress.plain for key, stress in enriched.items()}
    products = _integrate([(plain.get(id(stress), stress), u) for stress, u in pairs], extra, None)
    if enriched:
        zone = np.unique(np.concatenate([stress.zone for stress in enriched.values()]))
        products[..., zone] = _integrate(pairs, extra, zone)
    return products


def _integrate(pairs: Sequence[Pair], extra: int, zone: np.ndarray | None) -> np.ndarray:
    stress, degree = pairs[0][0], rule_degree([stress for stress, _ in pairs]) + extra
    weights = stress.rule(degree)[1]
    products = np.empty((len(pairs), len(pairs), stress.u.shape[-1] if zone is None else len(zone)))
    for cells, _, compliance, differences in mismatches(pairs, degree, zone):
        for i, difference in enumerate(differences):
            strain = apply(compliance, difference)
            for j, other in enumerate(differences[: i + 1]):
                products[[i, j], [j, i], cells] = weights @ np.einsum("sqc,sqc->qc", strain, other)
    return products


def _settle(pairs: Sequence[Pair], products: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Refine the rule until the integrals no longer change. Collective."""
    comm = pairs[0][0].forces.load_case.model.cells.comm
    floors = [(tolerances.FORCE_ROUNDING * stress.forces.magnitude) ** 2 for stress, _ in pairs]
    for extra in _FINER:
        coarse, products = products, _products(pairs, extra)
        change = max(
            total(comm, np.abs(products[i, i] - coarse[i, i]))
            / (total(comm, products[i, i]) + floor or 1)
            for i, floor in enumerate(floors)
        )
        if change <= tolerances.ERROR_INTEGRAL_SETTLED:
            break
    if change <= tolerances.ERROR_INTEGRAL_UNRESOLVED:
        return products, ()
    return products, (
        "The material law or the prestress varies too sharply inside the cells for quadrature, or "
        "the law vanishes at their edge. Refine the mesh there, or put the data in a DG0 Function.",
    )
