"""One solve from start to end: read the problem, iterate until a rule says stop, and bound."""

import logging
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from dolfinx import mesh

from .._bounds.estimate import Estimator
from .._ddm.krylov import Krylov
from .._ddm.partition import partition
from .._ddm.petsc import Options
from .._ddm.solver import METHODS, Solver
from .._ddm.tearing import Tearing
from .._forms.reader import Reader
from .._forms.statement import ProblemStatement
from .._tools.errors import together
from .._tools.parallel import one_thread
from .certifier import Certifier
from .iterate import CertifiedIterate, iterate_until
from .solver_setup import SolverSetup
from .state import Record, State, record_of
from .stopping import AdaptedStop, RelativeStop

_log = logging.getLogger("dolfinx_ddmerr")

_DEFAULT_ALPHA = 10.0


@dataclass(frozen=True)
class Settings:
    """The options of `LinearProblem` that steer a solve. Its docstring has their meanings."""

    method: str
    subdomains: int | mesh.MeshTags | None
    alpha: float | None
    beta: float
    rtol: float | None
    max_it: int
    estimator: Estimator
    monitor: Callable[[State], object] | None

    def check(self) -> None:
        """Raise an error that names the first option with a wrong value."""
        alpha, beta, rtol, max_it = self.alpha, self.beta, self.rtol, self.max_it
        if self.method not in METHODS:
            raise ValueError(f"Unknown method {self.method!r}: choose one of {', '.join(METHODS)}.")
        if not (alpha is None or (_is_finite(alpha) and alpha > 1)):
            raise ValueError(f"`alpha` must be a finite number above 1, not {alpha!r}.")
        if not (_is_finite(beta) and beta >= 1):
            raise ValueError(f"`beta` must be a finite number, at least 1, not {beta!r}.")
        if not (rtol is None or (_is_finite(rtol) and rtol >= 0)):
            raise ValueError(f"`rtol` must be None or a finite number, at least 0, not {rtol!r}.")
        if not (isinstance(max_it, Integral) and max_it >= 0):
            raise ValueError(f"`max_it` must be a whole number, at least 0, not {max_it!r}.")
        if not isinstance(self.estimator, Estimator):
            raise TypeError(f"`estimator` must be an Estimator, not {self.estimator!r}.")
        if not (self.monitor is None or callable(self.monitor)):
            raise TypeError(f"`monitor` must be a function of the State, not {self.monitor!r}.")

    def adapted_stop(self) -> AdaptedStop:
        """The paper's rule, for one solve."""
        return AdaptedStop(self.alpha or _DEFAULT_ALPHA, self.beta)


