"""Random problems with a known solution. `python -m tests.draws 0 2000` checks that many.

Each family's forms are compiled once: all that is drawn sits in Constants and Functions.
"""

import itertools
import math
import sys
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_ddmerr as ddmerr
from benchmarks import meshes, problems

# cell, degree, whether it is elasticity, whether it has springs, prestress and contrast
FAMILIES = [
    ("triangle", 1, True, False),
    ("tetrahedron", 1, True, False),
    ("triangle", 2, True, True),
    ("quadrilateral", 1, True, True),
    ("triangle", 1, False, True),
    ("triangle", 1, True, True),
    ("tetrahedron", 1, True, True),
    ("triangle", 3, True, False),
    ("quadrilateral", 2, True, False),
    ("tetrahedron", 2, True, False),
    ("hexahedron", 1, True, True),
    ("tetrahedron", 3, False, False),
    ("quadrilateral", 1, False, False),
    ("hexahedron", 2, False, True),
    ("hexahedron", 2, True, False),
    ("tetrahedron", 3, True, False),
]


MIX = FAMILIES + FAMILIES[:9] + 3 * FAMILIES[:5]  # the cheap ones come up more often


def random_mesh(rng, cell, degree):
    """A graded, jittered and shuffled mesh of the image A [0, 1]^dim of the unit box, and A."""
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    simplex = cell in ("triangle", "tetrahedron")
    counts = rng.integers(2, 9 if dim == 2 else 5 if degree == 1 else 4, dim)
    unit = meshes.box([1] * dim, counts, cell, MPI.COMM_SELF).geometry
    x, cells = unit.x[:, :dim].copy(), unit.dofmaps[0].copy()
    inside = (x > 1e-9) & (x < 1 - 1e-9)
    x += simplex * inside * rng.uniform(-0.12, 0.12, x.shape) / counts
    growth = rng.uniform(0.01, 1.5, dim)
    x = np.expm1(growth * x) / np.expm1(growth)
    if simplex:
        cells = rng.permuted(cells, axis=1)
    else:  # any symmetry of the box
        for row in cells:
            flipped = np.flip(row.reshape([2] * dim), tuple(np.flatnonzero(rng.random(dim) < 0.5)))
            row[:] = flipped.transpose(rng.permutation(dim)).flatten()
    A = np.diag(3 ** rng.uniform(-1, 1, dim))
    if rng.random() < 0.5:
        A = (
            np.linalg.qr(rng.normal(size=(dim, dim)))[0]
            @ (np.eye(dim) + 0.4 * np.eye(dim, k=1))
            @ A
        )
    A *= 10.0 ** rng.choice([-6, 0, 0, 3])
    order = rng.permutation(len(x))
    x, cells = (x @ A.T)[order], rng.permutation(np.argsort(order)[cells])
    return meshes.from_arrays(x, cells, cell, ghosts=rng.random() < 0.5), A


def random_law(rng, dim, elastic):
    """H on flat gradients: isotropic, at times nearly incompressible, or anisotropic."""
    size = dim * dim if elastic else dim
    root = np.eye(size) + 0.5 * rng.normal(size=(size, size))
    H = root @ root.T + 0.05 * np.eye(size)
    if not elastic:
        return H
    if rng.random() < 0.6:
        nu, trace = rng.choice([0, 0.3, 0.45, 0.499]), np.eye(dim).ravel()
        H = np.eye(size) + nu / (1 - 2 * nu) * np.outer(trace, trace)
    symmetric = (np.eye(size) + np.eye(size)[np.arange(size).reshape(dim, dim).T.ravel()]) / 2
    return symmetric @ H @ symmetric


