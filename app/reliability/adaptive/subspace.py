"""The failure-informed subspace, from a few gradients."""

import numpy as np

from app.reliability.limit_state import Array

#: The paper's epsilon, as a share of the leading eigenvalue of H.
_TOLERANCE = 0.002
#: An eigenvalue stands out if it is this many times the median one.
_ABOVE_NOISE = 6.0
#: Up to this many dimensions, all that gradients span can be fitted.
FEW = 12
_ROUNDING = 1e-8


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
    scattered = len(eigenvalues) > FEW or len(eigenvalues) == len(normals) > 4
    noise = _ABOVE_NOISE * np.median(eigenvalues) if scattered else 0.0
    return axes[: np.count_nonzero(eigenvalues > max(noise, _TOLERANCE * eigenvalues[0]))]


def closed_span(normals: Array) -> Array | None:
    """All directions (r, d) in which g varies, if the last few gradients brought no new one."""
    axes = span(normals)
    return axes if len(axes) + 4 <= len(normals) else None


def outside(vectors: Array, axes: Array) -> Array:
    """The part of each vector that is at right angles to all `axes`."""
    return vectors - (vectors @ axes.T) @ axes