class Driver:
    """Solves one problem again and again, and keeps what can be reused. All is collective.

    Attributes:
        history: One record for each iteration of the last solve.
        state: Its last iterate, or `None` if there is no solution.
        tags: The partition in use.
    """

    def __init__(self, reader: Reader, bcs: Any, settings: Settings, options: Options):
        """Reads the problem at once, so that what is wrong with it shows at once."""
        self.reader, self.settings, self._options = reader, settings, options
        self._comm = reader.V.mesh.comm
        self.history: list[Record] = []
        self.state: State | None = None
        self._tearing: Tearing | None = None
        self._setup: SolverSetup | None = None
        self._has_warned = False
        with one_thread():
            self._read(bcs)
        self._krylov = Krylov(self._comm, settings.max_it, options)
        self._wants_direct = False
        self._note_request(options.given())

    @property
    def ksp(self) -> PETSc.KSP:
        """The Krylov loop, as PETSc sees it."""
        return self._krylov.ksp

    def solve(self, bcs: Any) -> State:
        """Solve with the present data, and bound the error of the last iterate."""
        self.state, self.history = None, []
        with one_thread():
            statement, tearing = self._read(bcs)
            certifier = Certifier(
                self._setup_for(statement, tearing), statement, self.settings.estimator
            )
            state = self._iterate(certifier)
            state.estimate()
        self.state = state
        self._log("stopped at iteration", self.history[-1])
        if self.ksp.getConvergedReason() < 0:
            cause = "reached max_it" if state.iteration >= self.ksp.max_it else "broke down"
            warn(
                f"The solver {cause} at iteration {state.iteration}, with an algebraic error of "
                f"{state.algebraic:.3g}. The bound on the error of this iterate still holds.",
                RuntimeWarning,
            )
        return state

    def destroy(self) -> None:
        """Free the PETSc objects. They are made again if they are needed."""

    def _read(self, bcs: Any) -> tuple[ProblemStatement, Tearing]:
        """The problem as it now stands, and its subdomains, which last as long as the mesh."""
        statement = self.reader.read(bcs)
        discretization = statement.load_case.model.discretization
        if self._tearing is None or self._tearing.discretization is not discretization:
            parts = partition(discretization.cells, discretization.facets, self.settings.subdomains)
            self._tearing = Tearing(discretization, parts)
            self.tags = parts.tags(discretization.cells)
        return statement, self._tearing

    def _setup_for(self, statement: ProblemStatement, tearing: Tearing) -> SolverSetup:
        """The factorisations, which last as long as the matrix."""
        model = statement.load_case.model
        if self._setup is None or self._setup.model is not model:
            self._setup = None  # the old factorisations go before the new ones come
            solver = Solver(model, model.form, tearing, self.settings.method, self._options)
            self._setup = SolverSetup(solver)
        return self._setup

    def _iterate(self, certifier: Certifier) -> State:
        """Run the Krylov loop, with the monitor, the history and the log."""
        stop, monitor = self._stopping_rule(), self.settings.monitor
        last: list[State] = []

        def is_done(iterate: CertifiedIterate) -> bool:
            last[:] = [State(iterate, self.history)]
            if monitor is not None:
                with together(self._comm):
                    monitor(last[0])
            done = stop(iterate)
            self.history[-1] = record_of(iterate)
            self._log("iteration", self.history[-1])
            return done

        iterate_until(certifier, is_done, self._krylov)
        return last[0]

    def _stopping_rule(self) -> AdaptedStop | RelativeStop:
        """A relative tolerance if one is given, or rounding for a direct solve, or the paper's."""
        if (rtol := self._rtol()) is not None:
            return RelativeStop(rtol)
        return RelativeStop(0.0) if self._converges_fully() else self.settings.adapted_stop()

    def _rtol(self) -> float | None:
        given = self._options.given().get("ksp_rtol")
        return (
            self.settings.rtol if self.settings.rtol is not None or given is None else float(given)
        )

    def _converges_fully(self) -> bool:
        """Whether the script asks for a direct solve, and for no stopping rule beside it."""
        return self._wants_direct and self.settings.alpha is None and self._rtol() is None

    def _note_request(self, request: dict[str, Any]) -> None:
        """Take note of the solver that a script asks for, and warn once if it cannot have it."""
        names = [key for key in ("ksp_type", "pc_type") if key in request]
        if "pc_type" in request:
            self._wants_direct = request["pc_type"] in ("lu", "cholesky")
        if names and not self._converges_fully() and not self._has_warned:
            self._has_warned = True
            warn(
                f"Ignoring {' and '.join(names)} of the PETSc solver: the solver is "
                f"{self.settings.method}, and stops by `alpha` or `rtol`. Its direct solvers take "
                "options under neumann_, dirichlet_ and coarse_.",
                UserWarning,
            )

    def _log(self, label: str, record: Record) -> None:
        if self._comm.rank == 0:
            bound = "" if record.upper_bound is None else f", bound {record.upper_bound:.4e}"
            _log.info(
                "%s %d: algebraic error %.4e%s", label, record.iteration, record.algebraic, bound
            )


def warn(message: str, category: type[Warning]) -> None:
    """Warn, and blame the line of the user's that called the package."""
    warnings.warn(message, category, skip_file_prefixes=(f"{Path(__file__).parents[1]}{os.sep}",))


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)
