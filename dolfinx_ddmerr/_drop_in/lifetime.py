"""Frees the PETSc objects that DOLFINx makes for us, without a collective destructor.

Ranks may drop a problem at different times. So its objects are kept here until a later collective
call finds that every rank has dropped it. petsc4py's own deferral does not do for these objects:
it works by communicator, and each mesh has another.
"""

import weakref
from collections import defaultdict
from collections.abc import Collection
from itertools import compress

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .._tools.parallel import lasting_comm, maximum

# For each group of ranks, in the order of their collective creation: an owner and its objects.
_kept: defaultdict[int, list[tuple[weakref.ref, Collection[PETSc.Object]]]] = defaultdict(list)


def free_after(owner: object, comm: MPI.Comm, *objects: PETSc.Object) -> None:
    """Free the objects some time after the owner has gone, and those due by now. Collective."""
    if comm.size == 1:  # petsc4py frees them with their last reference
        return
    kept = _kept[id(lasting_comm(comm))]
    in_use = maximum(comm, np.array([entry[0]() is not None for entry in kept], float))
    for (_, own), is_used in zip(kept, in_use, strict=True):
        for petsc_object in () if is_used else own:
            petsc_object.destroy()
    kept[:] = [*compress(kept, in_use), (weakref.ref(owner), objects)]
