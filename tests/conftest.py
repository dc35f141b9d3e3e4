import gc

from mpi4py import MPI

import pytest


@pytest.fixture(autouse=True)
def collect_together():
    """Destructors are collective, so all ranks run them at the same point."""
    yield
    if MPI.COMM_WORLD.size > 1:
        gc.collect()
        MPI.COMM_WORLD.barrier()
