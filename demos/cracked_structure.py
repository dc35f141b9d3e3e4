# %% [markdown]
# # The paper's cracked structure
#
# A plate with a clamped base, a clamped hole, a hole under pressure from which a crack runs, and a
# pull on an upper edge. The paper prints no dimensions. The holes, the crack and the loaded edge
# follow related work, and the outline is drawn round them: this is a look-alike.
#
# **What to look at.** The curves are L-shaped: after a few iterations on 16 subdomains, the
# estimate is that of the sequential solve, and the adapted stop ends there. By then each cell's
# contribution has settled too, so the map is fit to guide remeshing.

# %%
import dataclasses
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import gmsh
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
# ## The mesh
#
# gmsh meshes the plate with the crack as a line in it. Doubling the nodes on that line opens it.

# %%
outline = [(5, 0), (155, 0), (155, 165), (130, 190), (75, 185), (46.5, 212), (13.5, 200), (5, 130)]
clamped_hole, pressed_hole = (66.5, 69, 37.8), (112, 142, 20)
mouth, tip = np.array([112.0, 122.0]), np.array([109.0, 105.0])


def triangulate(size):
    """Points and triangles. The crack is open because its nodes are doubled, but for the tip."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    occ = gmsh.model.occ
    corners = [occ.addPoint(*corner, 0) for corner in outline]
    edges = [occ.addLine(*ends) for ends in zip(corners, np.roll(corners, -1), strict=True)]
    plate = [(2, occ.addPlaneSurface([occ.addCurveLoop(edges)]))]
    holes = [(2, occ.addDisk(x, y, 0, r, r)) for x, y, r in (clamped_hole, pressed_hole)]
    crack = [(1, occ.addLine(occ.addPoint(*mouth, 0), occ.addPoint(*tip, 0)))]
    occ.fragment(occ.cut(plate, holes)[0], crack)
    occ.synchronize()
    gmsh.model.mesh.generate(2)
    tags, x, _ = gmsh.model.mesh.getNodes()
    x = x.reshape(-1, 3)[np.argsort(tags), :2]
    cells = np.searchsorted(np.sort(tags), gmsh.model.mesh.getElements(2)[2][0]).reshape(-1, 3)
    gmsh.finalize()

    along, across = np.linalg.solve(np.c_[mouth - tip, (1, 0)], (x - tip).T)
    on_crack = np.flatnonzero((np.abs(across) < 1e-6) & (along > 1e-6) & (along < 1 + 1e-6))
    twin = np.arange(len(x))
    twin[on_crack] = len(x) + np.arange(len(on_crack))
    right = across[cells].mean(axis=1) > 0
    cells[right] = twin[cells[right]]
    return np.vstack([x, x[on_crack]]), cells


points, cells = triangulate(3.5) if comm.rank == 0 else (np.zeros((0, 2)), np.zeros((0, 3), int))
geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
domain = mesh.create_mesh(comm, cells, geometry, points)


# %% [markdown]
# ## The problem
#
# Plane stress, with a unit pressure in the upper hole and a unit pull on the slanted edge.


# %%
def facets(where):
    return mesh.locate_entities_boundary(domain, 1, where)


def circle(x0, y0, radius):
    return lambda x: np.isclose(np.hypot(x[0] - x0, x[1] - y0), radius)


pressed = facets(circle(*pressed_hole))
pulled = facets(lambda x: np.isclose(x[1], (12 * x[0] + 6438) / 33))
loaded = np.union1d(pressed, pulled)
tags = mesh.meshtags(domain, 1, loaded, 1 + np.isin(loaded, pulled).astype(np.int32))
ds = ufl.Measure("ds", domain, subdomain_data=tags)

V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
held = np.union1d(facets(circle(*clamped_hole)), facets(lambda x: np.isclose(x[1], 0)))
bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, held), V)]

E, nu = 1.0, 0.3
u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)
sigma = E / (1 + nu) * (ufl.sym(ufl.grad(u)) + nu / (1 - nu) * ufl.div(u) * ufl.Identity(2))
a = ufl.inner(sigma, ufl.grad(v)) * ufl.dx
L = -ufl.dot(n, v) * ds(1) + ufl.dot(n, v) * ds(2)

# %% [markdown]
# ## When to stop
#
# For each estimator: FETI to a classical tolerance with an estimate at every iteration, FETI with
# the adapted stop, and the sequential estimate, from one subdomain a rank.


# %%
def solve(**options):
    problem = ddmerr.LinearProblem(a, L, bcs, method="feti", **options)
    problem.solve()
    return problem


estimators = {
    "The paper's estimator": ddmerr.Estimator(local="refined", sharpen=False),
    "The default estimator": ddmerr.Estimator(),
}
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (title, estimator) in zip(axes, estimators.items(), strict=True):
    states = []
    classical = solve(subdomains=16, estimator=estimator, rtol=1e-8, monitor=states.append)
    estimates = [state.estimate() for state in states]
    adapted = solve(subdomains=16, estimator=estimator)
    sequential = solve(subdomains=1, estimator=estimator, rtol=1e-10).estimate.upper_bound
    stop, last = adapted.state.iteration, classical.state.iteration

    ddmerr.plot.convergence(classical, ax=ax)
    ax.axhline(sequential, color="black", linewidth=1, label="sequential estimate")
    ax.axvline(stop, color="grey", linestyle=":", label="adapted stop")
    ax.set(title=title, ylim=(1e-3 * sequential, None))
    ax.legend()
    if comm.rank == 0:
        print(f"{title}: {sequential:.4g} sequentially, {adapted.estimate.upper_bound:.4g} at the")
        print(f"  adapted stop, after {stop} iterations. rtol=1e-8 takes {last}.")
if comm.rank == 0:
    figure.savefig(output / "crack_convergence.png", dpi=150)

# %% [markdown]
# ## Where the error is
#
# The error is largest at the crack's tip and round the pressed hole. The white lines are the
# borders of the subdomains, which leave no trace in the map.

# %%
picture = ddmerr.plot.error_map(adapted.estimate, log=True, subdomains=adapted.subdomains)
picture.show(screenshot=output / "crack_error.png")

# %% [markdown]
# How far each cell's contribution is from its final value, relative to the whole estimate: at the
# start, and at the adapted stop. Mind the two scales.

# %%
final = estimates[-1]
for name, iteration in (("start", 0), ("stop", stop)):
    change = estimates[iteration].discretization_indicators.copy()
    change.x.array[:] = np.abs(change.x.array - final.discretization_indicators.x.array)
    change.x.array[:] /= final.discretization
    picture = ddmerr.plot.error_map(
        dataclasses.replace(final, indicators=change),
        log=True,
        subdomains=classical.subdomains,
        label=f"Distance from the final contribution, iteration {iteration}",
    )
    picture.show(screenshot=output / f"crack_change_{name}.png")
