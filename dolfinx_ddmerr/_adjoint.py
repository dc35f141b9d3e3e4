"""Solves the adjoint problem of a quantity with the factorisations at hand."""

from dataclasses import replace
from typing import Any

import numpy as np

from ._bounds.quantity import QuantityBound, bound_quantity
from ._certifier import Certifier
from ._ddm.method import Iterate
from ._errors import UnsupportedProblemError
from ._model import forms
from ._model.loading import Loading
from ._state import Record, State
from ._stopping import AdaptedStop


def certify_quantity(state: State, Q: Any, stop: AdaptedStop) -> QuantityBound:
    """The interval for Q of the exact solution, from one iterate. Collective."""
    primal = state._certifier
    structure, cells = primal.loading.structure, primal.loading.structure.cells
    form = forms.frozen(forms.checked(Q, cells.V, 1, "Q"), cells.V)
    loading = Loading(structure, form, np.zeros_like(primal.loading.values), "Q")
    if not loading.is_balanced():
        raise UnsupportedProblemError(
            "Q changes with a rigid motion that the supports leave free, so it has no exact value. "
            "Add supports, or ask for a strain, a stress or a difference of displacements."
        )
    field, recovery = state._certified
    dual = Certifier(primal.toolkit, loading, replace(primal.estimator, lower_bound=False))
    history: list[Record] = []
    states: list[State] = []

    def is_done(iteration: int, iterate: Iterate) -> bool:
        states[:] = [State(dual, iterate, history)]
        return stop(states[0])

    dual.solver.solve(dual.solver.problem(loading), is_done)
    z, dual_recovery = states[0]._certified
    return bound_quantity(field.u, recovery, z.u, dual_recovery)
