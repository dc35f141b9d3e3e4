"""Exchanges between neighbouring ranks. The last axis of every array runs over the items."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from threadpoolctl import ThreadpoolController

_TAG = 2014


def total(comm: MPI.Comm, values: np.ndarray | float) -> float:
    """The sum of all entries on all ranks. Collective."""
    return comm.allreduce(float(np.sum(values)))


def maximum(comm: MPI.Comm, values: Any) -> Any:
    """The largest over the ranks of a number, or of each entry of an array. Collective."""
    return _reduced(comm, values, MPI.MAX)


def minimum(comm: MPI.Comm, values: Any) -> Any:
    """The smallest over the ranks of a number, or of each entry of an array. Collective."""
    return _reduced(comm, values, MPI.MIN)


def on_any(comm: MPI.Comm, condition: object) -> bool:
    """Whether a condition holds on at least one rank. Collective."""
    return _reduced(comm, bool(condition), MPI.LOR)


def on_all(comm: MPI.Comm, condition: object) -> bool:
    """Whether a condition holds on every rank. Collective."""
    return _reduced(comm, bool(condition), MPI.LAND)


def _reduced(comm: MPI.Comm, values: Any, operation: MPI.Op) -> Any:
    """Numbers travel and return as floats, so that the ranks need not agree on their type."""
    given = np.asarray(values)
    result = np.array(given, bool if given.dtype == bool else float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result if given.ndim else result.item()


def offset(comm: MPI.Intracomm, count: int) -> int:
    """How many items the lower ranks hold. Collective."""
    return comm.exscan(count) or 0


def global_indices(index_map: IndexMap) -> np.ndarray:
    """The global index of each owned and ghost entry."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS on one thread: our products are small, and the other cores belong to MPI."""
    with _thread_pools().limit(limits=1):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class Route:
    """Carries each item to a given rank, and an answer back. All methods are collective."""

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray):
        self._comm = comm
        self._order = np.argsort(ranks, kind="stable")
        self._outgoing = np.bincount(ranks, minlength=comm.size)
        self._incoming = np.empty_like(self._outgoing)
        comm.Alltoall(self._outgoing, self._incoming)

    def send(self, items: np.ndarray) -> np.ndarray:
        """Send our items, and return those that other ranks send here."""
        return self._exchange(items[..., self._order], self._outgoing, self._incoming)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Answer each item received, and return the answers to ours."""
        received = self._exchange(answers, self._incoming, self._outgoing)
        result = np.empty_like(received)
        result[..., self._order] = received
        return result

    def _exchange(self, items: np.ndarray, out: np.ndarray, into: np.ndarray) -> np.ndarray:
        sent = np.ascontiguousarray(np.moveaxis(items, -1, 0))
        received = np.empty((into.sum(), *sent.shape[1:]), sent.dtype)
        requests = [
            post(buffer[end - counts[rank] : end], int(rank), _TAG)
            for post, buffer, counts in (
                (self._comm.Irecv, received, into),
                (self._comm.Isend, sent, out),
            )
            for rank, end in zip(np.flatnonzero(counts), np.cumsum(counts[counts > 0]), strict=True)
        ]
        MPI.Request.Waitall(requests)
        return np.moveaxis(received, 0, -1)


class Sharing:
    """Sums values over the ranks that hold the same node, facet or ridge."""

    def __init__(self, comm: MPI.Comm, index_map: IndexMap, entries: np.ndarray):
        """Item i of this rank is entry `entries[i]` of `index_map`. Collective."""
        owned = index_map.size_local
        self._ghosts = np.flatnonzero(entries >= owned)
        ghosts = entries[self._ghosts] - owned
        self._route = Route(comm, index_map.owners[ghosts])
        asked = self._route.send(index_map.ghosts[ghosts]) - index_map.local_range[0]
        shared, self._asked = np.unique(asked, return_inverse=True)
        self._count = len(shared)
        self._owned = np.flatnonzero(np.isin(entries, shared))
        self._kept = np.searchsorted(shared, entries[self._owned])

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Sum in place, to the same bits on every rank, and return `values`. Collective."""
        sums = np.zeros((*values.shape[:-1], self._count), values.dtype)
        sums[..., self._kept] = values[..., self._owned]
        np.add.at(sums.T, self._asked, self._route.send(values[..., self._ghosts]).T)
        values[..., self._owned] = sums[..., self._kept]
        values[..., self._ghosts] = self._route.reply(sums[..., self._asked])
        return values
