"""What all load cases of one structure share: the factorisations and the EET's patches."""

from functools import cached_property

from .._ddm.solver import Solver
from .._equilibration.eet.tractions import Equilibrator
from .._forms import forms


class SolverSetup:
    """The solver of one `StiffnessModel`, and the parts that are built when first needed."""

    def __init__(self, solver: Solver):
        self.solver, self.model = solver, solver.model
        self._fully_integrated: Solver | None = None

    @cached_property
    def equilibrator(self) -> Equilibrator:
        """Turns nodal forces into balanced tractions (theory, section 3). Collective."""
        return Equilibrator(self.model)

    def fully_integrated_solver(self) -> Solver:
        """A solver for the stiffness as the bound integrates it. Collective.

        It is needed only if the user's quadrature or subdomain solvers are too far from exact.
        """
        if self._fully_integrated is None:
            model = self.model
            a = forms.with_quadrature(model.form, model.cells.element, model.quadrature_degree)
            self._fully_integrated = self.solver.with_form(a)
        return self._fully_integrated

    def destroy(self) -> None:
        """Free the factorisations. A later solve makes them again. Collective."""
        self._fully_integrated = None
        self.solver.destroy()
