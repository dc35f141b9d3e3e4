# %% [markdown]
# # A Gamma-shaped structure
#
# Clamped at its foot, and pulled and sheared at the end of its arm. FETI and BDD solve it on
# several partitions.
#
# **What to look at.** Against the residual, all the curves are L-shaped and level off at one value:
# the converged bound depends on neither the method nor the partition. The adapted stop ends near
# the corner of the L.

# %%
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
# The structure is cut from a rectangle, and is in plane stress.

# %%
box = mesh.create_rectangle(comm, [(0, 0), (3, 4)], [36, 48], ghost_mode=mesh.GhostMode.none)
cells = np.arange(box.topology.index_map(2).size_local, dtype=np.int32)
x, y, _ = mesh.compute_midpoints(box, 2, cells).T
domain = mesh.create_submesh(box, 2, cells[(x < 1) | (y > 3)])[0]
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
foot = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
bcs = [fem.dirichletbc(np.zeros(2), foot, V)]
end = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 3))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, end, 1))

E, nu = 1.0, 0.3
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
sigma = E / (1 + nu) * (ufl.sym(ufl.grad(u)) + nu / (1 - nu) * ufl.div(u) * ufl.Identity(2))
a = ufl.inner(sigma, ufl.grad(v)) * ufl.dx
L = ufl.dot(fem.Constant(domain, (1.0, -1.0)), v) * ds(1)


# %% [markdown]
# Each method and partition is solved twice. One solve goes to a classical tolerance, with a monitor
# that asks for the bound at every iteration: this gives the curve. The other uses the adapted stop,
# which is the star. The dotted line is the estimate of the paper's own estimator.


# %%
def solve(**options):
    problem = ddmerr.LinearProblem(a, L, bcs, **options)
    problem.solve()
    return problem


figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, method in zip(axes, ("feti", "bdd"), strict=True):
    for count in (4, 8, 24):
        options = {"method": method, "subdomains": count}
        classical = solve(**options, rtol=1e-8, monitor=lambda state: state.estimate())
        adapted = solve(**options)
        curve = [(record.algebraic, record.upper_bound) for record in classical.history]
        ax.loglog(*np.transpose(curve), "o-", markersize=3, label=f"{count} subdomains")
        star = ax.plot(adapted.estimate.algebraic, adapted.estimate.upper_bound, "k*", markersize=9)
        if comm.rank == 0:
            print(
                f"{method:4} on {count:2} subdomains:",
                f"bound {adapted.estimate.upper_bound:.4f} after {adapted.state.iteration:2}",
                f"iterations, and {classical.estimate.upper_bound:.6f}",
                f"after {classical.state.iteration}",
            )
    star[0].set_label("adapted stop")
    ax.set(title=method.upper(), xlabel=r"algebraic error $\sqrt{r^Tz}$", ylabel="upper bound")
    ax.invert_xaxis()

papers = ddmerr.Estimator(local="refined", sharpen=False)
theirs = ddmerr.estimate_error(a, L, classical.u, bcs, estimator=papers).upper_bound
for ax in axes:
    ax.axhline(theirs, color="grey", linestyle=":", label="the paper's estimate, converged")
    ax.legend()
if comm.rank == 0:
    print(f"The paper's estimator gives {theirs:.4f}.")
    figure.savefig(output / "gamma_convergence.png", dpi=150)

# %% [markdown]
# The finest of the partitions. Subdomains that do not touch the foot float, and the coarse problem
# balances them.

# %%
ddmerr.plot.subdomains(adapted).show(screenshot=output / "gamma_subdomains.png")
