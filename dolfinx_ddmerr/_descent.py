"""Conjugate gradients on an energy, for searches in which every iterate is good."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy.linalg.blas import daxpy

type Operator = Callable[[np.ndarray, np.ndarray], object]  # writes into its second argument

_MOST_STEPS = 1000


def descend(
    comm: MPI.Comm,
    gradient: np.ndarray,
    hessian: Operator,
    preconditioner: Operator,
    energy: float,
    patience: float,
) -> np.ndarray:
    """An x that nearly minimises `energy + 2 gradient.x + x.hessian(x)`. Collective.

    On these problems the excess energy falls like a power of the step count n, so n times the
    last gain measures what is left to gain. The search stalls once that is below the share
    `1 / patience` of the energy, which takes longer on harder problems. `gradient` is used up.
    """
    x, direction, z = (np.zeros(gradient.shape) for _ in range(3))
    previous, start = 1.0, abs(energy)
    for step in range(1, _MOST_STEPS + 1):
        preconditioner(gradient, z)
        norm = comm.allreduce(gradient @ z)
        if not norm > 0:
            break
        _add(norm / previous, direction, z)
        direction, z = z, direction
        hessian(direction, response := z)
        curvature = comm.allreduce(direction @ response)
        if not curvature > 0:
            break
        _add(-norm / curvature, direction, x)
        _add(-norm / curvature, response, gradient)
        gain, previous = norm * (norm / curvature), norm
        energy -= gain
        if patience * max(step, 10) * gain <= abs(energy) or abs(energy) <= 1e-12 * start:
            break
    return x


def _add(factor: float, x: np.ndarray, y: np.ndarray) -> None:
    """y += factor x, in one pass."""
    if x.size:
        daxpy(x, y, a=factor)
