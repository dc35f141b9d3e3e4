"""Time and memory beside DOLFINx's own solvers. `python -m benchmarks.speed` runs it all.

Each measurement runs in a process of its own, so that peak memory means something, and after a
small problem of the same kind has warmed the caches. Times run from the forms to the result.
"""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import la
from dolfinx.fem.petsc import LinearProblem

import dolfinx_ddmerr as ddmerr
from dolfinx_ddmerr import _problem
from dolfinx_ddmerr._certification import certifier, state
from dolfinx_ddmerr._ddm import solver

from . import meshes, problems


def cube(n, degree=1):
    return problems.under_gravity(meshes.box((1, 1, 1), [round(n)] * 3), degree)


def holes(size, cell):
    """Meshing takes longer than solving, so the mesh is kept in output/."""
    path = Path("output", f"holes_{cell}_{size:.5f}.npz")
    if MPI.COMM_WORLD.rank == 0 and not path.exists():
        path.parent.mkdir(exist_ok=True)
        np.savez(path, *meshes.holed_arrays(size, 2 if cell == "triangle" else 3))
    MPI.COMM_WORLD.barrier()
    return problems.under_gravity(meshes.from_arrays(*np.load(path).values(), cell))


# By name, a function of the number of cells along a side, relative to the full size.
PROBLEMS = {
    "rectangle": lambda s: problems.paper_rectangle(8 * round(176 * s), round(176 * s)),
    "cube": lambda s: cube(40 * s),
    "holes 2D": lambda s: holes(0.0095 / s, "triangle"),
    "holes 3D": lambda s: holes(0.08 / s, "tetrahedron"),
    "cube P2": lambda s: cube(16 * s, degree=2),
}
SMALL = 0.12


def mumps(problem):
    ordering = {"mat_mumps_icntl_7": 0 if problem.mesh.topology.dim == 2 else 5}  # AMD or METIS
    options = {"petsc_options_prefix": "peer_", "petsc_options": problems.DIRECT}
    for key, value in ordering.items():  # MUMPS reads these when it factorises
        PETSc.Options("peer_")[key] = value
    LinearProblem(problem.a, problem.L, bcs=problem.bcs, **options).solve()
    return {}


def gamg(problem, **tuning):
    options = {
        "ksp_type": "cg",
        "ksp_rtol": 1e-4,
        "pc_type": "gamg",
        "mg_levels_ksp_type": "chebyshev",
        "mg_levels_pc_type": "jacobi",
    }
    for key, value in (options | tuning).items():  # the levels read theirs when they are built
        PETSc.Options("peer_")[key] = value
    peer = LinearProblem(
        problem.a, problem.L, bcs=problem.bcs, petsc_options_prefix="peer_", petsc_options={}
    )
    V, dim = problem.V, problem.mesh.geometry.dim
    points = la.petsc.create_vector([(V.dofmap.index_map, dim)])
    points.array[:] = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :dim].ravel()
    peer.A.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
    peer.A.setOption(PETSc.Mat.Option.SPD, True)
    peer.solve()
    assert peer.solver.getConvergedReason() > 0
    return {"iterations": peer.solver.getIterationNumber()}


class Phases:
    """Exclusive times of some of the package's functions. The rest is the iterations."""

    WATCHED = (
        (_problem.LinearProblem, "__init__", "read"),
        (solver.Solver, "__init__", "assemble"),
        (solver.Solver, "problem", "assemble"),
        (solver.Solver.method, "func", "factorise"),
        (certifier.Certifier, "guess", "guess"),
        (state.State, "estimate", "bound"),
    )

    def __init__(self):
        self.times = defaultdict(float)
        for owner, name, phase in self.WATCHED:
            setattr(owner, name, self._timed(getattr(owner, name), phase))

    def _timed(self, function, phase):
        def timed(*args, **kwargs):
            start, inner = time.perf_counter(), sum(self.times.values())
            result = function(*args, **kwargs)
            self.times[phase] += time.perf_counter() - start - (sum(self.times.values()) - inner)
            return result

        return timed


def ours(problem, method):
    certified = ddmerr.LinearProblem(*problem.forms, method=method)
    certified.solve()
    assert certified.estimate.guaranteed
    return {
        "iterations": certified.solver.getIterationNumber(),
        "relative": certified.estimate.relative,
    }


