"""The projected conjugate gradient of the paper's Algorithms 1 and 2, as PETSc Python contexts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .direct import Direct
from .method import Iterate, Method, RightHandSide
from .progress import Progress
from .strategy import Strategy

type Stop = Callable[[int, Iterate], bool]  # told of every iterate: is it good enough?

Reason = PETSc.KSP.ConvergedReason

_KEPT = 128  # directions to reorthogonalise against, which pays at high contrasts
_USUAL_RTOL = 1e-3  # about where a solve stops by itself, for the forecast of its iterations
NOT_FINITE = (
    "A subdomain, coarse or direct solve gave NaN or infinity. Check the options of those solvers, "
    "and the range of the moduli and loads."
)
_LOST = (
    "The iterations broke down far from the solution, and the problem is too large for a direct "
    "solve. Look for sliver cells and extreme contrasts, or ask for fewer subdomains."
)


@dataclass
class Run:
    """What the KSP, its operator and its preconditioner share during one solve."""

    strategy: Strategy
    rhs: RightHandSide
    stop: Stop
    rtol: float | None
    field: Any = None  # the method's torn vector
    change: Any = None  # of the field, along the last direction
    iterate: Any = None  # the last one
    reported: int = 0  # iterates so far
    error: BaseException | None = None

    @contextmanager
    def keeping_errors(self) -> Iterator[None]:
        """Keep an exception from PETSc, which would turn even Ctrl-C into an error of its own."""
        try:
            yield
        except PETSc.Error as error:  # which may wrap what a user's monitor has raised
            self.error = error.__cause__ or error
        except BaseException as error:
            self.error = error

    def raise_kept(self) -> None:
        """Raise the exception that is waiting, if any."""
        error, self.error = self.error, None
        if error is not None:
            raise error


class _Context:
    """Works during a solve of ours only."""

    current: Any = None  # a Run, while there is one

    @property
    def run(self) -> Run:
        if self.current is None:
            raise RuntimeError(
                "This KSP iterates on the interface of its problem, and takes no vectors of "
                "yours: call problem.solve()."
            )
        return self.current


class Operator(_Context):
    """The Schur complement of the subdomains: primal in BDD, and dual in FETI."""

    def mult(self, matrix: PETSc.Mat, w: PETSc.Vec, p: PETSc.Vec) -> None:
        method: Any = self.run.strategy.method
        with self.run.keeping_errors(), np.errstate(all="ignore"):
            p.array[:], self.run.change = method.respond(w.array_r)


class Preconditioner(_Context):
    """The local solves of the other kind, with the coarse projection."""

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        run = self.run
        method: Any = run.strategy.method
        with run.keeping_errors(), np.errstate(all="ignore"):
            z.array[:], run.iterate = method.precondition(run.rhs, run.field, r.array_r)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for line in self.run.strategy.method.describe().splitlines() if self.current else ():
            viewer.printfASCII(f"  {line}\n")


class ConjugateGradient(_Context):
    """The loop. Its residual norm is the algebraic error."""

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("  projected conjugate gradient on the interface\n")

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Run each method that the strategy turns to. The result is the run's last iterate."""
        run, reason = self.run, Reason.CONVERGED_ITERATING
        with run.keeping_errors():
            while reason == Reason.CONVERGED_ITERATING:
                if isinstance(run.strategy.method, Direct):
                    reason = self._solve_directly(ksp, run.strategy.method)
                else:
                    reason = self._iterate(ksp, run.strategy.method)
        ksp.setConvergedReason(reason or Reason.CONVERGED_ITS)

    def _solve_directly(self, ksp: PETSc.KSP, direct: Direct) -> int:
        self.run.iterate = solve_directly(direct, self.run.rhs)
        return self._report(ksp) or Reason.CONVERGED_ATOL

    def _iterate(self, ksp: PETSc.KSP, method: Method) -> int:
        """Iterate from the method's start. Returns why it ended, or 0 if the method has changed."""
        run, operator = self.run, ksp.getOperators()[0]
        r, z, w, p = (operator.createVecLeft() for _ in range(4))
        directions = _Directions(run.strategy.stiffness.interface.comm, r.getLocalSize())
        progress, error_at_restart = Progress(run.strategy.stiffness), np.inf
        with np.errstate(all="ignore"):
            run.field = method.start(run.rhs)
        while True:
            with np.errstate(all="ignore"):
                r.array[:] = method.residual(run.rhs, run.field)
            ksp.pc.apply(r, z)
            run.raise_kept()
            error = run.iterate.algebraic
            if not np.isfinite(error):
                if run.strategy.fall_back():
                    return Reason.CONVERGED_ITERATING
                raise FloatingPointError(NOT_FINITE)
            progress.record(run.iterate)
            if (reason := self._verdict(ksp, method, progress)) is not None:
                return reason

            w.array[:] = directions.conjugate(z.array_r)
            is_stuck = False
            if not 0.5 < w.dot(r) / (z.dot(r) or np.inf) < 2:
                # Rounding has put the residual along old directions, which no new one can reach.
                is_stuck, error_at_restart = 2 * error > error_at_restart, error
                directions.forget()
                z.copy(w)
            operator.mult(w, p)
            run.raise_kept()
            curvature = w.dot(p)
            if is_stuck or not curvature > 0:
                return self._at_dead_end(ksp, progress, progress.is_near_rounding)
            run.field = run.field - w.dot(r) / curvature * run.change
            directions.add(w.array_r, p.array_r / curvature)

    def _report(self, ksp: PETSc.KSP) -> int:
        """Show the iterate to the monitors and the stopping rule. Returns 0 if that wants more."""
        run = self.run
        iteration, error = run.reported, run.iterate.algebraic
        run.reported += 1
        ksp.setIterationNumber(iteration)
        ksp.setResidualNorm(error)
        ksp.logConvergenceHistory(error)
        ksp.monitor(iteration, error)
        if run.stop(iteration, run.iterate):
            return Reason.CONVERGED_RTOL
        return Reason.CONVERGED_ATOL if error <= ksp.atol else Reason.CONVERGED_ITERATING

    def _verdict(self, ksp: PETSc.KSP, method: Method, progress: Progress) -> int | None:
        """Why to leave this method at this iterate, if at all."""
        run = self.run
        if reason := self._report(ksp):
            return reason
        if run.strategy.method is not method:  # a solve for this iterate's bound has changed it
            return (
                Reason.DIVERGED_MAX_IT if run.reported > ksp.max_it else Reason.CONVERGED_ITERATING
            )
        if progress.is_at_rounding:
            return self._at_dead_end(ksp, progress, is_rounding=True)
        if run.reported > ksp.max_it:
            return Reason.DIVERGED_MAX_IT
        left = progress.iterations_left(_USUAL_RTOL if run.rtol is None else run.rtol)
        if run.strategy.speed_up(left) or (progress.is_stalled and run.strategy.fall_back()):
            return Reason.CONVERGED_ITERATING
        return None

    def _at_dead_end(self, ksp: PETSc.KSP, progress: Progress, is_rounding: bool) -> int:
        """No step helps any more. Unless that is convergence, turn to a safer method."""
        is_wild = progress.is_wild()
        if is_rounding and not is_wild:
            return Reason.CONVERGED_ATOL
        has_room = self.run.reported <= ksp.max_it
        if has_room and self.run.strategy.fall_back():
            return Reason.CONVERGED_ITERATING
        if has_room and is_wild and not is_rounding:
            raise FloatingPointError(_LOST)
        return Reason.CONVERGED_ATOL if is_rounding else Reason.DIVERGED_BREAKDOWN


def solve_directly(direct: Direct, rhs: RightHandSide) -> Iterate:
    """The direct solver's iterate, if it is finite. Collective."""
    with np.errstate(all="ignore"):
        iterate = direct.solve(rhs)
    if not np.isfinite(iterate.algebraic):
        raise FloatingPointError(NOT_FINITE)
    return iterate


class _Directions:
    """The first search directions and the last one, each with its image over its curvature."""

    def __init__(self, comm: MPI.Comm, size: int):
        self._comm, self._count = comm, 0
        self._directions, self._images = np.empty((2, _KEPT, size))  # untouched rows cost nothing

    def conjugate(self, z: np.ndarray) -> np.ndarray:
        """z without its parts along the directions. Collective."""
        overlaps = self._comm.allreduce(self._images[: self._count] @ z)
        return z - overlaps @ self._directions[: self._count]

    def add(self, direction: np.ndarray, image: np.ndarray) -> None:
        row, self._count = min(self._count, _KEPT - 1), min(self._count + 1, _KEPT)
        self._directions[row], self._images[row] = direction, image

    def forget(self) -> None:
        self._count = 0
