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
from dolfinx_ddmerr import _certifier, _problem, _state
from dolfinx_ddmerr._ddm import solver

from . import meshes, problems


def cube(n, degree=1):
    return problems.under_gravity(meshes.box((1, 1, 1), [round(n)] * 3), degree)


# By name, a function of the number of cells along a side, relative to the full size.
PROBLEMS = {
    "rectangle": lambda s: problems.paper_rectangle(8 * round(176 * s), round(176 * s)),
    "cube": lambda s: cube(40 * s),
    "holes 2D": lambda s: problems.under_gravity(meshes.holed_plate(0.0095 / s)),
    "holes 3D": lambda s: problems.under_gravity(meshes.holed_plate(0.08 / s, dim=3)),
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


def gamg(problem):
    options = {
        "ksp_type": "cg",
        "ksp_rtol": 1e-4,
        "pc_type": "gamg",
        "mg_levels_ksp_type": "chebyshev",
        "mg_levels_pc_type": "jacobi",
    }
    # The fastest of the settings that we tried, in each dimension.
    flat = problem.mesh.topology.dim == 2
    options["pc_gamg_aggressive_square_graph" if flat else "pc_gamg_agg_nsmooths"] = 0
    for key, value in options.items():  # the levels read theirs when they are built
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
        (_certifier.Certifier, "guess", "guess"),
        (_state.State, "estimate", "bound"),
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
    "gamg": gamg,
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
    result["memory"] = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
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
    print(
        "| " + " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def header(*names):
    print()
    row(*names)
    print("|" + "---|" * len(names))


def compare(names, repeats):
    header(
        "Problem",
        "Dofs",
        "Ranks",
        "MUMPS, s",
        "GAMG, s",
        "Certified, s",
        "Over peer",
        "Solver over peer",
        "BDD over Total FETI",
        "Iterations",
        "Peak, GiB",
    )
    results = {}
    for name in names:
        for ranks in (1, 2):
            # A 3D Cholesky factorisation takes minutes, and is no contender: it is timed once.
            flat = name in ("rectangle", "holes 2D")
            direct = (
                run(name, "mumps", ranks, repeats=repeats if flat else 1)["time"]
                if flat or (name, ranks) == ("cube", 1)
                else np.nan
            )
            multigrid = run(name, "gamg", ranks, repeats=repeats)["time"]
            results[name, ranks] = result = run(name, "tfeti", ranks, repeats=repeats)
            peer, bdd = float(np.nanmin([direct, multigrid])), solver_time(run(name, "bdd", ranks))
            alone = solver_time(result)
            row(
                name,
                result["dofs"],
                ranks,
                "-" if np.isnan(direct) else direct,
                multigrid,
                result["time"],
                result["time"] / peer,
                alone / peer,
                bdd / alone,
                result["iterations"],
                result["memory"],
            )
    phases = "read", "assemble", "factorise", "iterate", "guess", "bound"
    header("Problem", *(f"{phase.capitalize()}, s" for phase in phases), "2 ranks, speed-up")
    for name in names:
        result = results[name, 1]
        row(name, *(result["phases"][p] for p in phases), result["time"] / results[name, 2]["time"])


def grow():
    header("Problem", "Dofs", "Time per dof, us", "Peak per dof, kB", "Iterations")
    for name, scales in (("rectangle", (0.632, 2.0)), ("cube", (0.625, 1.35))):
        for scale in scales:
            result = run(name, "tfeti", scale=scale)
            dofs = result["dofs"]
            row(
                name,
                dofs,
                1e6 * result["time"] / dofs,
                2**30 / 1e3 * result["memory"] / dofs,
                result["iterations"],
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"among {', '.join(PROBLEMS)}")
    parser.add_argument("--repeats", type=int, default=2, help="the best time of so many counts")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        measure(*options.measure[:2], float(options.measure[2]))
    else:
        compare(options.problems or PROBLEMS, options.repeats)
        if not options.problems:
            grow()
