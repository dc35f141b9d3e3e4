"""An interval for the exact value of a linear quantity."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from .._equilibration.recovery import Recovery
from .._parallel import total
from .caveats import data_caveats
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
        indicators: DG0. The squares over the owned cells sum to `upper - lower`.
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
    u: np.ndarray, primal: Recovery, z: np.ndarray, adjoint: Recovery, value: float, residual: float
) -> QuantityBound:
    """Q(exact) = Q(u) + residual(z) + a(error of u, error of z). Collective.

    Args:
        u: The continuous cell field of the solution.
        primal: Its stress.
        z: That of the adjoint solution.
        adjoint: Its stress.
        value: Q(u).
        residual: L(z) - a(u, z).
    """
    structure = primal.stress.forces.loading.structure
    cells, comm = structure.cells, structure.cells.comm
    errors = constitutive_errors([(primal.stress, u), (adjoint.stress, z)])
    bounds = [total(comm, errors.squares(*unit)) ** 0.5 for unit in np.eye(2)]
    above = below = np.zeros(cells.count)
    if all(bounds):  # the parallelogram law, with both errors scaled to the same size
        scale = np.sqrt(bounds[1] / bounds[0])
        above, below = errors.squares(scale, 1 / scale) / 4, errors.squares(scale, -1 / scale) / 4
    caveats = primal.caveats + adjoint.caveats + errors.caveats
    for recovery, field_, bound in zip((primal, adjoint), (u, z), bounds, strict=True):
        size = total(comm, structure.energy(field_)) ** 0.5
        caveats += data_caveats(recovery.stress.forces.loading, bound, size)
    return QuantityBound(
        value=value,
        lower=value + residual - total(comm, below),
        upper=value + residual + total(comm, above),
        guaranteed=not caveats,
        caveats=tuple(dict.fromkeys(caveats)),
        indicators=cell_map(cells, np.sqrt(above + below), "quantity"),
    )
