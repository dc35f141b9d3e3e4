"""The steps from nodal forces to a stress, and the checks that it is admissible."""

from dataclasses import dataclass, replace

import numpy as np

from .. import _tolerances as tolerances
from .._tools.batched import chunks
from .._tools.parallel import total
from .eet.tractions import Equilibrator, Tractions
from .local_problems.lifting import lifting_for
from .local_problems.refined import RefinedStress
from .local_problems.stress import EnrichedStress, LiftedStress
from .nodal_forces import NodalForces
from .projected_loads import integrate_loads
from .search.sharpening import sharpen

_NEGLIGIBLE = 0.005  # oscillation below this share of the error is not worth a finer projection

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

    stress: LiftedStress
    unbalanced: float  # forces left on the cells, in their own energy norms; 0 if it is rounding
    caveats: tuple[str, ...]
    defect: float = 0.0  # the energy norm of what the forces lack of finite element equilibrium


def recover(
    equilibrator: Equilibrator,
    forces: NodalForces,
    start: Tractions | None,
    sharpened: bool,
    refined: bool,
) -> Recovery:
    """`start` has balanced tractions, if better ones than the technique's are known. Collective."""
    model = forces.load_case.model
    if oscillation := total(model.cells.comm, forces.loads.oscillation**2) ** 0.5:
        guess = equilibrator.roughness(forces.flux, forces.flux_degree, forces.loads.surface)
        if oscillation > _NEGLIGIBLE * guess:
            forces = replace(forces, loads=integrate_loads(forces.load_case, forces.u, finer=True))
    tractions, left_size = (start, 0.0) if start else equilibrator.tractions(forces)
    lifting = lifting_for(
        model.cells.element, model.kinematics, forces.loads.degree, forces.flux_degree
    )
    bubbles = np.zeros((lifting.bubbles, model.cells.count))
    stress = LiftedStress(forces, lifting, tractions, bubbles)
    if sharpened:
        stress = sharpen(stress, 1e-15 * forces.magnitude, not refined)
    if refined:
        stress = RefinedStress(forces, lifting, stress.tractions, stress.bubbles)

    caveats = model.caveats + ((_REFINED,) if refined else ())
    # On a free body, our own pins take what quadrature leaves of the balance of the loads.
    softest = min(model.cells.comm.allgather(model.cell_stiffness.min(initial=np.inf)))
    allowed = tolerances.FORCE_ROUNDING + 10 * forces.load_case.imbalance[0] / softest**0.5 / (
        forces.magnitude or 1
    )
    worst = np.max([left_size, forces.size_of(_imbalance(stress))])
    if worst <= allowed:
        return Recovery(stress, 0.0, caveats)
    is_point_force = left_size > max(allowed, 1e3 * forces.size_of_defect())
    caveats += (_POINT_FORCE if is_point_force else _UNBALANCED,)
    return Recovery(stress, worst * forces.magnitude, caveats)


def _imbalance(stress: LiftedStress) -> np.ndarray:
    """The resultant of the tractions and the load on each cell: (motions, cells)."""
    model = stress.forces.load_case.model
    cells, kinematics = model.cells, model.kinematics
    forces = stress.forces.loads.body.copy()
    parts = list(chunks(cells.count, cells.components * cells.element.side_incidence.shape[1]))
    for some in parts:
        forces[..., some] += cells.element.side_incidence @ stress.tractions.on(some)
    if isinstance(stress, EnrichedStress):
        finer = stress.finer.element
        coarsening = cells.element.values(finer.basix_element.points).T @ finer.side_incidence
        forces[..., stress.zone] += coarsening @ stress.more_tractions
    result = np.empty((kinematics.motions, cells.count))
    result[: cells.components] = forces.sum(axis=1)
    for some in parts:
        x = cells.points.take(cells.nodes[:, some], axis=1)
        x -= x[:, :1].copy()
        x /= np.abs(x).max(axis=(0, 1))
        for k, (i, j) in enumerate(kinematics.rotations, cells.components):
            result[k, some] = (x[i] * forces[j, :, some] - x[j] * forces[i, :, some]).sum(axis=0)
    return result
