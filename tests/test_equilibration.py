"""The recovered stress, checked at points by polynomial fits that share no code with it."""

import itertools

from mpi4py import MPI

import basix
import draws
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import METHODS, solved

from benchmarks import meshes, problems
from dolfinx_ddmerr._certification.state import iterate_behind
from dolfinx_ddmerr._equilibration.local_problems import constants
from dolfinx_ddmerr._forms.kinematics import Kinematics
from dolfinx_ddmerr._mesh.element import reference_element
from dolfinx_ddmerr._mesh.split import barycentric_split


class Piece:
    """The polynomial through values (points, dim, dim) of the stress, on one simplex."""

    def __init__(self, corners, x, values, degree):
        self.corners, self.x = corners, x
        powers = itertools.product(range(degree + 1), repeat=x.shape[1])
        self.powers = np.array([p for p in powers if sum(p) <= degree])
        self.origin, self.size = corners.mean(axis=0), np.ptp(corners)
        self.coefficients = np.linalg.lstsq(self.monomials(x), values.reshape(len(x), -1))[0]
        assert np.allclose(self(x), values, atol=1e-9 * np.abs(values).max())

    def monomials(self, x):
        return (((x - self.origin) / self.size)[:, None] ** self.powers).prod(axis=2)

    def __call__(self, x):
        return (self.monomials(x) @ self.coefficients).reshape(len(x), *[x.shape[1]] * 2)

    def divergence(self):
        steps = 1e-30j * np.eye(self.x.shape[1])  # a complex step is an exact derivative
        return sum(self(self.x + step)[:, :, j].imag for j, step in enumerate(steps)) / 1e-30


def pieces_of(solver):
    """The physical stress on every piece of every cell."""
    stress = iterate_behind(solver.state).recovery.stress
    model, domain = stress.forces.load_case.model, solver.u.function_space.mesh
    shape, everything = model.cells.element, slice(0, model.cells.count)
    points = stress.rule(2 * stress.degree + 2)[0]
    material = model.law.at(points)(everything)
    reference = stress.at(2 * stress.degree + 2)(material, everything)
    reference = np.tensordot(model.kinematics.strains, reference, 1).T
    vertices, simplices = barycentric_split(shape)
    axes = 1 + np.arange(shape.dim) if shape.is_simplex else 2 ** np.arange(shape.dim)
    for cell, values in enumerate(reference):
        x = domain.geometry.x[domain.geometry.dofmaps[0][cell], : shape.dim]
        edges = (x[axes] - x[0]).T
        J = edges @ np.linalg.inv(shape.frame)
        sigma = J @ values.reshape(-1, shape.dim, shape.dim) @ J.T / abs(np.linalg.det(J))
        parts = (np.split(array, len(simplices)) for array in (x[0] + points @ edges.T, sigma))
        for corners, *part in zip(x[0] + vertices[simplices] @ edges.T, *parts, strict=True):
            yield Piece(corners, *part, stress.degree)


@pytest.mark.parametrize(
    "cell, degree",
    [
        *itertools.product(["triangle", "tetrahedron", "quadrilateral"], [1, 2]),
        ("triangle", 3),
        ("hexahedron", 1),
    ],
)
def test_the_stress_is_admissible_at_points(cell, degree):
    """Clamped at x = 0, on rollers at y = 0, with linear loads that need no projection."""
    domain, A = draws.random_mesh(np.random.default_rng(4), cell, 3)
    dim = len(A)
    domain.geometry.x[:, :dim] = domain.geometry.x[:, :dim] @ np.linalg.inv(A).T
    V, u, v = problems.arguments(domain, degree)
    F, G = np.random.default_rng(0).normal(size=(2, dim, dim))
    x = ufl.SpatialCoordinate(domain)
    a = ufl.inner(problems.hooke(domain)(u), ufl.grad(v)) * ufl.dx
    L = ufl.dot(ufl.as_matrix(F) * x, v) * ufl.dx + ufl.dot(ufl.as_matrix(G) * x, v) * ufl.ds
    bcs = [problems.clamp(V, problems.plane(0, 0)), problems.clamp(V, problems.plane(1, 0), 1)]
    solver = solved(problems.Problem(a, L, bcs), subdomains=3, alpha=1.1, beta=1)

    pieces = list(pieces_of(solver))
    barycentric = np.linalg.inv([np.c_[piece.corners, np.ones(dim + 1)] for piece in pieces])
    weights = np.random.default_rng(1).dirichlet(np.ones(dim), 2)
    for piece in pieces:
        assert np.allclose(piece(piece.x), piece(piece.x).swapaxes(1, 2), atol=1e-9)
        assert np.allclose(-piece.divergence(), piece.x @ F.T, atol=1e-6)
        for corners in map(np.array, itertools.combinations(piece.corners, dim)):
            normal = np.linalg.svd(corners - corners[0])[2][-1]
            normal *= np.sign(normal @ (corners[0] - piece.origin))
            for point in (weights @ corners)[:, None]:
                beyond = np.flatnonzero(
                    (np.r_[point[0] + 1e-7 * normal, 1] @ barycentric > 0).all(axis=1)
                )
                wanted = pieces[beyond[0]](point) @ normal if len(beyond) else point @ G.T
                given = np.full(dim, len(beyond) or point[0, 0] > 1e-9, bool)
                given[1] &= bool(len(beyond) or point[0, 1] > 1e-9)
                assert np.allclose((piece(point) @ normal)[:, given], wanted[:, given], atol=1e-7)


