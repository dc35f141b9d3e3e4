"""Small dense algebra on many cells at once.

The batch is the *last* axis, so the innermost loops are long and contiguous whatever the size of
the matrices. A batch is `(cells,)` or `(points, cells)`. An axis of length 1 is broadcast.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from numpy import uint64

from .._tolerances import ZERO_PIVOT
from .jit import first_element, kernel

_UNROLLED = 6  # terms of a sum that are added in registers
_UNSIGNED = np.zeros((0, 0), np.int8)
_CACHED_FLOATS = 64_000  # an array of this size stays in cache, and is worth a call from Python


def chunks(count: int, floats_per_item: int) -> Iterator[slice]:
    """Cut a batch into slices small enough to be worked on in cache."""
    size = max(_CACHED_FLOATS // floats_per_item // 16, 1) * 16 + 8  # never a power of two
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def transposed(A: np.ndarray) -> np.ndarray:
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
    if cells != out.shape[3] or A.strides[3] != 8:
        A = np.broadcast_to(A, (rows, inner, points, out.shape[3])).copy()
    if B.strides[3] != 8:
        B = B.copy()
    for first in range(0, inner, _UNROLLED):
        _product(min(inner - first, _UNROLLED))(A, B, first, out)
    return out


def apply(A: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Matrices times vectors: (i, k, *batch) and (k, *batch) give (i, *batch)."""
    return product(A, x[:, None])[:, 0]


@cache
def _product(terms: int) -> Callable:
    """The kernel that adds up so many terms, from the `first` on. Cells must be contiguous."""

    @kernel("f8[:,:,:,:], f8[:,:,:,:], i8, f8[:,:,:,:]", terms)
    def add_terms(A: np.ndarray, B: np.ndarray, first: int, out: np.ndarray) -> None:
        a, b, o = first_element(A), first_element(B), first_element(out)
        rows, columns, points, cells = out.shape
        ai, ak, aq = A.strides[0] // 8, A.strides[1] // 8, A.strides[2] // 8 * (A.shape[2] > 1)
        bk, bj, bq = B.strides[0] // 8, B.strides[1] // 8, B.strides[2] // 8 * (B.shape[2] > 1)
        oi, oj, oq = out.strides[0] // 8, out.strides[1] // 8, out.strides[2] // 8
        for start in range(0, cells, 512):
            count = min(cells - start, 512)
            for q in range(points):
                for j in range(columns):
                    for i in range(rows):
                        left = start + i * ai + first * ak + q * aq
                        right = start + first * bk + j * bj + q * bq
                        target = start + i * oi + j * oj + q * oq
                        for c in range(count):
                            value = o[target + c] if first else 0.0
                            for k in range(terms):
                                value += a[left + k * ak + c] * b[right + k * bk + c]
                            o[target + c] = value

    return add_terms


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
    size = len(A)
    Y = np.zeros(A.shape)
    if Y.size:
        work = np.array(A, order="C").reshape(size, size, -1)
        _inverse_factor(work, Y.reshape(size, size, -1))
    return Y


@kernel("f8[:,:,::1], f8[:,:,::1]")
def _inverse_factor(A: np.ndarray, Y: np.ndarray) -> None:
    """Cholesky elimination by rows, applied to the identity as it goes."""
    size, _, cells = A.shape
    for start in range(0, cells, 256):
        batch = range(uint64(start), uint64(min(start + 256, cells)))
        for i in range(size):
            for c in batch:
                Y[i, i, c] = A[i, i, c]  # kept aside, to judge the pivot by
        for i in range(size):
            for c in batch:
                pivot = A[i, i, c]
                Y[i, i, c] = 1 / np.sqrt(pivot) if pivot > ZERO_PIVOT * abs(Y[i, i, c]) else 0.0
            for j in range(i):
                for c in batch:
                    Y[i, j, c] *= Y[i, i, c]
            for j in range(i + 1, size):
                for c in batch:
                    A[i, j, c] *= Y[i, i, c]
            for k in range(i + 1, size):
                for j in range(i + 1):
                    for c in batch:
                        Y[k, j, c] -= A[i, k, c] * Y[i, j, c]
                for j in range(k, size):
                    for c in batch:
                        A[k, j, c] -= A[i, k, c] * A[i, j, c]


