# ruff: noqa
# fmt: off
# The program of README in release 0.1.0. It must keep working as it is.
from mpi4py import MPI
import numpy as np, ufl
from dolfinx import fem, mesh
from dolfinx_ddmerr import LinearProblem  # was: from dolfinx.fem.petsc import LinearProblem

domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (8, 1)], [128, 16])
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
sigma = 0.6 * ufl.div(u) * ufl.Identity(2) + 0.8 * ufl.sym(ufl.grad(u))
a, L = ufl.inner(sigma, ufl.grad(v)) * ufl.dx, -v[1] * ufl.dx
clamped = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))

problem = LinearProblem(a, L, bcs=[fem.dirichletbc(np.zeros(2), clamped, V)])
uh = problem.solve()
print(problem.estimate)  # the upper bound, its two parts, and whether it is guaranteed
