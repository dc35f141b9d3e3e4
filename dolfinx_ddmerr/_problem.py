"""`LinearProblem`: joins the parts, and owns the stopping rule."""

import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem, mesh

from ._bounds.estimate import ErrorEstimate, Estimator
from ._bounds.quantity import QuantityBound
from ._certification.adjoint import certify_quantity
from ._certification.certifier import Certifier, SolverSetup
from ._certification.state import Record, State
from ._certification.stopping import AdaptedStop, RelativeStop
from ._ddm.krylov import Krylov
from ._ddm.method import Iterate
from ._ddm.partition import partition
from ._ddm.petsc import Options
from ._ddm.solver import MAX_IT, METHODS, Solver
from ._ddm.tearing import Tearing
from ._forms.load_case import LoadCase
from ._forms.reader import Reader
from ._tools.errors import together
from ._tools.parallel import one_thread

_log = logging.getLogger("dolfinx_ddmerr")


class LinearProblem:
    """Solves a(u, v) = L(v) by domain decomposition, and bounds the error of the result.

    It takes the place of `dolfinx.fem.petsc.LinearProblem`. Creating it and calling its methods
    is collective; reading its attributes is not.

    Args:
        a: The bilinear form, in UFL.
        L: The linear form, in UFL.
        bcs: The Dirichlet conditions.
        u: The Function to fill. By default a new one.
        method: `"tfeti"` (Total FETI), `"feti"` or `"bdd"`.
        subdomains: Their total count, or cell tags. By default their size is chosen for speed. A
            part that spans ranks or is not facet-connected is split.
        alpha: Stop once the algebraic error is this many times below the discretization error.
        beta: Iterate this many times further before estimating the latter again.
        rtol: If given, stop instead once the algebraic error is below `rtol` times the solution's
            energy norm.
        max_it: On reaching it, warn and return the current iterate, whose bound still holds.
        estimator: How the error is estimated.
        monitor: Called on every rank with the `State` of each iteration, from 0.
        petsc_options_prefix: By default `"ddmerr_"`.
        petsc_options: For the KSP, and under `neumann_`, `dirichlet_` and `coarse_` for its
            solvers. `ksp_rtol` and `ksp_max_it` stand for `rtol` and `max_it`.
        form_compiler_options: Passed on to FFCx.
        jit_options: Passed on to CFFI.

    Raises:
        UnsupportedProblemError: If the problem is outside the supported class.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        u: fem.Function | None = None,
        method: str = "tfeti",
        subdomains: int | mesh.MeshTags | None = None,
        alpha: float = 10.0,
        beta: float = 2.0,
        rtol: float | None = None,
        max_it: int = MAX_IT,
        estimator: Estimator = Estimator(),
        monitor: Callable[[State], object] | None = None,
        petsc_options_prefix: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ):
        self._reader = Reader(a, L, form_compiler_options, jit_options)
        self._comm = self._reader.V.mesh.comm
        self._options = Options(petsc_options_prefix or "ddmerr_", dict(petsc_options or {}))
        if rtol is None and "ksp_rtol" in self._options.given():
            rtol = float(self._options.given()["ksp_rtol"])
        with together(self._comm):
            _check_options(method, alpha, beta, rtol, max_it, estimator, monitor)
        self._u = fem.Function(self._reader.V) if u is None else self._reader.checked_function(u)
        self.bcs = self._reader.checked_conditions(bcs)
        self._method, self._request, self._estimator = method, subdomains, estimator
        self._alpha, self._beta, self._rtol, self._monitor = alpha, beta, rtol, monitor
        self._tearing: Tearing | None = None
        self._setup: SolverSetup | None = None
        self._state: State | None = None
        self._history: list[Record] = []
        with one_thread():
            self._read()
        self._krylov = Krylov(self._comm, max_it, self._options)
        if ignored := self._options.ignored():
            warnings.warn(
                f"Ignoring {' and '.join(ignored)} in the PETSc options: the solver is {method}. "
                "Its direct solvers take options under neumann_, dirichlet_ and coarse_.",
                stacklevel=2,
            )

    def solve(self) -> fem.Function:
        """Solve with the present values of the Constants, Functions and boundary conditions.

        The factorisations are reused if the matrix has not changed.

        Returns:
            `u`, filled with the continuous field u_D.
        """
        with one_thread():
            self._state, self._history = None, []
            load_case, tearing = self._read()
            model = load_case.model
            if self._setup is None or self._setup.model is not model:
                self._setup = None  # the old factorisations go before the new ones come
                solver = Solver(model, model.form, tearing, self._method, self._options)
                self._setup = SolverSetup(solver)
            state = self._iterate(Certifier(self._setup, load_case, self._estimator))
            estimate = state.estimate()
        self._state = state
        self._u.x.array[:] = estimate._u.x.array
        self._report(state, done=True)
        if self.solver.getConvergedReason() < 0:
            cause = "reached max_it" if state.iteration >= self.solver.max_it else "broke down"
            warnings.warn(
                f"The solver {cause} at iteration {state.iteration}, with an algebraic error of "
                f"{state.algebraic:.3g}. The bound on the error of this iterate still holds.",
                RuntimeWarning,
                stacklevel=2,
            )
        return self._u

    def bound_quantity(self, Q: ufl.Form) -> QuantityBound:
        """An interval for the exact value of a quantity, in the problem that was last solved.

        Args:
            Q: A linear form in the test function, written like a load.

        Returns:
            `value`, `lower`, `upper`, `guaranteed`, `caveats` and `indicators`.

        Raises:
            UnsupportedProblemError: If Q has no finite bound, as a value at a point.
        """
        with one_thread():
            return certify_quantity(self.state, Q, AdaptedStop(self._alpha, self._beta))

    @property
    def u(self) -> fem.Function:
        """The solution."""
        return self._u

    @property
    def estimate(self) -> ErrorEstimate:
        """The error of the last solve."""
        return self.state.estimate()

    @property
    def state(self) -> State:
        """The last iterate."""
        if self._state is None:
            raise RuntimeError("There is no solution yet: call solve() first.")
        return self._state

    @property
    def history(self) -> list[Record]:
        """For each iteration from 0: `iteration`, `algebraic`, and any bounds estimated there."""
        return list(self._history)

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP. Its residual norm is the algebraic error."""
        return self._krylov.ksp

    @property
    def subdomains(self) -> mesh.MeshTags:
        """The partition in use, on the owned cells, numbered from 0 across the ranks."""
        return self._tags

    def _read(self) -> tuple[LoadCase, Tearing]:
        load_case = self._reader.read(self.bcs)
        discretization = load_case.model.discretization
        if self._tearing is None or self._tearing.discretization is not discretization:
            self._tearing = Tearing(
                discretization,
                partition(discretization.cells, discretization.facets, self._request),
            )
            self._tags = self._tearing.partition.tags(discretization.cells)
        return load_case, self._tearing

    def _iterate(self, certifier: Certifier) -> State:
        rtol = self._rtol
        states: list[State] = []
        stop = AdaptedStop(self._alpha, self._beta) if rtol is None else RelativeStop(rtol)

        def is_done(iteration: int, iterate: Iterate) -> bool:
            states[:] = [state := State(certifier, iterate, self._history)]
            if self._monitor is not None:
                with together(self._comm):
                    self._monitor(state)
            done = stop(state)
            self._report(state, done=False)
            return done

        solver = certifier.solver
        solver.solve(solver.problem(certifier.load_case), is_done, self._krylov)
        return states[0]

    def _report(self, state: State, done: bool) -> None:
        record = self._history[state.iteration]
        if self._comm.rank == 0:
            bound = "" if record.upper_bound is None else f", bound {record.upper_bound:.4e}"
            label = "stopped at iteration" if done else "iteration"
            _log.info(
                "%s %d: algebraic error %.4e%s", label, record.iteration, record.algebraic, bound
            )


def _check_options(
    method: Any, alpha: Any, beta: Any, rtol: Any, max_it: Any, estimator: Any, monitor: Any
) -> None:
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}: choose one of {', '.join(METHODS)}.")
    if not (isinstance(alpha, Real) and 1 < float(alpha) < float("inf")):
        raise ValueError(f"`alpha` must be a finite number above 1, not {alpha!r}.")
    if not (isinstance(beta, Real) and 1 <= float(beta) < float("inf")):
        raise ValueError(f"`beta` must be a finite number, at least 1, not {beta!r}.")
    if not (rtol is None or (isinstance(rtol, Real) and 0 <= float(rtol) < float("inf"))):
        raise ValueError(f"`rtol` must be None or a finite number, at least 0, not {rtol!r}.")
    if not (isinstance(max_it, Integral) and int(max_it) >= 0):
        raise ValueError(f"`max_it` must be a whole number, at least 0, not {max_it!r}.")
    if not isinstance(estimator, Estimator):
        raise TypeError(f"`estimator` must be an Estimator, not {estimator!r}.")
    if not (monitor is None or callable(monitor)):
        raise TypeError(f"`monitor` must be a function of the State, not {monitor!r}.")