def random_problem(rng, cell, degree, elastic, rich):
    """The problem, and a quantity that is a weighted mean over the body."""
    domain, A = random_mesh(rng, cell, degree)
    dim, size = len(A), np.linalg.norm(A, 2)
    m, modulus = dim if elastic else 1, 10.0 ** rng.choice([-3, 0, 11])
    V = fem.functionspace(domain, ("P", degree, (m,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    # Each component is an affine function plus a product of others, which vanish on its supports.
    faces = [(axis, side) for axis in range(dim) for side in (0, 1)]
    planes = np.array([[*np.linalg.inv(A)[axis], -side] for axis, side in faces])
    factors = rng.normal(size=(m, degree + 3, dim + 1)) / [*[size] * dim, 1]
    clamped = [] if rich and rng.random() < 0.3 else [rng.integers(len(faces))]
    rollers = [rng.choice(len(faces), rng.integers(3), replace=False) for _ in range(m)]
    bcs, values = [], fem.Function(V)
    values.interpolate(lambda x: factors[:, 0, :dim] @ x[:dim] + factors[:, 0, dim:])
    for i, own in enumerate(rollers):
        for k, face in enumerate([*clamped, *own], 1):
            factors[i, k] = normal = planes[face]
            on = problems.facets(
                domain, lambda x, n=normal: np.abs(n[:dim] @ x[:dim] + n[dim]) < 1e-9
            )
            dofs = fem.locate_dofs_topological(V, dim - 1, on)
            if m == 1:
                bcs.append(fem.dirichletbc(values, dofs))
            else:
                part = values.sub(i).collapse()
                dofs = fem.locate_dofs_topological((V.sub(i), part.function_space), dim - 1, on)
                bcs.append(fem.dirichletbc(part, dofs, V.sub(i)))

    # One Constant, so that UFL orders the operands alike in every draw.
    H = modulus * random_law(rng, dim, elastic)
    springs = modulus * 10 ** rng.uniform(-4, 2, 2) / [size**2, size]
    numbers = np.concatenate([H.ravel(), factors.ravel(), springs, rng.normal(size=m)])
    constant = fem.Constant(domain, numbers)
    entries = (constant[k] for k in range(len(numbers)))

    def take(*shape):
        return np.array(list(itertools.islice(entries, math.prod(shape))), object).reshape(shape)

    H, factors, springs, weights = take(m, dim, m, dim), take(*factors.shape), take(2), take(m)
    H, x = ufl.as_tensor(H.tolist()), ufl.SpatialCoordinate(domain)
    affine = [[ufl.dot(ufl.as_vector(list(f[:dim])), x) + f[dim] for f in own] for own in factors]
    exact = ufl.as_vector([own[0] + math.prod(own[1:]) for own in affine])

    def stress(w):
        i, j, k, n = ufl.indices(4)
        return ufl.as_tensor(H[i, j, k, n] * ufl.grad(w)[k, n], (i, j))

    a = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx
    L = -ufl.dot(ufl.div(stress(exact)), v) * ufl.dx
    L += ufl.dot(stress(exact) * ufl.FacetNormal(domain), v) * ufl.ds
    if rich:
        contrast, cut = 10 ** rng.uniform(0, 4) - 1, np.linalg.inv(A)[0]
        extra = problems.cellwise(domain, lambda x: contrast * (cut @ x[:dim] > 0.45))
        more = extra * ufl.inner(stress(u), ufl.grad(v)) * ufl.dx
        more += springs[0] * ufl.dot(u, v) * ufl.dx + springs[1] * ufl.dot(u, v) * ufl.ds
        a, L = a + more, L + ufl.replace(more, {u: exact})
    quantity = ufl.dot(ufl.as_vector(list(weights)), v) * ufl.dx
    return problems.Problem(a, L, bcs, exact), quantity


def check(seed, families=FAMILIES):
    """Assert every promise on one draw, and return the upper bound over the true error."""
    rng = np.random.default_rng(seed)
    problem, quantity = random_problem(rng, *families[seed % len(families)])
    dim = problem.mesh.topology.dim
    count = problem.mesh.topology.index_map(dim).size_global
    subdomains = int(rng.integers(1, min(count, 12) + 1))
    if rng.random() < 0.25:  # scattered tags, which make many ragged parts
        subdomains = problems.cell_tags(problem.mesh, lambda x: np.arange(x.shape[1]) * 7 // 5 % 3)
    solver = ddmerr.LinearProblem(
        *problem.forms,
        method=str(rng.choice(["tfeti", "feti", "bdd"])),
        subdomains=subdomains,
        estimator=ddmerr.Estimator(sharpen=rng.random() < 0.8, lower_bound=True),
        **[{}, {"rtol": 1e-10}, {"max_it": int(rng.integers(4))}][rng.integers(3)],
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The solver reached max_it")
        u = solver.solve()
    estimate, error, direct = solver.estimate, problem.error(u), problem.direct()
    assert estimate.guaranteed, estimate.caveats
    assert estimate.lower_bound <= error <= estimate.upper_bound
    assert problem.distance(u, direct) <= estimate.algebraic * (1 + 1e-6) + 1e-8 * problem.norm(u)
    assert estimate.upper_bound <= (estimate.algebraic + estimate.discretization) * (1 + 1e-8)
    interval = solver.bound_quantity(quantity)
    value = problem.integrate(ufl.replace(quantity, {quantity.arguments()[0]: problem.exact}))
    slack = 1e-11 * abs(value)  # a quantity may be nearly exact
    assert interval.guaranteed, interval.caveats
    assert interval.lower - slack <= value <= interval.upper + slack
    return estimate.upper_bound / error


if __name__ == "__main__":
    ratios = [check(seed, MIX) for seed in range(*map(int, sys.argv[1:]))]
    if MPI.COMM_WORLD.rank == 0:
        low, median, high = np.percentile(ratios, [0, 50, 100])
        print(f"{len(ratios)} draws: bound over error {low:.4f} / {median:.3f} / {high:.3g}")
