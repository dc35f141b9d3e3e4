"""The bound on the error in energy, and its two parts."""

from dataclasses import dataclass

import numpy as np

from .. import _tolerances as tolerances
from .._equilibration.recovery import Recovery
from .._tools.parallel import total
from .caveats import data_caveats
from .constitutive import constitutive_errors
from .estimate import ErrorEstimate, Estimator, cell_map
from .lower import lower_bound


@dataclass(frozen=True)
class Approximation:
    """A field to be judged, with what the solver knows of it."""

    u: np.ndarray  # continuous cell field
    u_N: np.ndarray  # cell field in equilibrium, as the user's forms integrate it
    algebraic: float
    algebraic_squares: np.ndarray  # (cells,)
    off_supports: np.ndarray | float = 0.0  # (cells,): the energy of its error on the supports


def bound_energy(field: Approximation, recovery: Recovery, estimator: Estimator) -> ErrorEstimate:
    """Collective."""
    stress, load_case = recovery.stress, recovery.stress.forces.load_case
    model, cells = load_case.model, load_case.model.cells

    def norm(squares: np.ndarray) -> float:
        return total(cells.comm, squares) ** 0.5

    def widened(squares: np.ndarray) -> np.ndarray:
        """So that their norm grows by the defect."""
        return squares * (1 + recovery.defect / (norm(squares) or np.inf)) ** 2

    errors = constitutive_errors([(stress, field.u), (stress, field.u_N)])
    squares = widened(errors.squares(1, 0) + field.off_supports)
    discretization = widened(errors.squares(0, 1))
    upper, size = norm(squares), norm(model.energy(field.u))
    u, lower = cells.function(field.u, "u"), None
    if estimator.lower_bound:
        lower = max(
            lower_bound(load_case, u) - tolerances.SUM_ROUNDING * stress.forces.magnitude, 0.0
        )
    caveats = recovery.caveats + errors.caveats + data_caveats(load_case, upper, size)
    shares = field.algebraic_squares / (total(cells.comm, field.algebraic_squares) or 1)
    return ErrorEstimate(
        upper_bound=upper,
        lower_bound=lower,
        algebraic=field.algebraic,
        discretization=norm(discretization),
        relative=upper / size if size else np.inf if upper else 0.0,
        guaranteed=not caveats,
        caveats=caveats,
        indicators=cell_map(cells, np.sqrt(squares), "error"),
        algebraic_indicators=cell_map(cells, field.algebraic * np.sqrt(shares), "algebraic"),
        discretization_indicators=cell_map(cells, np.sqrt(discretization), "discretization"),
        _u=u,
    )
