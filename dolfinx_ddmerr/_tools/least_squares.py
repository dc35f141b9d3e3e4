"""Dense least squares on a batch of matrices. The batch is the first axis, as LAPACK wants it."""

import numpy as np

_SHIFT = 1e-12  # keeps A^T A, scaled to a unit diagonal, positive in floating point
_SMALLEST_PIVOT = 1e-3  # below it, Cholesky's factor of A^T A is too rough, and QR takes over
_ZERO = 1e-13  # an eigenvalue below this share of the largest is zero


def matrix_roots(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R with R^T R = M, and its pseudo-inverse, for semi-definite matrices M."""
    values, vectors = np.linalg.eigh(matrices)
    is_kept = values > _ZERO * values[:, -1:]
    roots = np.sqrt(np.where(is_kept, values, 1))[:, None]
    return (vectors * roots * is_kept[:, None]).swapaxes(1, 2), vectors / roots * is_kept[:, None]


def constrained_least_squares(
    A: np.ndarray, extra: np.ndarray, C: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise |A y + r| subject to C y = 0.

    `A` and `extra` are rows of the matrix (A r). Returns the best y, and a matrix U whose columns
    span those that meet the constraint and for which A U is orthonormal.
    """
    gram = A.swapaxes(1, 2) @ A + extra.swapaxes(1, 2) @ extra
    scale = np.sqrt(np.einsum("cii->ci", gram))
    scale[scale == 0] = 1

    # A basis of the y that meet the constraint. One more column passes r through.
    constraints = C.shape[1]
    Q = np.linalg.qr((C / scale[:, None, :-1]).swapaxes(1, 2), mode="complete")[0]
    Q /= scale[:, :-1, None]
    basis = np.zeros((len(A), A.shape[2], A.shape[2] - constraints))
    basis[:, :-1, :-1], basis[:, -1, -1] = Q[..., constraints:], 1 / scale[:, -1]

    # The triangular factor of (A r) in that basis. The last entry may be anything but zero.
    shift = np.diag(np.r_[np.full(basis.shape[2] - 1, _SHIFT), 1])
    R = np.linalg.cholesky(basis.swapaxes(1, 2) @ gram @ basis + shift, upper=True)
    if (thin := np.einsum("cii->ci", R).min(axis=1) < _SMALLEST_PIVOT).any():
        R[thin] = np.linalg.qr(
            np.concatenate([A[thin], extra[thin]], axis=1) @ basis[thin], mode="r"
        )

    response = basis[:, :-1, :-1] @ np.linalg.inv(R[:, :-1, :-1])
    return -(response @ R[:, :-1, -1:])[..., 0] * scale[:, -1:], response


def right_inverse(C: np.ndarray) -> np.ndarray:
    """The least y for each unit value of C y: (batch, unknowns, constraints)."""
    Q, triangle = np.linalg.qr(C.swapaxes(1, 2))
    return Q @ np.linalg.inv(triangle).swapaxes(1, 2)
