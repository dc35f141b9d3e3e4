"""A lower bound: any admissible test field w gives |residual(w)| / |w|."""

from functools import partial

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from .._forms import forms
from .._forms.load_case import LoadCase
from .._mesh.cells import Cells
from .._tools.descent import descend
from .._tools.parallel import total

_PATIENCE = 30


def lower_bound(load_case: LoadCase, u: fem.Function) -> float:
    """Takes w from a few Jacobi CG steps in the next degree. Collective."""
    model = load_case.model
    cells, discretization, element = model.cells, model.discretization, model.cells.element
    finer = basix.ufl.element(
        "P", element.cell, element.degree + 1, shape=cells.V.value_shape or None
    )
    W = fem.functionspace(cells.mesh, finer)
    degree = max(model.quadrature_degree + 2, load_case.quadrature_degree(element.degree + 1))
    if not model.is_polynomial:
        degree += 4
    a = forms.with_quadrature(forms.on_space(model.form, W), element, degree)

    K = fem.assemble_matrix(discretization.compile(a))
    K.scatter_reverse()
    right = _assemble(load_case, W, a, u, degree)
    owned = W.dofmap.index_map.size_local * cells.components
    matrix = K.to_scipy(ghosted=True).tocsr()[:owned]
    x = la.vector(K.index_map(1), cells.components)

    def stiffness(w: np.ndarray, out: np.ndarray) -> np.ndarray:
        x.array[:owned] = w
        x.scatter_forward()
        out[:] = matrix @ x.array
        return out

    jacobi = partial(
        np.multiply, _free_dofs(load_case, Cells(W))[:owned] / matrix.diagonal()[:owned]
    )
    w = np.zeros(owned)
    descend(cells.comm, [w], -right[:owned], stiffness, jacobi, 0.0, _PATIENCE)
    energy = total(cells.comm, w @ stiffness(w, np.empty(owned)))
    return abs(total(cells.comm, right[:owned] @ w)) / energy**0.5 if energy > 0 else 0.0


def _assemble(
    load_case: LoadCase, W: fem.FunctionSpace, a: ufl.Form, u: fem.Function, degree: int
) -> np.ndarray:
    """L(w) - a(u, w). The two forms may have different tags, so they go one by one. Collective."""
    discretization, vector = load_case.model.discretization, fem.Function(W).x
    fem.assemble_vector(
        vector.array, discretization.compile(-ufl.replace(a, {a.arguments()[1]: u}))
    )
    if not load_case.form.empty():
        L = forms.with_quadrature(
            forms.on_space(load_case.form, W), discretization.cells.element, degree
        )
        fem.assemble_vector(vector.array, discretization.compile(L))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array.copy()


def _free_dofs(load_case: LoadCase, fine: Cells) -> np.ndarray:
    """w vanishes on every vertex, edge, facet and cell on which all of u's dofs are given."""
    cells = load_case.model.cells
    fixed = cells.restrict(load_case.model.supports.fixed)
    held = np.zeros((cells.components, *fine.nodes.shape))
    closures = (x.element.basix_element.entity_closure_dofs for x in (cells, fine))
    for entities in zip(*closures, strict=True):
        for own, finer in zip(*entities, strict=True):
            held[:, finer] += fixed[:, own].all(axis=1, keepdims=True)
    return (fine.assemble(held) == 0).T.ravel()
