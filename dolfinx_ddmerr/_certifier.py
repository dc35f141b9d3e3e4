"""Where the solver meets the equilibration: from an iterate to its bound."""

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
        u = self.solver.tearing.cell_field(iterate.u_N)
        flux, surface = self.statics.flux(u), self.loading.surface.forces(u)
        return self.toolkit.equilibrator.roughness(flux, self.statics.flux_degree, surface)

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
        forces = self._balance(field.u_N, 0.1 * field.algebraic)
        sharpen, refined = self.estimator.sharpen, self.estimator.local == "refined"
        start = self._smooth(forces, field.algebraic) if sharpen else None
        return recover(self.toolkit.equilibrator, forces, start, sharpen, refined)

    def estimate(self, field: Approximation, recovery: Recovery) -> ErrorEstimate:
        return bound_energy(field, recovery, self.estimator)

    def _balance(self, u: np.ndarray, tolerance: float) -> Forces:
        """The forces of a field near u that is in equilibrium with the exact data.

        The solver's field is so only as far as the user's quadrature and rounding go. Any iterate
        of a solve for the defect makes up for that, and `tolerance` says which is close enough.
        """
        first = self.statics.forces(u)
        forces = self._correct(first, self.solver, tolerance)
        if forces.size_of_defect() <= ROUNDING:
            return forces
        return self._correct(first, self.toolkit.exact_solver, tolerance)

    def _smooth(self, forces: Forces, algebraic: float) -> Tractions | None:
        """Those of the averaged stress, unless its solve has put a force on a pin or a hinge."""
        if not is_worth_smoothing(self.loading.structure):
            return None
        smoothing = Smoothing(self.toolkit.equilibrator, forces)
        tolerance = np.clip(algebraic, 1e-10 * smoothing.roughness, 0.1 * smoothing.roughness)
        smooth = self._correct(smoothing(forces), self.solver, tolerance, smoothing)
        tractions, left = self.toolkit.equilibrator.tractions(smooth, smoothing.flux)
        return tractions if left <= 0.1 * ROUNDING else None

    def _correct(
        self, forces: Forces, solver: Solver, tolerance: float, smoothing: Smoothing | None = None
    ) -> Forces:
        """Defect correction, for as long as it converges fast."""
        tolerance, size = max(tolerance, _CLOSED * forces.magnitude), forces.size_of_defect()
        while size > _CLOSED:
            problem = solver.problem_of(-forces.defect)
            correction = solver.solve(problem, lambda _, iterate: iterate.algebraic <= tolerance)
            better = self.statics.forces(forces.u + solver.tearing.cell_field(correction.u_N))
            better = smoothing(better) if smoothing else better
            previous, size = size, better.size_of_defect()
            forces = better if size < previous else forces
            if not size < 0.05 * previous:
                break
        return forces
