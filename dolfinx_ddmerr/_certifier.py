"""Where the solver meets the equilibration: from an iterate to its bound."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ._bounds.estimate import ErrorEstimate, Estimator
from ._bounds.upper import Approximation, bound_energy
from ._ddm.method import Iterate
from ._ddm.solver import Solver
from ._equilibration.forces import Forces, Statics
from ._equilibration.recovery import ROUNDING, Recovery, recover
from ._equilibration.smoothing import Smoothing, is_worth_smoothing
from ._equilibration.tractions import Equilibrator, Tractions
from ._model import forms
from ._model.loading import Loading
from ._parallel import total

_CLOSED = 2e-14  # a defect below this share of `Forces.magnitude` is not worth a solve
_HARMLESS = 1e-7  # nor is one whose energy norm is below this share of either part of the error

_ILL_CONDITIONED = (
    "The problem is so ill-conditioned that rounding errors move the solution visibly. Look for "
    "very soft springs, extreme contrasts and very slender parts."
)


class Toolkit:
    """What all right-hand sides of one structure share. Its parts are built when first needed."""

    def __init__(self, solver: Solver):
        self.solver, self.structure = solver, solver.structure

    @cached_property
    def equilibrator(self) -> Equilibrator:
        """Collective."""
        return Equilibrator(self.structure)

    @cached_property
    def exact_solver(self) -> Solver:
        """On the stiffness that the bound integrates, if the user's is too far off. Collective."""
        structure = self.structure
        return self.solver.with_form(
            forms.with_quadrature(
                structure.form, structure.cells.shape, structure.quadrature_degree
            )
        )


class Certifier:
    """Bounds the error of any field under one loading. All methods are collective."""

    def __init__(self, toolkit: Toolkit, loading: Loading, estimator: Estimator):
        self.toolkit, self.solver, self.loading = toolkit, toolkit.solver, loading
        self.estimator, self.statics = estimator, Statics(loading)

    def guess(self, iterate: Iterate) -> float:
        """A rough discretization error, at a small share of the price of a bound."""
        return self._roughness(self.solver.tearing.cell_field(iterate.u_N))

    def fields(self, iterate: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """The cell fields u_D and u_N, with u_D orthogonal to the free motions."""
        u_D, u_N = map(self.solver.tearing.cell_field, (self.solver.u_D(iterate), iterate.u_N))
        motions = self.loading.structure.free_motions
        if motions.count:
            drift = motions.part_of(u_D)
            u_D, u_N = u_D - drift, u_N - drift
        return u_D, u_N

    def approximation(self, iterate: Iterate) -> Approximation:
        structure = self.loading.structure
        squares = structure.energy(self.solver.tearing.cell_field(iterate.gap))
        # The two differ if the user's quadrature or subdomain solvers are inexact.
        measured = total(structure.cells.comm, squares) ** 0.5
        algebraic = measured if measured > 1.0001 * iterate.algebraic else iterate.algebraic
        return Approximation(*self.fields(iterate), algebraic, squares)

    def recover(self, field: Approximation) -> Recovery:
        equilibrator, algebraic = self.toolkit.equilibrator, field.algebraic
        forces, solver = self._balance(field.u_N, 0.1 * algebraic)
        sharpen, refined = self.estimator.sharpen, self.estimator.local == "refined"
        enough = max(_HARMLESS * algebraic, _CLOSED * forces.magnitude)
        start, defect = self._smooth(forces, algebraic, enough) if sharpen else (None, 0.0)
        if start is None:
            forces, defect = self._settle(forces, solver, enough)
        recovery = replace(recover(equilibrator, forces, start, sharpen, refined), defect=defect)
        if defect <= 10 * enough or defect <= _HARMLESS * self._roughness(field.u_N):
            return recovery
        return replace(recovery, caveats=(*recovery.caveats, _ILL_CONDITIONED))

    def estimate(self, field: Approximation, recovery: Recovery) -> ErrorEstimate:
        return bound_energy(field, recovery, self.estimator)

    def _roughness(self, u: np.ndarray) -> float:
        flux, surface = self.statics.flux(u), self.loading.surface.forces(u)
        return self.toolkit.equilibrator.roughness(flux, self.statics.flux_degree, surface)

    def _balance(self, u: np.ndarray, tolerance: float) -> tuple[Forces, Solver]:
        """The forces of a field near u that is in equilibrium with the exact data, and its solver.

        The solver's field is so only as far as the user's quadrature and rounding go. Any iterate
        of a solve for the defect makes up for that, and `tolerance` says which is close enough.
        """
        first = self.statics.forces(u)
        forces = self._correct(first, self.solver, tolerance)
        if forces.size_of_defect() <= ROUNDING:
            return forces, self.solver
        solver = self.toolkit.exact_solver
        return self._correct(first, solver, tolerance), solver

    def _smooth(
        self, forces: Forces, algebraic: float, enough: float
    ) -> tuple[Tractions | None, float]:
        """The tractions of the averaged stress, and their defect as `_settle` gives it.

        There are none if its solve has put a force on a pin or a hinge.
        """
        if not is_worth_smoothing(self.loading.structure):
            return None, 0.0
        smoothing = Smoothing(self.toolkit.equilibrator, forces)
        tolerance = np.clip(algebraic, 1e-10 * smoothing.roughness, 0.1 * smoothing.roughness)
        smooth = self._correct(smoothing(forces), self.solver, tolerance, smoothing)
        smooth, defect = self._settle(smooth, self.solver, enough, smoothing)
        tractions, left = self.toolkit.equilibrator.tractions(smooth, smoothing.flux)
        return tractions if left <= 0.1 * ROUNDING else None, defect

    def _correct(
        self, forces: Forces, solver: Solver, tolerance: float, smoothing: Smoothing | None = None
    ) -> Forces:
        """Defect correction, for as long as it converges fast."""
        tolerance, size = max(tolerance, _CLOSED * forces.magnitude), forces.size_of_defect()
        while size > _CLOSED:
            problem = solver.problem_of(-forces.defect)
            correction = solver.solve(problem, lambda _, iterate: iterate.algebraic <= tolerance)
            better = self._moved(forces, correction, smoothing)
            previous, size = size, better.size_of_defect()
            forces = better if size < previous else forces
            if not size < 0.05 * previous:
                break
        return forces

    def _settle(
        self, forces: Forces, solver: Solver, enough: float, smoothing: Smoothing | None = None
    ) -> tuple[Forces, float]:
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

    def _moved(self, forces: Forces, correction: Iterate, smoothing: Smoothing | None) -> Forces:
        moved = self.statics.forces(forces.u + self.solver.tearing.cell_field(correction.u_N))
        return smoothing(moved) if smoothing else moved
