"""Where the solver meets the equilibration: from an iterate to its bound."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .. import _tolerances as tolerances
from .._bounds.estimate import ErrorEstimate, Estimator
from .._bounds.upper import Approximation, bound_energy
from .._ddm.method import Iterate
from .._ddm.solver import Solver
from .._equilibration.eet.smoothing import Smoothing, is_worth_smoothing
from .._equilibration.eet.tractions import Equilibrator, Tractions
from .._equilibration.nodal_forces import ForceAssembler, NodalForces
from .._equilibration.recovery import Recovery, recover
from .._forms import forms
from .._forms.load_case import LoadCase
from .._tools.parallel import total

_ILL_CONDITIONED = (
    "The problem is so ill-conditioned that rounding errors move the solution visibly. Look for "
    "very soft springs, extreme contrasts and very slender parts."
)


class SolverSetup:
    """What all right-hand sides of one structure share. Its parts are built when first needed."""

    def __init__(self, solver: Solver):
        self.solver, self.model = solver, solver.model

    @cached_property
    def equilibrator(self) -> Equilibrator:
        """Collective."""
        return Equilibrator(self.model)

    @cached_property
    def exact_solver(self) -> Solver:
        """On the stiffness that the bound integrates, if the user's is too far off. Collective."""
        model = self.model
        return self.solver.with_form(
            forms.with_quadrature(model.form, model.cells.element, model.quadrature_degree)
        )


class Certifier:
    """Bounds the error of any field under one loading. All methods are collective."""

    def __init__(self, setup: SolverSetup, load_case: LoadCase, estimator: Estimator):
        self.setup, self.solver, self.load_case = setup, setup.solver, load_case
        self.estimator, self.assembler = estimator, ForceAssembler(load_case)

    def guess(self, iterate: Iterate) -> float:
        """A rough discretization error, at a small share of the price of a bound."""
        return self._roughness(self.solver.tearing.cell_field(iterate.u_N))

    def fields(self, iterate: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """The cell fields u_D and u_N, with u_D orthogonal to the free motions."""
        u_D, u_N = map(self.solver.tearing.cell_field, (self.solver.u_D(iterate), iterate.u_N))
        motions = self.load_case.model.free_motions
        if motions.count:
            drift = motions.part_of(u_D)
            u_D, u_N = u_D - drift, u_N - drift
        return u_D, u_N

    def approximation(self, iterate: Iterate) -> Approximation:
        model = self.load_case.model
        squares = model.energy(self.solver.tearing.cell_field(iterate.gap))
        # The two differ if the user's quadrature or subdomain solvers are inexact.
        measured = total(model.cells.comm, squares) ** 0.5
        algebraic = measured if measured > 1.0001 * iterate.algebraic else iterate.algebraic
        return Approximation(*self.fields(iterate), algebraic, squares)

    def recover(self, field: Approximation) -> Recovery:
        equilibrator, algebraic = self.setup.equilibrator, field.algebraic
        forces, solver = self._balance(field.u_N, 0.1 * algebraic)
        sharpen, refined = self.estimator.sharpen, self.estimator.local == "refined"
        enough = max(
            tolerances.HARMLESS_DEFECT * algebraic, tolerances.DEFECT_ROUNDING * forces.magnitude
        )
        start, defect = self._smooth(forces, algebraic, enough) if sharpen else (None, 0.0)
        if start is None:
            forces, defect = self._settle(forces, solver, enough)
        recovery = replace(recover(equilibrator, forces, start, sharpen, refined), defect=defect)
        if defect <= 10 * enough or defect <= tolerances.HARMLESS_DEFECT * self._roughness(
            field.u_N
        ):
            return recovery
        return replace(recovery, caveats=(*recovery.caveats, _ILL_CONDITIONED))

    def estimate(self, field: Approximation, recovery: Recovery) -> ErrorEstimate:
        return bound_energy(field, recovery, self.estimator)

    def _roughness(self, u: np.ndarray) -> float:
        flux, surface = self.assembler.flux(u), self.load_case.surface.forces(u)
        return self.setup.equilibrator.roughness(flux, self.assembler.flux_degree, surface)

    def _balance(self, u: np.ndarray, tolerance: float) -> tuple[NodalForces, Solver]:
        """The forces of a field near u that is in equilibrium with the exact data, and its solver.

        The solver's field is so only as far as the user's quadrature and rounding go. Any iterate
        of a solve for the defect makes up for that, and `tolerance` says which is close enough.
        """
        first = self.assembler.forces(u)
        forces = self._correct(first, self.solver, tolerance)
        if forces.size_of_defect() <= tolerances.FORCE_ROUNDING:
            return forces, self.solver
        solver = self.setup.exact_solver
        return self._correct(first, solver, tolerance), solver

    def _smooth(
        self, forces: NodalForces, algebraic: float, enough: float
    ) -> tuple[Tractions | None, float]:
        """The tractions of the averaged stress, and their defect as `_settle` gives it.

        There are none if its solve has put a force on a pin or a hinge.
        """
        if not is_worth_smoothing(self.load_case.model):
            return None, 0.0
        smoothing = Smoothing(self.setup.equilibrator, forces)
        tolerance = np.clip(algebraic, 1e-10 * smoothing.roughness, 0.1 * smoothing.roughness)
        smooth = self._correct(smoothing(forces), self.solver, tolerance, smoothing)
        smooth, defect = self._settle(smooth, self.solver, enough, smoothing)
        tractions, left = self.setup.equilibrator.tractions(smooth, smoothing.flux)
        return tractions if left <= 0.1 * tolerances.FORCE_ROUNDING else None, defect

    def _correct(
        self,
        forces: NodalForces,
        solver: Solver,
        tolerance: float,
        smoothing: Smoothing | None = None,
    ) -> NodalForces:
        """Defect correction, for as long as it converges fast."""
        tolerance, size = (
            max(tolerance, tolerances.DEFECT_ROUNDING * forces.magnitude),
            forces.size_of_defect(),
        )
        while size > tolerances.DEFECT_ROUNDING:
            problem = solver.problem_of(-forces.defect)
            correction = solver.solve(problem, lambda _, iterate: iterate.algebraic <= tolerance)
            better = self._moved(forces, correction, smoothing)
            previous, size = size, better.size_of_defect()
            forces = better if size < previous else forces
            if not size < 0.05 * previous:
                break
        return forces

    def _settle(
        self, forces: NodalForces, solver: Solver, enough: float, smoothing: Smoothing | None = None
    ) -> tuple[NodalForces, float]:
        """Defect correction, judged in energy. With it the energy norm of the defect that is left.

        Forces at the level of rounding move a body far if it is very slender, or on soft springs.
        Only a solve can tell, and its first iterate usually does.
        """
        previous = np.inf
        while True:
            correction, defect = solver.response(-forces.defect, enough / 3)
            if not enough < defect < 0.5 * previous:
                return forces, defect
            forces, previous = self._moved(forces, correction, smoothing), defect

    def _moved(
        self, forces: NodalForces, correction: Iterate, smoothing: Smoothing | None
    ) -> NodalForces:
        moved = self.assembler.forces(forces.u + self.solver.tearing.cell_field(correction.u_N))
        return smoothing(moved) if smoothing else moved
