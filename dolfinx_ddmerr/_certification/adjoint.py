"""Solves the adjoint problem of a quantity with the factorisations at hand."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._bounds.quantity import QuantityBound, bound_quantity
from .._ddm.method import Iterate
from .._forms import forms
from .._forms.load_case import LoadCase
from .._tools.errors import UnsupportedProblemError
from .certifier import Certifier
from .state import Record, State
from .stopping import AdaptedStop


def certify_quantity(state: State, Q: Any, stop: AdaptedStop) -> QuantityBound:
    """The interval for Q of the exact solution, from one iterate. Collective."""
    primal = state._certifier
    model, cells = primal.load_case.model, primal.load_case.model.cells
    form = forms.frozen(forms.checked(Q, cells.V, 1, "Q"), cells.V)
    load_case = LoadCase(model, form, np.zeros_like(primal.load_case.values), "Q")
    if not load_case.is_balanced():
        raise UnsupportedProblemError(
            "Q changes with a rigid motion that the supports leave free, so it has no exact value. "
            "Add supports, or ask for a strain, a stress or a difference of displacements."
        )
    field, recovery = state._certified
    dual = Certifier(primal.setup, load_case, replace(primal.estimator, lower_bound=False))
    history: list[Record] = []
    states: list[State] = []

    def is_done(iteration: int, iterate: Iterate) -> bool:
        states[:] = [State(dual, iterate, history)]
        return stop(states[0])

    dual.solver.solve(dual.solver.problem(load_case), is_done)
    z, dual_recovery = states[0]._certified
    return bound_quantity(field.u, recovery, z.u, dual_recovery)
