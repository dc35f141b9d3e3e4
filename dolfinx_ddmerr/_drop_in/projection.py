"""L2 projections, which scripts solve with the same class. DOLFINx's own solves them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from .._ddm.petsc import Options


def is_projection(a: Any) -> bool:
    """Whether `a` is a bilinear form, or a block of them, with no derivative of an argument."""
    if isinstance(a, Sequence) and not isinstance(a, str):
        blocks = [x for row in a if isinstance(row, Sequence) for x in row if x is not None]
        return bool(blocks) and all(map(is_projection, blocks))
    if not isinstance(a, ufl.Form) or {x.number() for x in a.arguments()} != {0, 1}:
        return False
    return not any(
        isinstance(node, ufl.classes.Grad) and isinstance(node.ufl_operands[0], ufl.Argument)
        for integral in expand_derivatives(a).integrals()
        for node in unique_pre_traversal(integral.integrand())
    )


class Projection:
    """Hands a problem to DOLFINx's class, and shows that class's members as its own."""

    def __init__(
        self, a: Any, L: Any, options: Options, rtol: float | None, keywords: dict[str, Any]
    ):
        """`keywords` are DOLFINx's, but for the conditions and the PETSc options. Collective."""
        petsc_options = dict(options.values) | ({} if rtol is None else {"ksp_rtol": rtol})
        keywords |= {"petsc_options_prefix": options.prefix, "petsc_options": petsc_options}
        self._problem: _DolfinxProblem | None = _DolfinxProblem(a, L, **keywords)
        self._create = partial(_DolfinxProblem, a, L, **keywords | {"u": self._problem.u})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._current(), name)

    def solve(self, bcs: list[fem.DirichletBC]) -> fem.Function:
        """Solve with these conditions. Collective."""
        problem = self._current()
        problem.bcs = bcs
        return problem.solve()

    def destroy(self) -> None:
        """Free the PETSc objects. They are made again if they are asked for. Collective."""
        if self._problem is not None:
            petsc.LinearProblem.__del__(self._problem)
        self._problem = None

    def _current(self) -> "_DolfinxProblem":
        if self._problem is None:
            self._problem = self._create()
        return self._problem


class _DolfinxProblem(petsc.LinearProblem):
    """DOLFINx's class, with a destructor that is not collective."""

    def __init__(self, a: Any, L: Any, **keywords: Any):
        super().__init__(a, L, **keywords)
        PETSc.garbage_cleanup(self.A.comm)  # the objects of projections that have gone

    def __del__(self) -> None:
        """Leaves the PETSc objects to petsc4py, which keeps them for a collective cleanup."""
