"""The steps from nodal forces to a stress, and the checks that it is admissible."""

from dataclasses import dataclass, replace

import numpy as np

from .. import _tolerances as tolerances
from .._tools.batched import chunks
from .._tools.parallel import minimum, total
from .eet.tractions import Equilibrator, Tractions
from .local_problems.lifting import bubble_count
from .local_problems.refined import RefinedStress
from .local_problems.stress import RecoveredStress
from .nodal_forces import NodalForces
from .projected_loads import with_finer_projection
from .search.sharpening import sharpen

_REFINED = (
    "The refined local problems underestimate the energy of each cell. Use "
    "Estimator(local='equilibrated') for a guarantee."
)
_POINT_FORCE = (
    "A point support, or one on an edge, carries a force, or cells that touch only at a point or "
    "an edge pass one on. The exact solution then has infinite energy, and no bound exists. Spread "
    "the support or the joint over facets."
)
_UNBALANCED = (
    "The tractions could not be made to balance every cell to rounding. Use exact subdomain "
    "solvers, and look for extreme contrasts or badly shaped cells."
)


@dataclass(frozen=True)
class Recovery:
    """A recovered stress, and the reasons why it may prove nothing."""

    stress: RecoveredStress
    unbalanced: float  # forces left on the cells, in their own energy norms; 0 if it is rounding
    caveats: tuple[str, ...]


def recover(
    equilibrator: Equilibrator,
    forces: NodalForces,
    start: Tractions | None,
    sharpened: bool,
    refined: bool,
) -> Recovery:
    """From the nodal forces of a field in equilibrium to an admissible stress. Collective.

    Args:
        equilibrator: Finds the EET's tractions.
        forces: Those of u_N.
        start: Balanced tractions, if better ones than the EET's are known.
        sharpened: Whether to search for the stress of least error.
        refined: Whether to solve the paper's local problems, which prove nothing.
    """
    model, comm = forces.load_case.model, forces.load_case.model.cells.comm
    if total(comm, forces.loads.oscillation[0]):
        guess = equilibrator.roughness(forces.flux, forces.flux_degree, forces.loads.surface)
        forces = replace(
            forces, loads=with_finer_projection(forces.load_case, forces.u, forces.loads, guess)
        )
    tractions, left_size = (start, 0.0) if start else equilibrator.tractions(forces)
    bubbles = np.zeros((bubble_count(model.cells.element, model.kinematics), model.cells.count))
    stress = RecoveredStress(forces, tractions, bubbles)
    if sharpened:
        stress = sharpen(stress, same_degree=refined)
    if refined:
        stress = RefinedStress(forces, stress.tractions, stress.bubbles)

    caveats = model.caveats + ((_REFINED,) if refined else ())
    # On a free body, our own pins take what quadrature leaves of the balance of the loads.
    softest = minimum(comm, model.cell_stiffness.min(initial=np.inf))
    allowed = tolerances.FORCE_ROUNDING + 10 * forces.load_case.imbalance[0] / softest**0.5 / (
        forces.magnitude or 1
    )
    worst = np.max([left_size, forces.size_of(_imbalance(stress))])
    if worst <= allowed:
        return Recovery(stress, 0.0, caveats)
    is_point_force = left_size > max(allowed, 1e3 * forces.size_of_defect())
    caveats += (_POINT_FORCE if is_point_force else _UNBALANCED,)
    return Recovery(stress, worst * forces.magnitude, caveats)


def _imbalance(stress: RecoveredStress) -> np.ndarray:
    """The resultant of the tractions and the load on each cell: (motions, cells).

    The exact solves check their own changes.
    """
    model = stress.forces.load_case.model
    cells, kinematics = model.cells, model.kinematics
    forces = stress.forces.loads.body.copy()
    parts = list(chunks(cells.count, cells.components * cells.element.side_incidence.shape[1]))
    for some in parts:
        forces[..., some] += cells.element.side_incidence @ stress.tractions.on(some)
    if more := stress.enrichment:
        coarsening = (
            cells.element.values(more.element.basix_element.points).T @ more.element.side_incidence
        )
        forces[..., more.cells] += coarsening @ more.tractions
    result = np.empty((kinematics.motions, cells.count))
    result[: cells.components] = forces.sum(axis=1)
    for some in parts:
        x = cells.node_offsets(some)
        x /= np.abs(x).max(axis=(0, 1))
        for k, (i, j) in enumerate(kinematics.rotations, cells.components):
            result[k, some] = (x[i] * forces[j, :, some] - x[j] * forces[i, :, some]).sum(axis=0)
    return result
