"""The options of an error estimate, and its result."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from dolfinx import fem

from .._mesh.cells import Cells


@dataclass(frozen=True)
class Estimator:
    """How the error is estimated. `Estimator("refined", sharpen=False)` is the paper's way.

    Attributes:
        local: The problem solved in each cell. `"equilibrated"` gives a strict bound. `"refined"`
            is a displacement solve on a refinement of the cell, which is never guaranteed.
        sharpen: Whether to improve the tractions until the bound stalls.
        lower_bound: Whether to bound the error from below as well.
    """

    local: Literal["equilibrated", "refined"] = "equilibrated"
    sharpen: bool = True
    lower_bound: bool = False

    def __post_init__(self) -> None:
        if self.local not in ("equilibrated", "refined"):
            raise ValueError(f"`local` must be 'equilibrated' or 'refined', not {self.local!r}.")
        for name in ("sharpen", "lower_bound"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"`{name}` must be True or False, not {getattr(self, name)!r}.")


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """Errors in the energy norm. They are the same on every rank, and reading is not collective.

    Attributes:
        upper_bound: Bounds the distance from the exact solution to the returned field.
        lower_bound: Likewise from below, or `None` unless the `Estimator` asks for it.
        algebraic: Bounds the distance to the converged finite element solution.
        discretization: The constitutive error of the Neumann state, with the data oscillation.
        relative: `upper_bound` over the energy norm of the returned field.
        guaranteed: Whether `upper_bound` is a theorem for this input.
        caveats: If it is not, why, and what to change.
        indicators: DG0. The squares over the owned cells sum to `upper_bound**2`.
        algebraic_indicators: Likewise for `algebraic`.
        discretization_indicators: Likewise for `discretization`.
    """

    upper_bound: float
    lower_bound: float | None
    algebraic: float
    discretization: float
    relative: float
    guaranteed: bool
    caveats: tuple[str, ...]
    indicators: fem.Function = field(repr=False)
    algebraic_indicators: fem.Function = field(repr=False)
    discretization_indicators: fem.Function = field(repr=False)
    _u: fem.Function = field(repr=False)  # a copy of the field, for pictures of the deformed shape

    def __str__(self) -> str:
        status = "guaranteed" if self.guaranteed else "NOT guaranteed"
        lines = [
            f"Error in the energy norm ({status})",
            f"  upper bound     {self.upper_bound:.4e}  (relative {self.relative:.3g})",
            *([] if self.lower_bound is None else [f"  lower bound     {self.lower_bound:.4e}"]),
            f"  discretization  {self.discretization:.4e}",
            f"  algebraic       {self.algebraic:.4e}",
        ]
        return "\n".join(lines + [f"  caveat: {caveat}" for caveat in self.caveats])


def cell_map(cells: Cells, values: np.ndarray, name: str) -> fem.Function:
    """The DG0 Function of values on the owned cells. Collective."""
    function = fem.Function(cells.constants, name=name)
    function.x.array[cells.constants.dofmap.list[: cells.count, 0]] = values
    function.x.scatter_forward()
    return function
