import gc

from mpi4py import MPI

import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """On a busy machine, threads that wait for each other make the references many times slower."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def collect_together():
    """DOLFINx's own destructors are collective, so all ranks run them at the same point."""
    yield
    if MPI.COMM_WORLD.size > 1:
        gc.collect()
        MPI.COMM_WORLD.barrier()
