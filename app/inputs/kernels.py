"""Correlation kernels. Coordinates are in units of the correlation length along each axis."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy import special

from app.reliability.limit_state import Array

KERNELS = ("exponential", "gaussian", "matern")

_CHUNK_ENTRIES = 2**17  # Stays in the processor's cache.
# The Matérn kernel is tabulated over log(r): the Bessel function is twenty times slower.
_FIRST, _STEP, _STEPS = -160.0, 1 / 512, 167 * 512


@dataclass(frozen=True)
class Kernel:
    """exp(-r), exp(-r²), or the Matérn kernel of argument sqrt(2 smoothness) r."""

    name: str
    smoothness: float | None = None

    def matrix(self, first: Array, second: Array) -> Array:
        """The correlations, shape (m, n), between points of shapes (m, gdim) and (n, gdim)."""
        from scipy.spatial.distance import cdist

        return self._of_squares(cdist(first, second, "sqeuclidean"))

    def from_points(self, first: Array, centre: Array, kind: type) -> Callable[[Array], Array]:
        """`matrix` as a function of `second`, in the precision of `kind`.

        In single precision, the squared distances are one matrix product, which is accurate for
        points near `centre`.
        """
        if kind is np.float64:
            return partial(self.matrix, first)
        near = first - centre
        left: Array = np.column_stack(
            [-2 * near, np.sum(near**2, axis=1), np.ones(len(near))]
        ).astype(kind)

        def matrix(second: Array) -> Array:
            near = second - centre
            right: Array = np.vstack([near.T, np.ones(len(near)), np.sum(near**2, axis=1)]).astype(
                kind
            )
            squares = left @ right
            return self._of_squares(np.abs(squares, out=squares))

        return matrix

    def _of_squares(self, squares: Array) -> Array:
        """From squared distances, which it overwrites."""
        distances = squares if self.name == "gaussian" else np.sqrt(squares, out=squares)
        if self.smoothness is not None:
            return _matern(distances, self.smoothness)
        # The cap keeps subnormal numbers, which are very slow, out of later products.
        exponent = np.negative(np.minimum(distances, 50.0, out=distances), out=distances)
        return np.exp(exponent, out=exponent)


def row_chunks(rows: int, width: int, entries: int = _CHUNK_ENTRIES) -> Iterator[slice]:
    """Slices over the rows of a matrix of this width, each with about this many entries."""
    step = max(1, entries // max(1, width))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def piecewise_cubic(coefficients: Array, position: Array) -> Array:
    """Cubics (4, steps) on steps of length 1, at a `position` of any shape, which it overwrites."""
    cell = position.astype(np.intp)
    position -= cell
    highest, *others = coefficients
    values = highest.take(cell, mode="clip")
    for coefficient in others:
        values *= position
        values += coefficient.take(cell, mode="clip")
    return values


def _matern(distances: Array, smoothness: float) -> Array:
    with np.errstate(divide="ignore"):
        position = np.clip((np.log(distances) - _FIRST) / _STEP, 0, _STEPS - 1)
    return piecewise_cubic(_matern_cubics(smoothness), position)


@lru_cache(maxsize=8)
def _matern_cubics(smoothness: float) -> Array:
    """The coefficients of a cubic spline on each step, highest power first; shape (4, steps)."""
    from scipy.interpolate import CubicSpline

    steps = np.arange(_STEPS + 1)
    s = math.sqrt(2 * smoothness) * np.exp(_FIRST + _STEP * steps)
    with np.errstate(all="ignore"):
        values = 2 / math.gamma(smoothness) * (s / 2) ** smoothness * special.kv(smoothness, s)
    values = np.where(np.isfinite(values) & ((values > 0) | (s > 1)), values, 1.0)
    return CubicSpline(steps, np.clip(values, 1e-80, 1.0)).c
