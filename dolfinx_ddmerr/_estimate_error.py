"""`estimate_error`: the bound for a field from any solver."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from ._bounds.estimate import ErrorEstimate, Estimator
from ._bounds.upper import Approximation
from ._certification.certifier import Certifier, SolverSetup
from ._ddm.partition import partition
from ._ddm.petsc import Options
from ._ddm.solver import Solver
from ._ddm.tearing import Tearing
from ._forms.reader import Reader
from ._tools.errors import refuse_if
from ._tools.parallel import one_thread, total

_CONVERGED = 2e-15  # a residual below this share of the forces in it is rounding
_SHARP = 0.02  # the error to which the algebraic error is itself solved for


def estimate_error(
    a: ufl.Form,
    L: ufl.Form,
    u: fem.Function,
    bcs: Sequence[fem.DirichletBC] | None = None,
    *,
    estimator: Estimator = Estimator(),
) -> ErrorEstimate:
    """Bound the error of a given field. Collective.

    Args:
        a: The bilinear form, in UFL.
        L: The linear form, in UFL.
        u: Any Function in their space, which is left untouched. If it is not the converged
            solution, a few FETI iterations find how far it is from that.
        bcs: The Dirichlet conditions.
        estimator: How the error is estimated.

    Raises:
        UnsupportedProblemError: If the problem is outside the supported class.
    """
    if not isinstance(estimator, Estimator):
        raise TypeError(f"`estimator` must be an Estimator, not {estimator!r}.")
    reader = Reader(a, L, None, None)
    with one_thread():
        load_case = reader.read(bcs)
        model, cells = load_case.model, load_case.model.cells
        values = cells.read(reader.checked_function(u))
        refuse_if(cells.comm, not np.isfinite(values).all(), "`u` has NaN or infinite values.")
        tearing = Tearing(model.discretization, partition(cells, model.facets, None))
        solver = Solver(model, model.form, tearing, "tfeti", Options("ddmerr_"))
        certifier = Certifier(SolverSetup(solver), load_case, estimator)
        field = _approximation(certifier, values)
        return certifier.estimate(field, certifier.recover(field))


def _approximation(certifier: Certifier, values: np.ndarray) -> Approximation:
    """Finds a field in equilibrium near the given node field. Collective."""
    load_case, solver = certifier.load_case, certifier.solver
    model, cells = load_case.model, load_case.model.cells
    u = cells.restrict(values)
    missed = model.energy(cells.restrict((values - load_case.values) * model.supports.fixed))
    problem = solver.problem_of(solver.residual(load_case, values))
    diagonal = solver.subdomains.diagonal
    magnitude = total(cells.comm, diagonal @ solver.tearing.copies(values) ** 2) ** 0.5
    correction = np.zeros(u.shape)
    if total(cells.comm, problem.load**2 / diagonal) ** 0.5 > _CONVERGED * magnitude:
        iterate = solver.solve(
            problem, lambda _, iterate: iterate.algebraic <= _SHARP * solver.norm(iterate)
        )
        correction = solver.tearing.cell_field(iterate.u_N)
    squares = model.energy(correction) + missed
    return Approximation(u, u + correction, total(cells.comm, squares) ** 0.5, squares, missed)
