"""Conjugate gradients on an energy, for searches in which every iterate is good."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from scipy.linalg.blas import daxpy

type Operator = Callable[[np.ndarray, np.ndarray], object]  # writes into its second argument

MOST_STEPS = 1000


def descend(
    comm: MPI.Comm,
    parts: Sequence[np.ndarray],
    gradient: np.ndarray,
    hessian: Operator,
    preconditioner: Operator,
    energy: float,
    patience: float,
    most_steps: int = MOST_STEPS,
) -> tuple[float, bool]:
    """Find an x that nearly minimises `energy + 2 gradient.x + x.hessian(x)`. Collective.

    It is added to `parts`, which are contiguous arrays that stand for x one after the other.

    On these problems the excess energy falls like a power of the step count n, so n times the
    last gain measures what is left to gain. The search stalls once that is below the share
    `1 / patience` of the energy, which takes longer on harder problems. `gradient` is used up.

    Returns:
        The size of the last energy, and whether the search ended before `most_steps`.
    """
    direction, z = np.zeros((2, len(gradient)))
    ends = np.cumsum([part.size for part in parts])[:-1]
    previous, start = 1.0, abs(energy)
    for step in range(1, most_steps + 1):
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
        for own, part in zip(np.split(direction, ends), parts, strict=True):
            _add(-norm / curvature, own, part.reshape(-1, copy=False))
        _add(-norm / curvature, response, gradient)
        gain, previous = norm * (norm / curvature), norm
        energy -= gain
        if patience * max(step, 10) * gain <= abs(energy) or abs(energy) <= 1e-12 * start:
            break
    else:
        return abs(energy), False
    return abs(energy), True


def _add(factor: float, x: np.ndarray, y: np.ndarray) -> None:
    """y += factor x, in one pass."""
    if x.size:
        daxpy(x, y, a=factor)
