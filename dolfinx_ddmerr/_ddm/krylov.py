"""One projected conjugate gradient for all methods, as a PETSc KSP with Python shells."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .._tools.parallel import total
from .method import Iterate, Method, Problem
from .petsc import Options, destroy_with

type Stop = Callable[[int, Iterate], bool]  # told of every iterate: is it good enough?

Reason = PETSc.KSP.ConvergedReason

# An algebraic error below _FLOOR times the field's magnitude is rounding: steps would follow noise.
# So is one below _NEAR_FLOOR that rebounds, or that has not halved in _STAGNANT steps.
_FLOOR, _NEAR_FLOOR, _STAGNANT = 4e-16, 1e-12, 8
_KEPT = 128  # directions to reorthogonalise against, which pays at high contrasts


@dataclass
class _Run:
    """What the KSP and its shells share during one solve."""

    method: Method
    problem: Problem
    diagonal: np.ndarray
    stop: Stop
    field: np.ndarray
    change: np.ndarray | None = None  # of the field, along the last direction
    iterate: Iterate | None = None
    error: BaseException | None = None


class _Shell:
    run: Any = None  # a _Run, while there is one


class _Operator(_Shell):
    def mult(self, matrix: PETSc.Mat, w: PETSc.Vec, p: PETSc.Vec) -> None:
        p.array[:], self.run.change = self.run.method.respond(w.array_r)


class _Preconditioner(_Shell):
    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        run = self.run
        z.array[:], run.iterate = run.method.precondition(run.problem, run.field, r.array_r)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for line in self.run.method.describe().splitlines() if self.run else ():
            viewer.printfASCII(f"  {line}\n")


class _ConjugateGradient(_Shell):
    def __init__(self, comm: MPI.Comm):
        self._comm = comm

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("  projected conjugate gradient on the interface\n")

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """`b` is the first residual, and `x` becomes what the unknown has lost since."""
        r, z, w, p = vectors = [b.copy() for _ in range(4)]
        try:
            self._iterate(ksp, x, r, z, w, p)
        except BaseException as error:  # to be raised as it is, and not through PETSc
            self.run.error = error
            ksp.setConvergedReason(Reason.CONVERGED_ITS)
        for vector in vectors:
            vector.destroy()

    def _iterate(
        self, ksp: PETSc.KSP, x: PETSc.Vec, r: PETSc.Vec, z: PETSc.Vec, w: PETSc.Vec, p: PETSc.Vec
    ) -> None:
        run, operator = self.run, ksp.getOperators()[0]
        directions, images = np.empty((2, _KEPT, r.getLocalSize()))  # untouched rows cost nothing
        norms: list[float] = []
        magnitude, known, at_restart = 0.0, 0, np.inf
        while True:
            ksp.pc.apply(r, z)
            norms.append(run.iterate.algebraic)
            squares = run.diagonal @ (run.field**2 + run.iterate.u_N**2)  # either may be the larger
            magnitude = max(magnitude, total(self._comm, squares) ** 0.5)
            if self._has_ended(ksp, norms, magnitude):
                return
            overlaps = self._comm.allreduce(images[:known] @ z.array_r)
            w.array[:] = z.array_r - overlaps @ directions[:known]
            is_stuck = False
            if not 0.5 < w.dot(r) / (z.dot(r) or np.inf) < 2:
                # Rounding has put the residual along old directions, which no new one can reach.
                is_stuck, at_restart, known = 2 * norms[-1] > at_restart, norms[-1], 0
                z.copy(w)
            operator.mult(w, p)
            curvature = w.dot(p)
            if is_stuck or not curvature > 0:
                converged = norms[-1] <= _NEAR_FLOOR * magnitude
                ksp.setConvergedReason(
                    Reason.CONVERGED_ATOL if converged else Reason.DIVERGED_BREAKDOWN
                )
                return
            step = w.dot(r) / curvature
            x.axpy(step, w)
            run.field = run.field - step * run.change
            r.array[:] = run.method.residual(run.problem, run.field)
            row, known = min(known, _KEPT - 1), min(known + 1, _KEPT)
            directions[row], images[row] = w.array_r, p.array_r / curvature

    def _has_ended(self, ksp: PETSc.KSP, norms: list[float], magnitude: float) -> bool:
        iteration, norm = len(norms) - 1, norms[-1]
        if not np.isfinite(norm):
            raise FloatingPointError(
                "A subdomain or coarse solve gave NaN or infinity. Check the options of those "
                "solvers, and the range of the moduli and loads."
            )
        ksp.setIterationNumber(iteration)
        ksp.setResidualNorm(norm)
        ksp.logConvergenceHistory(norm)
        ksp.monitor(iteration, norm)
        stagnant = 2 * min(norms[-_STAGNANT:]) > min(norms[:-_STAGNANT], default=np.inf)
        at_floor = min(norms) <= _NEAR_FLOOR * magnitude and (stagnant or norm > 10 * min(norms))
        if self.run.stop(iteration, self.run.iterate):
            ksp.setConvergedReason(Reason.CONVERGED_RTOL)
        elif at_floor or norm <= max(ksp.atol, _FLOOR * magnitude):
            ksp.setConvergedReason(Reason.CONVERGED_ATOL)
        elif iteration >= ksp.max_it:
            ksp.setConvergedReason(Reason.DIVERGED_MAX_IT)
        return ksp.getConvergedReason() != Reason.CONVERGED_ITERATING


class Krylov:
    """Owns a KSP, which lasts when the method or its size changes."""

    def __init__(self, comm: MPI.Comm, max_it: int, options: Options | None = None):
        """Collective."""
        self._comm, self._options = comm, options or Options("ddmerr_inner_")
        self._shells = _ConjugateGradient(comm), _Operator(), _Preconditioner()
        self.ksp = PETSc.KSP().createPython(self._shells[0], comm)
        destroy_with(self, self.ksp)
        self.ksp.setOptionsPrefix(self._options.prefix)
        self.ksp.setTolerances(atol=0.0, max_it=max_it)
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self._shells[2])
        with self._options.in_database():
            self.ksp.setFromOptions()

    def solve(self, method: Method, problem: Problem, diagonal: np.ndarray, stop: Stop) -> Iterate:
        """Iterate until `stop` says so, or rounding or `max_it` does. Collective."""
        run = _Run(method, problem, diagonal, stop, method.start(problem))
        residual = method.residual(problem, run.field)
        size = len(residual), None
        operator = PETSc.Mat().createPython((size, size), self._shells[1], self._comm)
        operator.setUp()
        x, b = operator.createVecs()
        b.array[:] = residual
        self.ksp.reset()
        self.ksp.setOperators(operator)
        for shell in self._shells:
            shell.run = run
        try:
            self.ksp.solve(b, x)
        finally:
            for shell in self._shells:
                shell.run = None
            for temporary in (x, b, operator):
                temporary.destroy()
        if run.error is not None:
            raise run.error
        assert run.iterate is not None
        return run.iterate
