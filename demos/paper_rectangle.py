# %% [markdown]
# # The paper's rectangle
#
# An 8 x 1 rectangle in plane stress, clamped all round, with a known polynomial solution. FETI
# solves it on 8 squares. We estimate the error at every iteration, with the paper's estimator and
# with ours.
#
# **What to look at.** The algebraic error falls steadily while the discretization error stays put,
# so nothing improves after iteration 2. The paper's estimate settles 60% above the true error, and
# our guaranteed bound within 1% of it.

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
# The body force is made from the exact solution, so that the true errors can be computed.

# %%
domain = mesh.create_rectangle(comm, [(0, 0), (8, 1)], [128, 16])
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
E, nu = 1.0, 0.3


def sigma(u):
    return E / (1 + nu) * (ufl.sym(ufl.grad(u)) + nu / (1 - nu) * ufl.div(u) * ufl.Identity(2))


x, y = ufl.SpatialCoordinate(domain)
exact = ufl.as_vector([x * (x - 8) * y * (y - 1) ** 3, x * y**2 * (x - 8) * (y - 1)])
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(sigma(u), ufl.grad(v)) * ufl.dx
L = -ufl.dot(ufl.div(sigma(exact)), v) * ufl.dx

domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(np.zeros(2), boundary, V)]

# %% [markdown]
# Cell tags give the subdomains: here the 8 unit squares.

# %%
cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
column = mesh.compute_midpoints(domain, 2, cells)[:, 0].astype(np.int32)
squares = mesh.meshtags(domain, 2, cells, column)

# %% [markdown]
# A monitor sees both states of every iteration: the continuous `u_D`, and `u_N`, which is in
# equilibrium but jumps between subdomains. Theorem 1 of the paper bounds the error of `u_N`.


# %%
def true_error(w):
    energy = fem.form(ufl.inner(sigma(exact - w), ufl.grad(exact - w)) * ufl.dx)
    return np.sqrt(comm.allreduce(fem.assemble_scalar(energy)))


def solve(title, estimator):
    rows = []

    def monitor(state):
        estimate = state.estimate()
        parts = state.algebraic, estimate.discretization
        errors = true_error(state.u_N), true_error(state.u_D)
        rows.append([*parts, sum(parts), estimate.upper_bound, *errors])

    options = {"method": "feti", "subdomains": squares, "rtol": 1e-9}
    problem = ddmerr.LinearProblem(a, L, bcs, estimator=estimator, monitor=monitor, **options)
    problem.solve()
    if comm.rank == 0:
        names = "sqrt(r.z)", "e_CR(u_N)", "Theorem 1", "e_CR(u_D)", "|u - u_N|", "|u - u_D|"
        print(f"\n{title}\nit" + "".join(f"{name:>13}" for name in names))
        for iteration, row in enumerate(rows):
            print(f"{iteration:2}" + "".join(f"{value:13.6g}" for value in row))
        print(problem.estimate)
    return problem, np.transpose(rows)


_, theirs = solve("The paper's estimator", ddmerr.Estimator(local="refined", sharpen=False))
problem, ours = solve("The default estimator", ddmerr.Estimator())

# %% [markdown]
# The paper's two plots: the bounds beside the true errors, and the two sources of error.

# %%
algebraic, *_, error_N, error_D = ours
bounds, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
sources, log_ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
for name, table, line in (("paper", theirs, ":"), ("ours", ours, "-")):
    ax.plot(table[2], f"C0s{line}", label=rf"$\sqrt{{r^Tz}} + e_{{CR}}(u_N)$, {name}")
    ax.plot(table[3], f"C3o{line}", label=f"$e_{{CR}}(u_D)$, {name}", markersize=4)
    log_ax.semilogy(table[1], f"C3d{line}", label=f"$e_{{CR}}(u_N)$, {name}")
log_ax.semilogy(ours[2], "C0s-", label=r"$\sqrt{r^Tz} + e_{CR}(u_N)$, ours", fillstyle="none")
log_ax.semilogy(algebraic, "C2^-", label=r"$\sqrt{r^Tz}$")
ax.plot(error_D, "k+--", label=r"true error of $u_D$", markersize=10)
for axes in (ax, log_ax):
    axes.plot(error_N, "kx", label=r"true error of $u_N$")
    axes.set(xlabel="iteration", ylabel="error in the energy norm")
    axes.legend()
if comm.rank == 0:
    bounds.savefig(output / "rectangle_bounds.png", dpi=150)
    sources.savefig(output / "rectangle_sources.png", dpi=150)

# %% [markdown]
# The share of each cell in the final bound, with the subdomains outlined.

# %%
picture = ddmerr.plot.error_map(problem.estimate, subdomains=problem.subdomains)
picture.show(screenshot=output / "rectangle_error.png")
if comm.rank == 0:
    print(f"\nThe pictures are in {output}/")
