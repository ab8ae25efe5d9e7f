"""The failure-informed subspace: leading eigenvectors of H, the gradients' second moment."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpstrf

from app.reliability.limit_state import Array

#: Eigenvalues below this share of the largest are round-off.
_NEGLIGIBLE = 1e-12
#: Up to this rank the Gram matrix, whose cost grows as the square of the samples, is not formed.
_LOW_RANK = 8


@dataclass(frozen=True)
class Subspace:
    """Orthonormal directions as rows, shape (r, d), and H's positive eigenvalues, largest first."""

    basis: Array
    eigenvalues: Array


def informed_subspace(rows: Array, epsilon: float, most: int) -> Subspace:
    """The subspace of ``H = rows.T @ rows``, by a thin SVD of the rows.

    The SVD comes from the smaller of the two Gram matrices, so that the rows are never copied.

    Args:
        rows: The gradients of ln f, each times the root of its normalised weight, shape (n, d).
        epsilon: The bound on half the sum of the eigenvalues that are left out.
        most: The highest rank allowed. The rank is at least 1, unless H is zero.
    """
    wide = rows.shape[0] < rows.shape[1]
    factor = _thin_factor(rows if wide else rows.T)
    eigenvalues, vectors = np.linalg.eigh(factor.T @ factor)
    least = max(_NEGLIGIBLE * eigenvalues.max(initial=0.0), 1e-200)
    eigenvalues = eigenvalues[eigenvalues > least][::-1]
    rank = min(max(1, min(certified_rank(eigenvalues, epsilon), most)), len(eigenvalues))
    leading = factor @ vectors[:, ::-1][:, :rank]
    basis = np.linalg.qr(rows.T @ leading if wide else leading)[0].T
    return Subspace(with_fixed_signs(basis), eigenvalues)


def certified_rank(eigenvalues: Array, epsilon: float) -> int:
    """The lowest rank at which half the sum of the eigenvalues left out is within `epsilon`."""
    return int(np.count_nonzero(np.cumsum(eigenvalues[::-1]) / 2 > epsilon))


def with_fixed_signs(basis: Array) -> Array:
    """The rows, each turned towards one irregular vector, so that round-off cannot flip them."""
    reference = 1 / np.sqrt(np.arange(basis.shape[1]) + np.pi)
    return basis * np.where(basis @ reference < 0, -1.0, 1.0)[:, None]


def _thin_factor(rows: Array) -> Array:
    """L with ``L @ L.T == rows @ rows.T`` and the fewest columns, by Cholesky with pivoting."""
    left = np.einsum("ij,ij->i", rows, rows)
    rounding = len(rows) * np.finfo(float).eps * left.max()
    factor = np.empty((len(rows), 0))
    while left[pivot := left.argmax()] > rounding:
        if factor.shape[1] == _LOW_RANK:
            return _gram_factor(rows @ rows.T)
        column = (rows @ rows[pivot] - factor @ factor[pivot]) / np.sqrt(left[pivot])
        factor = np.column_stack([factor, column])
        left -= column**2
        left[pivot] = 0
    return factor


def _gram_factor(gram: Array) -> Array:
    triangle, order, rank, _ = dpstrf(gram, lower=True)
    return np.tril(triangle[:, :rank])[np.argsort(order)]
