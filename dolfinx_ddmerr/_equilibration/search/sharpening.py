"""Lowers the constitutive error over the stresses that keep every cell in balance (theory, 5).

There are three stages. Conjugate gradients move the tractions of the whole mesh. Direct solves
take over in the zones where those cannot do well. Last, the few cells that dominate the error get
a second search, one degree higher.
"""

from dataclasses import replace

import numpy as np

from ..._mesh.element import reference_element
from ..._tools.descent import MOST_STEPS, descend
from ..._tools.parallel import total
from ..eet.skeleton import Skeleton
from ..local_problems.lifting import bubble_count, traction_degree
from ..local_problems.stress import Enrichment, RecoveredStress
from .doubt import Troubles
from .energy import Energy
from .moves import Moves
from .zones import improve_zones, is_solvable_whole

# By dimension. In 2D the energy rests on plateaus between its drops, and steps are cheap. In 3D
# it falls steadily, and the steps are much of the price of a bound.
_PATIENCE = {2: 30, 3: 6}
_STEPS_BEFORE_SOLVING = 200  # about what a direct solve on the whole mesh costs
# A cell with more than 1 / _DOMINANT of the squared error is worth a higher degree.
_DOMINANT = 1000
_HIGHEST = {2: 5, 3: 3}  # by dimension, the degree of stress beyond which that costs too much
_ROUNDING = 1e-15  # an error below this share of `NodalForces.magnitude` cannot be lowered


def sharpen(stress: RecoveredStress, same_degree: bool) -> RecoveredStress:
    """Bring a stress closer to that of its displacement. Collective.

    The given one's arrays are changed in place. With `same_degree`, only the first stage is run.
    """
    cells, floor = stress.model.cells, (_ROUNDING * stress.forces.magnitude) ** 2
    energy = Energy(stress.tractions.skeleton, stress)
    squared, has_ended = total(cells.comm, energy.squares), True
    is_dominant = _DOMINANT * energy.squares > max(squared, floor)
    if squared > floor:
        may_solve = not same_degree and is_solvable_whole(stress)
        limits = _PATIENCE[cells.dim], _STEPS_BEFORE_SOLVING if may_solve else MOST_STEPS
        squared, has_ended = _minimise(energy, stress.tractions.field, stress.bubbles, *limits)
    del energy
    if same_degree or squared + total(cells.comm, stress.oscillation**2) <= floor:
        return stress
    troubles = Troubles(stress.model)
    stress = improve_zones(stress, troubles, squared, is_stalled=not has_ended)
    return _enrich(stress, is_dominant & ~troubles.is_awkward)


def _enrich(stress: RecoveredStress, chosen: np.ndarray) -> RecoveredStress:
    """Search again in the cells of a mask, with tractions one degree higher. Collective.

    At a singularity, tractions of the field's degree are little better than the field itself.
    """
    model = stress.model
    finer = reference_element(model.cells.element.cell, model.cells.element.degree + 1)
    for zone in stress.zones:
        # A curved cell's exact stress is better than anything that this search could see.
        chosen[zone.cells] &= ~model.cells.is_curved[zone.cells]
        chosen[zone.cells] &= zone.traction_degree < traction_degree(finer)
    members = np.flatnonzero(chosen)
    if traction_degree(finer) > _HIGHEST[finer.dim] or not total(model.cells.comm, len(members)):
        return stress
    skeleton = Skeleton(model, finer, members)
    field, bubbles = (
        skeleton.zeros(),
        np.zeros((bubble_count(finer, model.kinematics), len(members))),
    )
    _minimise(
        Energy(skeleton, stress), field, bubbles, max(_PATIENCE.values()), _STEPS_BEFORE_SOLVING
    )
    tractions = skeleton.gather(field, np.arange(len(members)))
    return replace(stress, enrichment=Enrichment(members, finer, tractions, bubbles))


def _minimise(
    energy: Energy, field: np.ndarray, bubbles: np.ndarray, patience: float, most_steps: int
) -> tuple[float, bool]:
    """Add the best move to a facet field and to bubbles, as `descend` does. Collective."""
    comm = energy.skeleton.model.cells.comm
    operators, start = (energy.hessian, Moves(energy)), total(comm, energy.squares)
    result = descend(
        comm, (field, bubbles), energy.gradient, *operators, start, patience, most_steps
    )
    energy.skeleton.agree(field)  # then only the balance of the cells is left to check
    return result
