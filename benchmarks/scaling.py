"""Counts that do not depend on the machine, and the small costs. `python -m benchmarks.scaling`."""

import gc
import json
import os
import shutil
import sys
import tempfile
import time
import tracemalloc
from collections import Counter
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import graph, mesh
from scipy import sparse

import dolfinx_ddmerr as ddmerr
from dolfinx_ddmerr._tools import parallel

from . import meshes, problems
from .timing import header, launch, mumps, row

COMM = MPI.COMM_WORLD


def solved(problem, **options):
    solver = ddmerr.LinearProblem(*problem.forms, **options)
    solver.solve()
    return solver


def share():
    """The most that any rank holds and sends, on a strip with 128 x 128 squares for each rank."""
    problem = problems.under_gravity(meshes.box((COMM.size, 1), (128 * COMM.size, 128)))
    solved(problems.under_gravity(meshes.box((1, 1), (8, 8))))
    sent, exchange = Counter(), parallel.Route._exchange

    def counted(route, items, out, into):
        for rank in np.flatnonzero(out):
            sent[rank] += items.nbytes * out[rank] / out.sum()
        return exchange(route, items, out, into)

    parallel.Route._exchange = counted
    tracemalloc.start()
    solver = solved(problem)
    # The Krylov basis is reserved whole, and only the rows in use are ever touched.
    own = tracemalloc.get_traced_memory()[1] / 1e6, sum(sent.values()) / 1e6, len(sent)
    memory, traffic, neighbours = np.max(COMM.allgather(own), axis=0)
    coarse = 3 * (max(COMM.allgather(solver.subdomains.values.max())) + 1)
    return memory, traffic, int(neighbours), solver.state.iteration, int(coarse)


def small():
    """The times of a problem of 1,000 dofs in a new process: ours, or else DOLFINx's."""
    dim = int(sys.argv[3])
    problem = problems.under_gravity(meshes.box([1] * dim, [21, 21] if dim == 2 else [6] * 3))
    start = time.perf_counter()
    (solved if sys.argv[2] == "ours" else mumps)(problem)
    return time.perf_counter() - start


def leaks():
    """What 200 new problems and solves add, after 20: megabytes, PETSc objects, communicators."""

    def census(rounds):
        for _ in range(rounds):
            solved(problem, subdomains=4)
        gc.collect()  # UFL's algorithms leave cycles that hold function spaces
        resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
        alive = sum(isinstance(x, PETSc.Object) and bool(x) for x in gc.get_objects())
        return np.array([resident / 1e6, alive, -problems.spare_communicators()])

    problem = problems.under_gravity(meshes.box((1, 1), (21, 21)))
    before = census(20)
    return (census(200) - before).tolist()


def scotch_tags(domain, count):
    """SCOTCH's partition of the cells' adjacency."""
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim, dim - 1)
    links = domain.topology.connectivity(dim, dim - 1)
    incidence = sparse.csr_array((np.ones(len(links.array)), links.array, links.offsets))
    dual = sparse.csr_array(incidence @ incidence.T - (dim + 1) * sparse.eye_array(links.num_nodes))
    dual.eliminate_zeros()
    dual.sort_indices()
    cells = graph.adjacencylist(dual.indices.astype(np.int64), dual.indptr.astype(np.int32))
    parts = graph.partitioner_scotch()(MPI.COMM_SELF, count, cells._cpp_object, False).array
    return mesh.meshtags(domain, dim, np.arange(len(parts), dtype=np.int32), parts)


def graded_square():
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    return meshes.from_arrays(
        *meshes.polygon(corners, lambda x, y, z: 2e-5 + 0.02 * np.hypot(x, y))
    )


def partitions():
    header("Mesh", "Dofs", "Subdomains", "Iterations, ours", "Iterations, SCOTCH")
    for name, make in {
        "graded 1000:1": graded_square,
        "slender 100:1": lambda: meshes.from_arrays(
            *meshes.polygon([(0, 0), (100, 0), (100, 1), (0, 1)], 0.06)
        ),
        "holes 2D": lambda: meshes.holed_plate(0.025),
        "holes 3D": lambda: meshes.holed_plate(0.17, dim=3),
    }.items():
        problem = problems.under_gravity(make())
        options = {"rtol": 1e-6, "estimator": ddmerr.Estimator(sharpen=False)}
        ours = solved(problem, **options)
        count = int(ours.subdomains.values.max()) + 1
        theirs = solved(problem, subdomains=scotch_tags(problem.mesh, count), **options)
        row(name, len(ours.u.x.array), count, ours.state.iteration, theirs.state.iteration)


def main():
    def measure(ranks, *arguments):
        return launch(ranks, "-m", "benchmarks.scaling", *arguments)

    header("Ranks", "Arrays, MB", "Sent, MB", "Neighbours", "Iterations", "Coarse dofs")
    for ranks in (2, 4, 8):
        row(ranks, *measure(ranks, "share"))
    partitions()
    header("Ranks", "Added memory, MB", "Added PETSc objects", "Added communicators")
    for ranks in (1, 2):
        memory, *counts = measure(ranks, "leaks")
        row(ranks, memory, *map(int, counts))
    header("1,000 dofs", "DOLFINx cold, s", "Ours cold, s", "DOLFINx warm, s", "Ours warm, s")
    for dim in (2, 3):
        times = {}
        for who in ("theirs", "ours"):
            cache = tempfile.mkdtemp()
            os.environ.update(XDG_CACHE_HOME=cache, NUMBA_CACHE_DIR=cache)
            times[who] = [measure(1, "small", who, dim) for _ in range(3)]
            shutil.rmtree(cache)
        row(f"{dim}D", *(t[0] for t in times.values()), *(min(t[1:]) for t in times.values()))


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        result = {"share": share, "small": small, "leaks": leaks}[sys.argv[1]]()
        if COMM.rank == 0:
            print(json.dumps(result))
