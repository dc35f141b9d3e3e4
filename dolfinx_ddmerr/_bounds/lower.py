"""A lower bound: any admissible test field w gives |residual(w)| / |w|."""

from functools import partial

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from .._descent import descend
from .._model import forms
from .._model.cells import Cells
from .._model.loading import Loading
from .._parallel import total

_PATIENCE = 30


def lower_bound(loading: Loading, u: fem.Function) -> float:
    """Takes w from a few Jacobi CG steps in the next degree. Collective."""
    structure = loading.structure
    cells, domain, shape = structure.cells, structure.domain, structure.cells.shape
    element = basix.ufl.element(
        "P", shape.cell, shape.degree + 1, shape=cells.V.value_shape or None
    )
    W = fem.functionspace(cells.mesh, element)
    degree = max(structure.quadrature_degree + 2, loading.quadrature_degree(shape.degree + 1))
    if not structure.is_polynomial:
        degree += 4
    a = forms.with_quadrature(forms.on_space(structure.form, W), shape, degree)

    K = fem.assemble_matrix(domain.compile(a))
    K.scatter_reverse()
    right = _assemble(loading, W, a, u, degree)
    owned = W.dofmap.index_map.size_local * cells.components
    matrix = K.to_scipy(ghosted=True).tocsr()[:owned]
    x = la.vector(K.index_map(1), cells.components)

    def stiffness(w: np.ndarray, out: np.ndarray) -> np.ndarray:
        x.array[:owned] = w
        x.scatter_forward()
        out[:] = matrix @ x.array
        return out

    jacobi = partial(np.multiply, _free_dofs(loading, Cells(W))[:owned] / matrix.diagonal()[:owned])
    w = np.zeros(owned)
    descend(cells.comm, [w], -right[:owned], stiffness, jacobi, 0.0, _PATIENCE)
    energy = total(cells.comm, w @ stiffness(w, np.empty(owned)))
    return abs(total(cells.comm, right[:owned] @ w)) / energy**0.5 if energy > 0 else 0.0


def _assemble(
    loading: Loading, W: fem.FunctionSpace, a: ufl.Form, u: fem.Function, degree: int
) -> np.ndarray:
    """L(w) - a(u, w). The two forms may have different tags, so they go one by one. Collective."""
    domain, vector = loading.structure.domain, fem.Function(W).x
    fem.assemble_vector(vector.array, domain.compile(-ufl.replace(a, {a.arguments()[1]: u})))
    if not loading.form.empty():
        L = forms.with_quadrature(forms.on_space(loading.form, W), domain.cells.shape, degree)
        fem.assemble_vector(vector.array, domain.compile(L))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array.copy()


def _free_dofs(loading: Loading, fine: Cells) -> np.ndarray:
    """w vanishes on every vertex, edge, facet and cell on which all of u's dofs are given."""
    cells = loading.structure.cells
    fixed = cells.restrict(loading.structure.supports.fixed)
    held = np.zeros((cells.components, *fine.nodes.shape))
    closures = (x.shape.element.entity_closure_dofs for x in (cells, fine))
    for entities in zip(*closures, strict=True):
        for own, finer in zip(*entities, strict=True):
            held[:, finer] += fixed[:, own].all(axis=1, keepdims=True)
    return (fine.assemble(held) == 0).T.ravel()