def invert(A: np.ndarray) -> np.ndarray:
    """Invert (n, n, cells) in place, leaving out what `inverse_factor` does."""
    for cells in chunks(A.shape[2], len(A) ** 2 + 1):
        factor = inverse_factor(A[..., cells])
        product(transposed(factor), factor, A[..., cells])
    return A


def is_positive(factor: np.ndarray) -> bool:
    """Whether every matrix behind this `inverse_factor` is positive definite."""
    return bool((np.einsum("ii...->i...", factor) > 0).all())


def largest_eigenvalue(A: np.ndarray) -> np.ndarray:
    """An upper bound for positive matrices: the 8-norm of the eigenvalues."""
    trace = np.einsum("ii...->...", A)
    square = product(A / trace, A / trace)
    return trace * (product(square, square) ** 2).sum(axis=(0, 1)) ** 0.125


def gather(
    values: np.ndarray, index: np.ndarray, sign: np.ndarray | None, cells: slice
) -> np.ndarray:
    """`sign * values[:, index]` on a slice of the cells: (m, N) and (j, n) give (m, j, cells)."""
    out = np.empty((len(values), len(index), cells.stop - cells.start))
    _gather(values, index, _UNSIGNED if sign is None else sign, cells.start, out)
    return out


def scatter(
    values: np.ndarray, index: np.ndarray, sign: np.ndarray | None, cells: slice, out: np.ndarray
) -> None:
    """Add to `out` the transpose of `gather`."""
    _scatter(
        np.ascontiguousarray(values), index, _UNSIGNED if sign is None else sign, cells.start, out
    )


@kernel("f8[:,::1], i4[:,::1], i1[:,::1], u8, f8[:,:,::1]")
def _gather(
    values: np.ndarray, index: np.ndarray, sign: np.ndarray, start: int, out: np.ndarray
) -> None:
    for m in range(out.shape[0]):
        for j in range(out.shape[1]):
            for c in range(uint64(out.shape[2])):
                value = values[m, np.uint32(index[j, start + c])]
                out[m, j, c] = sign[j, start + c] * value if len(sign) else value


@kernel("f8[:,:,::1], i4[:,::1], i1[:,::1], u8, f8[:,::1]")
def _scatter(
    values: np.ndarray, index: np.ndarray, sign: np.ndarray, start: int, out: np.ndarray
) -> None:
    for m in range(values.shape[0]):
        for j in range(values.shape[1]):
            for c in range(uint64(values.shape[2])):
                value = sign[j, start + c] * values[m, j, c] if len(sign) else values[m, j, c]
                out[m, np.uint32(index[j, start + c])] += value


def sum_by(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Sum over the trailing axes, which have the shape of `labels`, into `count` groups."""
    leading = values.shape[: values.ndim - labels.ndim]
    out = np.zeros((int(np.prod(leading)), count))
    rows = np.ascontiguousarray(values, float).reshape(len(out), labels.size)
    _sum_by(np.ascontiguousarray(labels, np.int32).ravel(), rows, out)
    return out.reshape(*leading, count)


@kernel("i4[::1], f8[:,::1], f8[:,::1]")
def _sum_by(labels: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for m in range(len(values)):
        for c in range(len(labels)):
            out[m, uint64(labels[c])] += values[m, c]


def group(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Items `order[starts[k]:starts[k + 1]]` have label k. Negative labels are left out."""
    return _group(np.ascontiguousarray(labels, np.int32).ravel(), count)


@kernel("i4[::1], i8")
def _group(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    starts = np.zeros(count + 2, np.int64)
    for label in labels:
        starts[label + 2] += label >= 0
    for k in range(count + 1):
        starts[k + 1] += starts[k]
    order = np.empty(starts[-1], np.int32)
    for item, label in enumerate(labels):
        if label >= 0:
            order[starts[label + 1]] = item
            starts[label + 1] += 1
    return starts[:-1], order
