"""The failure-informed subspace: leading eigenvectors of H, the gradients' second moment.

The paper takes a gradient at every sample, and the rank from a bound on the error. The default
method takes a few unit gradients, and keeps the directions that stand out from their noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dpstrf

from app.reliability.evidence import Estimate
from app.reliability.limit_state import Array

#: Eigenvalues below this share of the largest are round-off.
_NEGLIGIBLE = 1e-12
#: Up to this rank the Gram matrix, whose cost grows as the square of the samples, is not formed.
_LOW_RANK = 8
#: The rank stays below the effective sample size by this factor: a fit to fewer is mostly noise.
SAMPLES_PER_RANK = 4
#: Up to this many dimensions, a level can afford to fit all that the gradients span.
FEW_DIMENSIONS = 12
#: The part that the paper's epsilon plays for unit gradients, as a share of the leading eigenvalue.
_LEAST_EIGENVALUE = 0.002
#: Where gradients scatter, an eigenvalue stands out if it is this many times the median one.
_ABOVE_NOISE = 6.0
#: So many gradients in a row are taken to show whether the next would bring a new direction.
_CONFIRMING_GRADIENTS = 4
#: A unit vector whose squared length outside a span is below this lies within it.
_ROUNDING = 1e-8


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
    rank = min(max(1, min(_certified_rank(eigenvalues, epsilon), most)), len(eigenvalues))
    leading = factor @ vectors[:, ::-1][:, :rank]
    basis = np.linalg.qr(rows.T @ leading if wide else leading)[0].T
    return Subspace(_with_fixed_signs(basis), eigenvalues)


def unit_rows(vectors: Array) -> Array:
    """The rows of `vectors` scaled to length 1. Rows of zeros stay so."""
    largest = np.abs(vectors).max(axis=1, keepdims=True, initial=0.0)
    scaled = vectors / np.where(largest > 0, largest, 1.0)
    return scaled / np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1.0)


def span(vectors: Array) -> Array:
    """Orthonormal rows that span the rows of `vectors`, which have a length of about 1."""
    eigenvalues, axes = spectrum(vectors)
    return axes[eigenvalues * len(vectors) > _ROUNDING]


def spectrum(vectors: Array) -> tuple[Array, Array]:
    """The eigenvalues (r,) and eigenvectors (r, d) of the rows' second-moment matrix."""
    if not len(vectors):
        return np.empty(0), vectors
    _, singular, axes = np.linalg.svd(vectors, full_matrices=False)
    return singular**2 / len(vectors), axes


def informed_axes(normals: Array) -> Array:
    """The directions (r, d) that unit gradients (m, d) have in common.

    Where gradients scatter in many dimensions, each brings an eigenvalue of its own, which the next
    gradient would not repeat. Only eigenvalues that stand out from those count.
    """
    eigenvalues, axes = spectrum(normals)
    eigenvalues = eigenvalues[eigenvalues * len(normals) > _ROUNDING]
    if not len(eigenvalues):
        return axes[:0]
    scattered = len(eigenvalues) > FEW_DIMENSIONS or (
        len(eigenvalues) == len(normals) > _CONFIRMING_GRADIENTS
    )
    noise = _ABOVE_NOISE * np.median(eigenvalues) if scattered else 0.0
    return axes[: np.count_nonzero(eigenvalues > max(noise, _LEAST_EIGENVALUE * eigenvalues[0]))]


def closed_span(normals: Array) -> Array | None:
    """All directions (r, d) in which g varies, if the last few gradients brought no new one."""
    axes = span(normals)
    return axes if len(axes) + _CONFIRMING_GRADIENTS <= len(normals) else None


def outside(vectors: Array, axes: Array) -> Array:
    """The part of each vector that is at right angles to all `axes`."""
    return vectors - (vectors @ axes.T) @ axes


def with_subspace(estimate: Estimate, normals: Array) -> Estimate:
    """Add the eigenpairs of H, as unit gradients (m, d) near the failure surface give it."""
    if not normals.any():
        return estimate
    eigenvalues, basis = spectrum(normals)
    basis = _with_fixed_signs(basis[: max(1, len(informed_axes(normals)))])
    return replace(estimate, basis=basis, eigenvalues=eigenvalues[eigenvalues > _NEGLIGIBLE])


def _certified_rank(eigenvalues: Array, epsilon: float) -> int:
    """The lowest rank at which half the sum of the eigenvalues left out is within `epsilon`."""
    return int(np.count_nonzero(np.cumsum(eigenvalues[::-1]) / 2 > epsilon))


def _with_fixed_signs(basis: Array) -> Array:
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