SOLVERS = {
    "mumps": mumps,
    "gamg": lambda problem: gamg(problem, pc_gamg_aggressive_square_graph=0),
    "plain gamg": lambda problem: gamg(problem, pc_gamg_agg_nsmooths=0),
    "tfeti": lambda problem: ours(problem, "tfeti"),
    "bdd": lambda problem: ours(problem, "bdd"),
}


def measure(name, solver_name, scale):
    """Run in a process of its own, and print the result as JSON."""
    comm, phases = MPI.COMM_WORLD, Phases()
    SOLVERS[solver_name](PROBLEMS[name](SMALL))
    problem = PROBLEMS[name](scale)
    phases.times.clear()
    comm.barrier()
    start = time.perf_counter()
    result = SOLVERS[solver_name](problem)
    comm.barrier()
    result["time"] = time.perf_counter() - start
    result["phases"] = {**phases.times, "iterate": result["time"] - sum(phases.times.values())}
    result["dofs"] = problem.V.dofmap.index_map.size_global * problem.V.dofmap.bs
    kilobytes = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    result["memory"] = 1024 * kilobytes / 1e9
    if comm.rank == 0:
        print(json.dumps(result))


def launch(ranks, *arguments):
    """The last line that a Python process prints, as JSON."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [mpiexec, "-n", str(ranks), sys.executable, *map(str, arguments)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def run(name, solver_name, ranks=1, scale=1.0, repeats=1):
    arguments = "-m", "benchmarks.speed", "--measure", name, solver_name, scale
    return min((launch(ranks, *arguments) for _ in range(repeats)), key=lambda x: x["time"])


def solver_time(result):
    return result["time"] - result["phases"]["bound"] - result["phases"]["guess"]


def row(*cells):
    cells = (f"{c:.2f}".replace("nan", "-") if isinstance(c, float) else str(c) for c in cells)
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*names):
    print()
    row(*names)
    print("|" + "---|" * len(names))


def peers(name, ranks, repeats):
    """The times of MUMPS, and of GAMG with smoothed and with plain aggregation."""
    # In 3D a Cholesky factorisation is no contender, and in 2D plain aggregation is none.
    flat = name in ("rectangle", "holes 2D")
    wanted = {"mumps": flat, "gamg": True, "plain gamg": not flat}
    times = [
        run(name, k, ranks, repeats=repeats)["time"] if x else np.nan for k, x in wanted.items()
    ]
    if (name, ranks) == ("cube", 1):
        times[0] = run(name, "mumps")["time"]
    return times


def compare(names, repeats):
    header(
        *("Problem", "Dofs", "Ranks", "MUMPS, s", "GAMG, s", "Plain GAMG, s", "Certified, s"),
        *("Over peer", "Solver over peer", "BDD over Total FETI", "Iterations", "Peak, GB"),
    )
    results = {}
    for name in names:
        for ranks in (1, 2):
            times = peers(name, ranks, repeats)
            results[name, ranks] = result = run(name, "tfeti", ranks, repeats=repeats)
            peer, alone = float(np.nanmin(times)), solver_time(result)
            bdd = solver_time(run(name, "bdd", ranks))
            row(
                *(name, result["dofs"], ranks, *times, result["time"], result["time"] / peer),
                *(alone / peer, bdd / alone, result["iterations"], result["memory"]),
            )
    phases = "read", "assemble", "factorise", "iterate", "guess", "bound"
    header("Problem", *(f"{phase.capitalize()}, s" for phase in phases), "2 ranks, speed-up")
    for name in names:
        result = results[name, 1]
        row(name, *(result["phases"][p] for p in phases), result["time"] / results[name, 2]["time"])


def grow(repeats):
    header("Problem", "Dofs", "Time per dof, µs", "Peak per dof, kB", "Iterations")
    for name, scales in (("rectangle", (0.632, 2.0)), ("cube", (0.625, 1.35))):
        for scale in scales:
            result = run(name, "tfeti", scale=scale, repeats=repeats)
            per_dof = (1e6 * result[key] / result["dofs"] for key in ("time", "memory"))
            row(name, result["dofs"], *per_dof, result["iterations"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"among {', '.join(PROBLEMS)}")
    parser.add_argument("--repeats", type=int, default=3, help="the best time of so many counts")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        measure(*options.measure[:2], float(options.measure[2]))
    else:
        compare(options.problems or PROBLEMS, options.repeats)
        if not options.problems:
            grow(options.repeats)
