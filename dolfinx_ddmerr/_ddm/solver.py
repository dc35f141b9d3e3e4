"""Joins subdomains, method and Krylov loop, and turns their vectors into cell fields."""

from functools import cached_property

import numpy as np
import ufl

from .._forms.load_case import LoadCase
from .._forms.stiffness_model import StiffnessModel
from .._tools.parallel import total
from .assembly import assemble_load
from .bdd import Bdd
from .direct import Direct
from .feti import Feti
from .krylov import Krylov, Stop
from .local import SubdomainStiffness
from .method import Iterate, Method, Problem
from .petsc import Options
from .tearing import Tearing

METHODS = ("tfeti", "feti", "bdd")
MAX_IT = 2000


class Solver:
    """Solves K u = f for any number of right-hand sides. All methods are collective."""

    def __init__(
        self, model: StiffnessModel, a: ufl.Form, tearing: Tearing, name: str, options: Options
    ):
        """`a` is the structure's form, with any quadrature."""
        self.model, self.tearing, self._a, self._name = model, tearing, a, name
        self._options = options
        self.subdomains = SubdomainStiffness(tearing, a, model.fixed, options)
        self._interface = self.subdomains.interface

    @cached_property
    def method(self) -> Method:
        """Nothing is factorised until this is asked for."""
        method = (
            Bdd(self.model, self.subdomains)
            if self._name == "bdd"
            else Feti(self.model, self.subdomains, self._name)
        )
        if self.model.discretization.may_underintegrate(self._a) and not all(
            self._interface.comm.allgather(method.neumann.pinned.is_regular(self.subdomains.K))
        ):
            return Direct(self.subdomains)
        self.subdomains.keep_factors_only()
        return method

    def with_form(self, a: ufl.Form) -> "Solver":
        return Solver(self.model, a, self.tearing, "tfeti", self._options)

    def problem(self, load_case: LoadCase) -> Problem:
        return Problem(
            assemble_load(self.tearing, load_case.form), self._on_supports(load_case.values)
        )

    def problem_of(self, forces: np.ndarray) -> Problem:
        """For a node field of forces, with the supports at zero."""
        load = self.tearing.copies(forces)
        load[self._interface.dofs] *= self._interface.weights
        return Problem(load, np.zeros(len(self._interface.dofs)))

    def residual(self, load_case: LoadCase, u: np.ndarray) -> np.ndarray:
        """f - K u, from node field to node field."""
        internal = self.subdomains.K @ self.tearing.copies(u)
        return self.tearing.assemble(assemble_load(self.tearing, load_case.form) - internal)

    def solve(self, problem: Problem, stop: Stop, krylov: Krylov | None = None) -> Iterate:
        krylov = krylov or Krylov(self._interface.comm, MAX_IT)
        return krylov.solve(self.method, problem, self.subdomains.diagonal, stop)

    def response(self, forces: np.ndarray, tolerance: float) -> tuple[Iterate, float]:
        """A rough solution for a node field of forces, and a bound on the energy norm of u_h."""

        def root_of_work(iterate: Iterate) -> float:
            work = iterate.problem.load @ (iterate.u_N - iterate.gap)
            return abs(total(self._interface.comm, work)) ** 0.5

        iterate = self.solve(
            self.problem_of(forces), lambda _, x: x.algebraic <= max(tolerance, root_of_work(x))
        )
        return iterate, root_of_work(iterate) + iterate.algebraic

    def u_D(self, iterate: Iterate) -> np.ndarray:
        """The torn vector, continuous and supported to the last bit."""
        u, dofs = iterate.u_N - iterate.gap, self._interface.dofs
        u[dofs] = self._interface.average(u[dofs]) + iterate.problem.values
        return u

    def norm(self, iterate: Iterate) -> float:
        """The energy norm of u_D. It is in equilibrium inside the subdomains, which is cheap."""
        u, dofs = iterate.u_N - iterate.gap, self._interface.dofs
        forces = iterate.problem.load.copy()
        forces[dofs] = self.subdomains.reactions(u)
        return max(total(self._interface.comm, forces @ u), 0) ** 0.5

    def reactions(self, problem: Problem, u: np.ndarray) -> np.ndarray:
        """The cell field of the forces between subdomains, shared evenly by a node's cells."""
        interface, tearing = self._interface, self.tearing
        forces = (
            self.subdomains.reactions(u) - problem.load[interface.dofs]
        ) * ~interface.supported
        cells_at_node = np.bincount(tearing.nodes.ravel())[tearing.nodes]
        return tearing.cell_field(self.subdomains.spread(forces)) / cells_at_node

    def _on_supports(self, values: np.ndarray) -> np.ndarray:
        return self.tearing.copies(values)[self._interface.dofs] * self._interface.supported
