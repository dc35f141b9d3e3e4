"""The bound on the error in energy, and its two parts (theory, section 5)."""

from dataclasses import dataclass

import numpy as np

from .. import _tolerances as tolerances
from .._equilibration.recovery import Recovery
from .._forms.places import place_of
from .._forms.statement import ProblemStatement
from .._mesh.cells import Cells
from .._tools.parallel import maximum, total
from .caveats import data_caveats
from .constitutive import constitutive_errors
from .estimate import ErrorEstimate
from .lower import lower_bound
from .results import cell_map, distinct

_CONVERGED = 1e-9  # an algebraic error below this share of the solution's norm needs no comment
_LARGE_SHARE = 0.05  # a cell with this share of the squared bound stands out,
_MANY_CELLS = 200  # in a mesh of at least this many cells

_STOPPED_EARLY = (
    "The solver stopped early: the field differs from the converged solution by at most the "
    "algebraic error. Pass rtol=0 to converge to rounding."
)


@dataclass(frozen=True)
class Certificate:
    """A field to be judged, with all that the bounds on its error are computed from."""

    statement: ProblemStatement
    u: np.ndarray  # continuous cell field
    u_N: np.ndarray  # cell field in equilibrium, as the user's forms integrate it
    recovery: Recovery  # an admissible stress
    algebraic: float
    algebraic_squares: np.ndarray  # (cells,)
    off_supports: np.ndarray | float  # (cells,): the energy of what u lacks of the values in `bcs`
    allowance: float  # an energy norm: what rounding may hide of the error


def bound_energy(
    certificate: Certificate, wants_lower_bound: bool, solver_error: float = 0.0
) -> ErrorEstimate:
    """The bounds of Theorem 2 on the error of a field, cell by cell and in all. Collective.

    Args:
        certificate: The field and its admissible stress.
        wants_lower_bound: Whether to compute that too.
        solver_error: What more iterations would remove, if the field is an iterate of ours.
    """
    statement, stress = certificate.statement, certificate.recovery.stress
    load_case, model = statement.load_case, statement.load_case.model
    cells = model.cells

    def norm(squares: np.ndarray) -> float:
        return total(cells.comm, squares) ** 0.5

    def scaled(squares: np.ndarray, new_norm: float) -> np.ndarray:
        """The indicators that are in proportion to these squares' roots, and have this norm."""
        return np.sqrt(squares) * (new_norm / (norm(squares) or 1))

    # The error on the supports is orthogonal to the rest, so its energy is added.
    lifting = statement.lifting.norms if statement.lifting else 0.0
    on_supports = (lifting + np.sqrt(certificate.off_supports)) ** 2
    errors = constitutive_errors([(stress, certificate.u), (stress, certificate.u_N)])
    squares, mesh_squares = errors.squares(1, 0) + on_supports, errors.squares(0, 1) + lifting**2
    upper, discretization = (
        bound and bound + certificate.allowance for bound in (norm(squares), norm(mesh_squares))
    )

    u, size = cells.function(certificate.u, "u"), norm(model.energy(certificate.u))
    lower = None
    if wants_lower_bound:
        lower = max(lower_bound(load_case, u) - certificate.allowance, 0.0)
    caveats = distinct(
        certificate.recovery.caveats,
        errors.caveats,
        data_caveats(load_case, upper, size),
        statement.caveats,
    )
    notes: tuple[str, ...] = (_STOPPED_EARLY,) if solver_error > _CONVERGED * size else ()
    if upper > tolerances.FORCE_ROUNDING * stress.forces.magnitude:
        notes += _concentration(cells, squares)
    algebraic = certificate.algebraic
    return ErrorEstimate(
        upper_bound=upper,
        lower_bound=lower,
        algebraic=algebraic,
        discretization=discretization,
        relative=upper / size if size else np.inf if upper else 0.0,
        guaranteed=not caveats,
        caveats=caveats,
        assumptions=statement.assumptions,
        indicators=cell_map(cells, scaled(squares, upper), "error"),
        algebraic_indicators=cell_map(
            cells, scaled(certificate.algebraic_squares, algebraic), "algebraic"
        ),
        discretization_indicators=cell_map(
            cells, scaled(mesh_squares, discretization), "discretization"
        ),
        _field=u,
        _notes=notes,
    )


def _concentration(cells: Cells, squares: np.ndarray) -> tuple[str, ...]:
    """A sentence on the few cells that hold most of the squared bound, if any do. Collective."""
    comm, whole = cells.comm, total(cells.comm, squares)
    large = squares[squares >= _LARGE_SHARE * whole]
    share, cell_count = total(comm, large) / whole, int(total(comm, cells.count))
    if not share > 0.5 or cell_count < _MANY_CELLS:
        return ()
    count, worst = int(total(comm, len(large))), maximum(comm, large.max(initial=0))
    place = place_of(cells, np.flatnonzero(squares == worst))
    return (
        f"{count} of the {cell_count} cells {'holds' if count == 1 else 'hold'} {share:.0%} of the "
        f"squared bound, and the worst is at {place}. Look there for a singularity or a badly "
        "shaped cell, and refine or remesh.",
    )
