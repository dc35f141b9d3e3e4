"""Reads the user's (a, L, bcs), and again only what has changed since."""

from typing import Any

import numpy as np
from dolfinx import fem

from .._mesh.discretization import Discretization
from .._tools import compatibility
from .._tools.errors import UnsupportedProblemError, together
from . import forms
from .load_case import LoadCase
from .stiffness_model import StiffnessModel
from .supports import boundary_values, check_condition


class Reader:
    """Makes a snapshot of the problem. The user's objects are never written to."""

    def __init__(self, a: Any, L: Any, form_compiler_options: Any, jit_options: Any):
        """Collective."""
        self.V = forms.space_of(a)
        self._a, self._L = forms.checked(a, self.V, 2, "a"), forms.checked(L, self.V, 1, "L")
        self._options = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        self._last: LoadCase | None = None
        self._fingerprints = (b"", b"")

    def checked_conditions(self, bcs: Any) -> list[fem.DirichletBC]:
        """The conditions as a list, if they are conditions on V. Collective."""
        bcs = [] if bcs is None else [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs)
        with together(self.V.mesh.comm):
            for bc in bcs:
                check_condition(bc, self.V)
        if len(set(self.V.mesh.comm.allgather(len(bcs)))) > 1:
            raise ValueError(
                "`bcs` must list the same conditions on every rank, even if empty there."
            )
        return bcs

    def checked_function(self, u: Any) -> fem.Function:
        """The Function, if it is one in V. Collective."""
        with together(self.V.mesh.comm):
            if not isinstance(u, fem.Function):
                raise TypeError(f"`u` must be a dolfinx.fem.Function, not a {type(u).__name__}.")
            if u.x.array.dtype != np.float64:
                raise UnsupportedProblemError("`u` is complex or in single precision: use float64.")
            if not compatibility.is_same_space(u.function_space, self.V):
                raise ValueError("`u` is in another space than the trial function of `a`.")
        return u

    def read(self, bcs: Any) -> LoadCase:
        """The problem as it now stands. Unchanged parts are the same objects. Collective."""
        V, last = self.V, self._last
        bcs = self.checked_conditions(bcs)
        discretization = last.model.discretization if last else None
        if discretization is None or discretization.cells.have_moved():
            discretization, last = Discretization(V, self._options), None
        values = boundary_values(discretization.cells, bcs)
        dofs = [np.append(bc.dof_indices()[0], -1) for bc in bcs]
        fingerprints = forms.fingerprint(self._a, *dofs), forms.fingerprint(self._L, values)
        same_a, same_L = (
            all(V.mesh.comm.allgather(old == new))
            for old, new in zip(self._fingerprints, fingerprints, strict=True)
        )
        if last and same_a and same_L:
            return last
        model = (
            last.model
            if last and same_a
            else StiffnessModel(discretization, forms.frozen(self._a, V), bcs)
        )
        load_case = LoadCase(model, forms.frozen(self._L, V), values)
        if not load_case.is_balanced():
            raise UnsupportedProblemError(
                "The loads are unbalanced on a body that is free to move, so there is no "
                "solution. Add supports, or make their resultant force and moment zero."
            )
        self._last, self._fingerprints = load_case, fingerprints
        return load_case
