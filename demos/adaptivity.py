# %% [markdown]
# # Refining to a tolerance
#
# An L-shaped bracket, whose stress is singular at the inner corner and at the ends of the clamp.
# `adapt` refines it until the guaranteed bound is below 1% of the solution.
#
# **What to look at.** The mesh gathers at the singular points, and the error ends up spread evenly.
# With quadratic elements the adaptive bound falls like 1 / dofs, which uniform refinement is far
# from doing.

# %%
import warnings
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import pyvista
import ufl
from dolfinx import fem, mesh

import dolfinx_ddmerr as ddmerr

comm = MPI.COMM_WORLD
output = Path("output")
output.mkdir(exist_ok=True)
pyvista.OFF_SCREEN = True

# %% [markdown]
# The first mesh is a coarse square without one quarter. Tags mark the clamped foot and the loaded
# end, and `adapt` carries them over to each finer mesh.

# %%
square = mesh.create_rectangle(comm, [(-1, -1), (1, 1)], [8, 8], ghost_mode=mesh.GhostMode.none)
cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
x, y, _ = mesh.compute_midpoints(square, 2, cells).T
bracket = mesh.create_submesh(square, 2, cells[(x < 0) | (y > 0)])[0]

CLAMPED, LOADED = 1, 2
foot = mesh.locate_entities_boundary(bracket, 1, lambda x: np.isclose(x[1], -1))
end = mesh.locate_entities_boundary(bracket, 1, lambda x: np.isclose(x[0], 1))
both = np.union1d(foot, end)
tags = mesh.meshtags(bracket, 1, both, np.where(np.isin(both, foot), CLAMPED, LOADED))

# %% [markdown]
# `adapt` needs the problem as a function of a mesh and its tags, which it then refines.


# %%
def build(domain, cell_tags, facet_tags):
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    sigma = 0.58 * ufl.div(u) * ufl.Identity(2) + 0.77 * ufl.sym(ufl.grad(u))
    ds = ufl.Measure("ds", domain, subdomain_data=facet_tags)
    dofs = fem.locate_dofs_topological(V, 1, facet_tags.find(CLAMPED))
    bcs = [fem.dirichletbc(np.zeros(2), dofs, V)]
    return ufl.inner(sigma, ufl.grad(v)) * ufl.dx, -v[1] * ds(LOADED), bcs


# %% [markdown]
# Each step solves, marks the cells that hold half of the squared error, and refines them. With
# `fraction=1` every cell is marked, which gives uniform refinement to compare with.

# %%
adaptive = ddmerr.adapt(build, bracket, facet_tags=tags, tolerance=0.01)
with warnings.catch_warnings(action="ignore"):  # that it misses the goal, as it will
    uniform = ddmerr.adapt(build, bracket, facet_tags=tags, tolerance=0.01, fraction=1, max_steps=3)
if comm.rank == 0:
    print(f"Adaptive: {adaptive}\nUniform: {uniform}")

# %% [markdown]
# The history has the bound for each mesh. The singular points slow uniform refinement down, but not
# the adaptive one.

# %%
figure, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
for name, result in (("uniform", uniform), ("adaptive", adaptive)):
    dofs, bounds = np.transpose([(step.dofs, step.relative) for step in result.history])
    ax.loglog(dofs, bounds, "o-", label=name)
ax.loglog(dofs[3:], 0.7 * bounds[-1] * dofs[-1] / dofs[3:], "k--", label="1 / dofs")
ax.set(xlabel="dofs", ylabel="guaranteed relative error")
ax.legend()
if comm.rank == 0:
    figure.savefig(output / "adaptivity_rates.png", dpi=150)

# %% [markdown]
# On the last mesh no zone stands out: each cell has about the same share of the error.

# %%
picture = ddmerr.plot.error_map(adaptive.problem.estimate, log=True)
picture.show(screenshot=output / "adaptivity_mesh.png")
