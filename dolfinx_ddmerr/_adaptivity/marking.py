"""Bulk marking."""

from numbers import Real

import numpy as np

from .._bounds.estimate import ErrorEstimate
from .._bounds.quantity import QuantityBound
from .._tools.parallel import offset, total


def mark(estimate: ErrorEstimate | QuantityBound, fraction: float = 0.5) -> np.ndarray:
    """The fewest cells that hold a share of the squared error. Collective.

    Up to ties, they are the same cells on any number of ranks.

    Args:
        estimate: Its `indicators` are used.
        fraction: The share, above 0 and at most 1.

    Returns:
        The indices of the marked cells that this rank owns, in ascending order.
    """
    check_fraction(fraction)
    space = estimate.indicators.function_space
    comm, topology = space.mesh.comm, space.mesh.topology
    dofs = space.dofmap.list[: topology.index_map(topology.dim).size_local, 0]
    squares = estimate.indicators.x.array[dofs] ** 2
    ascending = np.sort(squares)
    sums = np.r_[0, ascending.cumsum()]
    spare = (1 - fraction) * total(comm, sums[-1])  # what the unmarked cells may hold

    def below(threshold: np.float64) -> float:
        return total(comm, sums[np.searchsorted(ascending, threshold)])

    # The highest threshold that spares no more. Positive floats are ordered like their bits.
    low, high = 0, int(np.float64(np.inf).view(np.int64))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if below(_float(middle)) <= spare else (low, middle)
    threshold, marked = _float(low), squares > _float(low)
    ties = np.flatnonzero(squares == threshold)
    spared = int((spare - below(threshold)) / threshold) - offset(comm, len(ties))
    marked[ties[max(spared, 0) :]] = True
    return np.flatnonzero(marked).astype(np.int32)


def check_fraction(fraction: object) -> None:
    if not (isinstance(fraction, Real) and 0 < float(fraction) <= 1):
        raise ValueError(f"`fraction` must be above 0 and at most 1, not {fraction!r}.")


def _float(bits: int) -> np.float64:
    return np.int64(bits).view(np.float64)
