"""Lowers the constitutive error by conjugate gradients over the moves that keep balance."""

import numpy as np

from ..._mesh.element import reference_element
from ..._tools.descent import descend
from ..._tools.parallel import total
from ..eet.skeleton import Skeleton
from ..local_problems.lifting import lifting_for, traction_degree
from ..local_problems.stress import EnrichedStress, LiftedStress
from .energy import Energy
from .moves import Moves

# By dimension. In 2D the energy rests on plateaus between its drops, and steps are cheap. In 3D
# it falls steadily, and the steps are much of the price of a bound.
_PATIENCE = {2: 30, 3: 6}
_ZONE = 1000  # a cell that holds more than 1 / _ZONE of the squared error is worth a higher degree
_HIGHEST = {2: 4, 3: 3}  # by dimension, the degree of stress beyond which that costs too much


def sharpen(stress: LiftedStress, floor: float, enrich: bool) -> LiftedStress:
    """Bring a stress closer to that of its displacement, unless it is within `floor`. Collective.

    The given one's arrays are changed in place.

    At a singularity, tractions of the field's degree are little better than the field itself. So
    the few cells that dominate the error get a second search, one degree higher.
    """
    skeleton = stress.tractions.skeleton
    model, comm = skeleton.model, skeleton.model.cells.comm
    energy = Energy(skeleton, stress.lifting, stress)
    squared = total(comm, energy.squares)
    if squared <= floor**2:
        return stress
    zone = np.flatnonzero(_ZONE * energy.squares > squared)
    _minimise(energy, stress.tractions.field, stress.bubbles, _PATIENCE[skeleton.element.dim])
    del energy

    element = reference_element(skeleton.element.cell, skeleton.element.degree + 1)
    degree = traction_degree(element)
    if not (enrich and degree <= _HIGHEST[element.dim] and comm.allreduce(len(zone))):
        return stress
    finer = lifting_for(element, model.kinematics, degree - 1, 0)
    skeleton = Skeleton(model, element, zone)
    field, bubbles = skeleton.zeros(), np.zeros((finer.bubbles, len(zone)))
    _minimise(Energy(skeleton, finer, stress), field, bubbles, max(_PATIENCE.values()))
    tractions = skeleton.gather(field, np.arange(len(zone)))
    plain = stress.forces, stress.lifting, stress.tractions, stress.bubbles
    return EnrichedStress(*plain, zone, finer, tractions, bubbles)


def _minimise(energy: Energy, field: np.ndarray, bubbles: np.ndarray, patience: float) -> None:
    """Add the best move to a facet field and to bubbles. Collective."""
    comm = energy.skeleton.model.cells.comm
    start = total(comm, energy.squares)
    descend(comm, (field, bubbles), energy.gradient, energy.hessian, Moves(energy), start, patience)
    energy.skeleton.agree(field)  # then only the balance of the cells is left to check
