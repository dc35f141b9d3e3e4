"""An interval for the exact value of a linear quantity."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from .. import _tolerances as tolerances
from .._equilibration.recovery import Recovery
from .._tools.parallel import total
from .caveats import data_caveats, too_sharp
from .constitutive import constitutive_errors
from .estimate import cell_map


@dataclass(frozen=True, eq=False)
class QuantityBound:
    """The exact value of a quantity lies between `lower` and `upper`.

    Attributes:
        value: The quantity of the computed solution. It may lie outside the interval.
        lower: The lower end.
        upper: The upper end.
        guaranteed: Whether the interval is a theorem for this input.
        caveats: If it is not, why, and what to change.
        indicators: DG0. The squares over the owned cells sum to `upper - lower`, less an allowance
            for rounding and quadrature.
    """

    value: float
    lower: float
    upper: float
    guaranteed: bool
    caveats: tuple[str, ...]
    indicators: fem.Function = field(repr=False)

    def __str__(self) -> str:
        status = "guaranteed" if self.guaranteed else "NOT guaranteed"
        head = (
            f"computed {self.value:.8g}, exact in [{self.lower:.8g}, {self.upper:.8g}] ({status})"
        )
        return "\n".join([head, *(f"  caveat: {caveat}" for caveat in self.caveats)])


def bound_quantity(
    u: np.ndarray, primal: Recovery, z: np.ndarray, adjoint: Recovery
) -> QuantityBound:
    """Q(exact) = Q(u) + L(z) - a(u, z) + a(error of u, error of z). Collective.

    `u` and `z` are the continuous cell fields of the solution and of the adjoint solution.
    """
    L, Q = primal.stress.forces.load_case, adjoint.stress.forces.load_case
    model = L.model
    cells, comm = model.cells, model.cells.comm
    errors = constitutive_errors([(primal.stress, u), (adjoint.stress, z)])
    bounds = [total(comm, errors.squares(*unit)) ** 0.5 for unit in np.eye(2)]
    above = below = np.zeros(cells.count)
    if all(bounds):  # the parallelogram law, with both errors scaled to the same size
        scale = np.sqrt(bounds[1] / bounds[0])
        above, below = errors.squares(scale, 1 / scale) / 4, errors.squares(scale, -1 / scale) / 4
    caveats = primal.caveats + adjoint.caveats + errors.caveats
    for recovery, field_, bound in zip((primal, adjoint), (u, z), bounds, strict=True):
        size = total(comm, model.energy(field_)) ** 0.5
        caveats += data_caveats(recovery.stress.forces.load_case, bound, size)

    # Errors of quadrature enter these three at first order, and not beside the bounds.
    terms = Q.work(u), L.work(z), -model.product(u, z)
    data = (Q.f, Q.s0, Q.g), (L.f, L.s0, L.g), (model.law.H, model.c, model.k)
    width, slack = total(comm, above + below), 0.0
    for term, own in zip(terms, data, strict=True):
        size = total(comm, np.abs(term))
        slack += size * (tolerances.SUM_ROUNDING + sum(datum.uncertainty for datum in own))
        caveats += tuple(
            too_sharp(x)
            for x in own
            if size and x.is_unresolved(tolerances.VISIBLE_IN_WIDTH * width / size)
        )
    centre = total(comm, sum(terms))
    return QuantityBound(
        value=total(comm, terms[0]),
        lower=centre - total(comm, below) - slack,
        upper=centre + total(comm, above) + slack,
        guaranteed=not caveats,
        caveats=tuple(dict.fromkeys(caveats)),
        indicators=cell_map(cells, np.sqrt(above + below), "quantity"),
    )
