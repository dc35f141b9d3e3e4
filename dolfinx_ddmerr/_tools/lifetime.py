"""Cleans up after objects that have gone, without a collective destructor.

Ranks may drop a problem at different times. So its cleanup waits here until a later collective
call finds that every rank has dropped it.
"""

import weakref
from collections import defaultdict
from collections.abc import Callable
from itertools import compress

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .parallel import lasting_comm, maximum

type Cleanup = Callable[[], object]

# For each group of ranks, the owners and their cleanups, in the order of their collective creation.
_waiting: defaultdict[int, list[tuple[weakref.ref, Cleanup]]] = defaultdict(list)


def clean_up_after(owner: object, comm: MPI.Comm, cleanup: Cleanup) -> None:
    """Call `cleanup` on all ranks together, some time after the owner has gone. Collective.

    The cleanups that are due by now are called at once. None may refer to its owner.
    """
    waiting = _waiting[id(lasting_comm(comm))]
    is_alive = maximum(comm, np.array([reference() is not None for reference, _ in waiting], float))
    due = list(compress(waiting, is_alive == 0))
    waiting[:] = [*compress(waiting, is_alive), (weakref.ref(owner), cleanup)]
    for _, earlier in due:
        earlier()


def destroy_after(owner: object, comm: MPI.Comm, *objects: PETSc.Object) -> None:
    """Likewise for PETSc objects that DOLFINx has made. Collective.

    petsc4py's own deferral does not do for those: it works by communicator, and each mesh has
    another. On one rank it frees them with their last reference.
    """
    if comm.size > 1:
        clean_up_after(owner, comm, lambda: [petsc_object.destroy() for petsc_object in objects])
