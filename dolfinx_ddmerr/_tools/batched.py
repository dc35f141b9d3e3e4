"""Small dense algebra on many cells at once.

The batch is the *last* axis, so the innermost loops are long and contiguous whatever the size of
the matrices. A batch is `(cells,)` or `(points, cells)`. An axis of length 1 is broadcast.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._tolerances import ZERO_PIVOT
from .kernels import kernels

_CACHED_FLOATS = 64_000  # an array of this size stays in cache, and is worth a call from Python


def chunks(count: int, floats_per_item: int) -> Iterator[slice]:
    """Cut a batch into slices small enough to be worked on in cache."""
    size = max(_CACHED_FLOATS // floats_per_item // 16, 1) * 16 + 8  # never a power of two
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """Ascending indices as a slice, which selects without copying, if they have no gaps."""
    return (
        slice(indices[0], indices[-1] + 1) if indices[-1] - indices[0] < len(indices) else indices
    )


def transposed(A: np.ndarray) -> np.ndarray:
    """A view of the transposed matrices."""
    return A.swapaxes(0, 1)


def tabulated(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Apply one matrix to every component and cell: (..., k) and (m, k, n) give (m, ..., n)."""
    result = table.reshape(-1, table.shape[-1]) @ values
    return result.reshape(len(values), *table.shape[:-1], values.shape[-1])


def product(A: np.ndarray, B: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Matrix products: (i, k, *batch) and (k, j, *batch) give (i, j, *batch)."""
    if A.ndim == 3:
        return product(A[:, :, None], B[:, :, None], out if out is None else out[:, :, None])[
            :, :, 0
        ]
    rows, inner, points, cells = A.shape
    if out is None:
        out = np.empty((rows, B.shape[1], max(points, B.shape[2]), B.shape[3]))
    if points == cells == 1 or not (out.size and inner):
        out[...] = np.tensordot(A[:, :, 0, 0], B, 1) if A.size else 0
        return out
    A, B = A.astype(float, copy=False), B.astype(float, copy=False)
    shared = cells != out.shape[3]
    A, B = (x if x.strides[3] == 8 or x.shape[3] == 1 else x.copy() for x in (A, B))
    steps = [x.strides[k] // 8 * (x.shape[k] > 1) for x in (A, B, out) for k in range(3)]
    layout = np.array([rows, inner, *out.shape[1:], *steps])
    addresses = (x.ctypes.data for x in (A, B, out))
    kernels(__file__).product(layout, layout[5:], shared, *addresses)
    return out


def apply(A: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Matrices times vectors: (i, k, *batch) and (k, *batch) give (i, *batch)."""
    return product(A, x[:, None])[:, 0]


def apply_in_place(A: np.ndarray, x: np.ndarray) -> None:
    """The same for square matrices (n, n, cells), with the result in the place of x."""
    kernels(__file__).apply_in_place(*x.shape, A, x)


def cofactors(J: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cofactor matrices det(J) J^-T of 2 x 2 or 3 x 3 matrices, and their determinants."""
    if len(J) == 2:
        cofactor = np.array([[J[1, 1], -J[1, 0]], [-J[0, 1], J[0, 0]]])
    else:
        others = ((1, 2), (2, 0), (0, 1))
        cofactor = np.array(
            [[J[a, c] * J[b, d] - J[a, d] * J[b, c] for c, d in others] for a, b in others]
        )
    return cofactor, (J[0] * cofactor[0]).sum(axis=0)


def inverse_factor(A: np.ndarray) -> np.ndarray:
    """Y with Y^T Y = A^-1, for symmetric A. Each pivot that is not positive gives a zero row."""
    Y = np.empty(A.shape)
    kernels(__file__).inverse_factor(len(A), math.prod(A.shape[2:]), ZERO_PIVOT, False, A, Y)
    return Y


def invert(A: np.ndarray) -> np.ndarray:
    """Invert (n, n, cells) in place, leaving out what `inverse_factor` does."""
    kernels(__file__).inverse_factor(len(A), A.shape[2], ZERO_PIVOT, True, A, A)
    return A


def is_positive(factor: np.ndarray) -> bool:
    """Whether every matrix behind this `inverse_factor` is positive definite."""
    return bool((np.einsum("ii...->i...", factor) > 0).all())


def largest_eigenvalue(A: np.ndarray) -> np.ndarray:
    """An upper bound for positive matrices: the 8-norm of the eigenvalues."""
    trace = np.einsum("ii...->...", A)
    scaled = A / np.where(trace > 0, trace, 1)
    square = product(scaled, scaled)
    return trace * (product(square, square) ** 2).sum(axis=(0, 1)) ** 0.125


def gather(
    values: np.ndarray, index: np.ndarray, sign: np.ndarray | None, cells: slice
) -> np.ndarray:
    """`sign * values[:, index]` on a slice of the cells: (m, N) and (j, n) give (m, j, cells)."""
    out = np.empty((len(values), len(index), cells.stop - cells.start))
    sizes = *values.shape, *index.shape, cells.start, out.shape[2]
    kernels(__file__).gather(*sizes, values, index, sign, out)
    return out


def scatter(
    values: np.ndarray, index: np.ndarray, sign: np.ndarray | None, cells: slice, out: np.ndarray
) -> None:
    """Add to `out` the transpose of `gather`."""
    sizes = *out.shape, *index.shape, cells.start, values.shape[2]
    kernels(__file__).scatter(*sizes, values, index, sign, out)


def sum_by(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Sum over the trailing axes, which have the shape of `labels`, into `count` groups."""
    leading = values.shape[: values.ndim - labels.ndim]
    out = np.zeros((math.prod(leading), count))
    rows = values.reshape(len(out), 1, labels.size)
    scatter(rows, labels.reshape(1, -1), None, slice(0, labels.size), out)
    return out.reshape(*leading, count)


def group(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Items `order[starts[k]:starts[k + 1]]` have label k. Negative labels are left out."""
    starts, order = np.zeros(count + 2, np.int64), np.empty(labels.size, np.int32)
    kernels(__file__).group(labels.size, count, labels, starts, order)
    return starts[:-1], order[: starts[-1]]
