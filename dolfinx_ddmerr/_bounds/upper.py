"""The bound on the error in energy, and its two parts (theory, section 5)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem

from .. import _tolerances as tolerances
from .._equilibration.recovery import Recovery
from .._forms.statement import ProblemStatement
from .._mesh.cells import Cells
from .._tools.parallel import maximum, total
from .caveats import data_caveats
from .constitutive import constitutive_errors
from .estimate import ErrorEstimate, KeptField
from .lower import lower_bound
from .results import cell_map, distinct

_CONVERGED = 1e-9  # an algebraic error below this share of the solution's norm needs no comment
_INVISIBLE = 1e-7  # and one below this share of the mesh's error does not show beside it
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

    @cached_property
    def function(self) -> fem.Function:
        """The field u in V. Collective."""
        return self.statement.load_case.model.cells.function(self.u, "u")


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
    u, size = certificate.function, norm(model.energy(certificate.u))
    of_u, of_u_N, integration_caveats = _constitutive_squares(certificate, size)
    squares, mesh_squares = of_u + on_supports, of_u_N + lifting**2
    upper, discretization = (
        bound and bound + certificate.allowance for bound in (norm(squares), norm(mesh_squares))
    )

    lower = None
    if wants_lower_bound:
        lower = max(lower_bound(load_case, u) - certificate.allowance, 0.0)
    caveats = distinct(
        certificate.recovery.caveats,
        integration_caveats,
        data_caveats(load_case, upper, size),
        statement.caveats,
    )
    notes: tuple[str, ...] = (_STOPPED_EARLY,) if solver_error > _CONVERGED * size else ()
    if upper > tolerances.FORCE_ROUNDING * stress.forces.magnitude:
        notes += _concentration(cells, squares)
    algebraic, values = certificate.algebraic, u.x.array.reshape(-1, cells.components).copy()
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
        _field=KeptField(cells.V.ufl_element(), cells.nodes, values),
        _notes=notes,
    )


def _constitutive_squares(
    certificate: Certificate, size: float
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The squared indicators of u and of u_N, and the caveats on their integration. Collective.

    `size` is the energy norm of u. After a converged solve the two fields are all but the same,
    and the triangle inequality gives the second from the first at no cost.
    """
    stress, comm = certificate.recovery.stress, certificate.statement.load_case.model.cells.comm
    if certificate.algebraic <= _CONVERGED * size:
        errors = constitutive_errors([(stress, certificate.u)])
        squares = errors.squares(1)
        if certificate.algebraic <= _INVISIBLE * total(comm, squares) ** 0.5:
            widened = (np.sqrt(squares) + np.sqrt(certificate.algebraic_squares)) ** 2
            return squares, widened, errors.caveats
    errors = constitutive_errors([(stress, certificate.u), (stress, certificate.u_N)])
    return errors.squares(1, 0), errors.squares(0, 1), errors.caveats


def _concentration(cells: Cells, squares: np.ndarray) -> tuple[str, ...]:
    """A sentence on the few cells that hold most of the squared bound, if any do. Collective."""
    comm, whole = cells.comm, total(cells.comm, squares)
    large = squares[squares >= _LARGE_SHARE * whole]
    share, cell_count = total(comm, large) / whole, int(total(comm, cells.count))
    if not share > 0.5 or cell_count < _MANY_CELLS:
        return ()
    count, worst = int(total(comm, len(large))), maximum(comm, large.max(initial=0))
    place = cells.place_of(np.flatnonzero(squares == worst))
    return (
        f"{count} of the {cell_count} cells {'holds' if count == 1 else 'hold'} {share:.0%} of the "
        f"squared bound, and the worst is at {place}. Look there for a singularity or a badly "
        "shaped cell, and refine or remesh.",
    )
