"""Errors, and the means to raise them on every rank at once."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI


class UnsupportedProblemError(ValueError):
    """The problem is outside the supported class. The message names the cause and the way out."""


def refuse_if(comm: MPI.Comm, condition: object, message: str) -> None:
    """Refuse the problem on every rank if `condition` holds on any. Collective."""
    if comm.allreduce(bool(condition), MPI.LOR):
        raise UnsupportedProblemError(message)


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. Collective."""
    try:
        yield
    except Exception as error:
        comm.allreduce(True, MPI.LOR)
        comm.allgather(_portable(error))
        raise
    if comm.allreduce(False, MPI.LOR):
        raise next(error for error in comm.allgather(None) if error is not None)


def _portable(error: Exception) -> Exception:
    """The error itself if it survives the trip to another rank, or else one that tells of it."""
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Another rank raised {error!r}")