@pytest.mark.any_ranks
@pytest.mark.parametrize("counts", [(9, 4), (4, 2, 2)])
def test_each_cell_is_in_balance(counts):
    """Against the load that DOLFINx assembles on each cell."""
    problem = problems.under_gravity(meshes.box((3, 1, 1)[: len(counts)], counts, ghosts=False))
    state = solved(problem, subdomains=6, alpha=1.1, beta=1).state
    stress, broken = iterate_behind(state).recovery.stress, state.u_N.function_space
    shape, dim = stress.lifting.element, len(counts)
    nodes = broken.dofmap.list[: stress.u.shape[-1]]
    load = ufl.replace(problem.L, {problem.L.arguments()[0]: ufl.TestFunction(broken)})
    forces = fem.assemble_vector(fem.form(load)).array.reshape(-1, dim)[nodes]
    tractions = stress.tractions.on(np.arange(len(nodes))).T
    np.add.at(forces.swapaxes(0, 1), shape.facet_nodes.ravel(), tractions.swapaxes(0, 1))
    moments = np.einsum("cni,cnj->cij", broken.tabulate_dof_coordinates()[nodes, :dim], forces)
    assert np.abs(forces.sum(axis=1)).max() < 1e-11
    assert np.abs(moments - moments.swapaxes(1, 2)).max() < 1e-11


@pytest.mark.any_ranks
@pytest.mark.parametrize("dim, degree", [(2, 1), (2, 3), (3, 1)])
def test_the_converged_bound_depends_on_no_method_partition_or_rank_count(dim, degree):
    def bound(comm, ghosts=True, **options):
        make = (
            meshes.l_shape
            if dim == 2
            else lambda _, **rest: meshes.box((2, 1, 1), (4, 2, 3), **rest)
        )
        domain = make(1 / 3, comm=comm, ghosts=ghosts)
        load = np.arange(1.0, dim + 1)
        problem = problems.loaded(domain, degree, problems.plane(1, 1), load=load)
        problem.bcs.append(problems.clamp(problem.V, problems.plane(0, dim - 1), 0))
        return solved(problem, rtol=1e-12, **options).estimate.upper_bound

    serial = bound(MPI.COMM_SELF, subdomains=1)
    for method, count in zip(METHODS, (4, 7, 11), strict=True):
        found = bound(MPI.COMM_WORLD, count > 5, method=method, subdomains=count)
        assert found == pytest.approx(serial, rel=1e-8)


def test_a_constant_against_its_closed_form():
    """On the unit square, the best constant for fields of zero mean is 1 / pi."""
    square = reference_element(basix.CellType.quadrilateral, 1)
    assert constants.ritz_body(square, Kinematics(2, 1, False), 0, 10) == pytest.approx(1 / np.pi)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_the_margins_cover_a_finer_computation(cell):
    shape = reference_element(basix.CellType[cell], 2)
    kinematics, finer = Kinematics(shape.dim, shape.dim, True), 22 if shape.dim == 2 else 11
    body, trace = (
        constants.body_constant(shape, kinematics, 2),
        constants.trace_constant(shape, kinematics),
    )
    assert 1.09 * constants.ritz_body(shape, kinematics, 2, finer) < body
    assert 1.35 * constants.ritz_trace(shape, kinematics, finer) < trace
