# %% [markdown]
# # A part of two materials, in parallel
#
# A polymer block with a steel bar inside, clamped at one end and pressed from above. Run it as
# `mpiexec -n 2 python demos/two_materials.py`.
#
# **What to look at.** The cut shows the error along the bar, where it enters the clamp and where it
# ends. Open `output/two_materials.xdmf` in ParaView for the displacement, the three error maps and
# the subdomains.

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pyvista
import ufl
from dolfinx import fem, io, mesh

import dolfinx_ddmerr as ddmerr

comm = MPI.COMM_WORLD
output = Path("output")
output.mkdir(exist_ok=True)
pyvista.OFF_SCREEN = True

# %% [markdown]
# The modulus is a DG0 Function, 70 times larger in the bar than in the block.

# %%
domain = mesh.create_box(comm, [(0, -20, -20), (100, 20, 20)], [30, 12, 12])  # in millimetres
E = fem.Function(fem.functionspace(domain, ("DG", 0)))  # in megapascals
E.interpolate(lambda x: np.where((np.abs(x[1:]).max(axis=0) < 10) & (x[0] < 70), 210e3, 3e3))
nu = 0.33

V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
clamped = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
top = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[2], 20))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 2, top, 1))

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
sigma = E / (1 + nu) * (ufl.sym(ufl.grad(u)) + nu / (1 - 2 * nu) * ufl.div(u) * ufl.Identity(3))
a = ufl.inner(sigma, ufl.grad(v)) * ufl.dx
L = -2.0 * ufl.dot(ufl.FacetNormal(domain), v) * ds(1)

# %% [markdown]
# We ask for 8 subdomains, in total over the ranks. Left to itself, the solver chooses what it
# expects to be fastest, which may be a direct solve.

# %%
uh = fem.Function(V, name="displacement")
problem = ddmerr.LinearProblem(a, L, [fem.dirichletbc(np.zeros(3), clamped, V)], u=uh, subdomains=8)
problem.solve()
estimate = problem.estimate
if comm.rank == 0:
    print(f"{problem.solver.getIterationNumber()} iterations on {comm.size} rank(s)\n{estimate}")

# %% [markdown]
# The maps are ordinary DG0 Functions, so DOLFINx's writers take them.

# %%
parts = fem.Function(E.function_space, name="subdomain")
parts.x.array[problem.subdomains.indices] = problem.subdomains.values
maps = estimate.indicators, estimate.discretization_indicators, estimate.algebraic_indicators
with io.XDMFFile(comm, output / "two_materials.xdmf", "w") as file:
    file.write_mesh(domain)
    for function in (uh, *maps, parts):
        file.write_function(function)

# %% [markdown]
# `cut` hides the front half, so that the bar can be seen.

# %%
ddmerr.plot.error_map(estimate, log=True, cut="-y").show(screenshot=output / "two_materials.png")
