"""What the expansions on a mesh and on a box share: their result, and making it unique."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from app.reliability.limit_state import Array

type Indices = NDArray[np.int64]

# Part of every cache entry's name. Raise it when the same settings come to give other modes.
VERSION = 1
# An eigenvalue below this share of the whole variance is round-off, and may be negative.
ROUND_OFF = 1e-13


@dataclass(frozen=True)
class Truncation:
    """Keep this many `terms`, or else the fewest that hold this share of the `variance`."""

    terms: int | None = None
    variance: float = 0.95

    def count(self, eigenvalues: Array) -> int | None:
        """How many of the leading `eigenvalues` to keep; None if more are wanted."""
        if self.terms is not None:
            return self.terms if self.terms <= len(eigenvalues) else None
        enough = np.flatnonzero(np.cumsum(eigenvalues) >= self.variance)
        return int(enough[0]) + 1 if len(enough) else None


@dataclass(frozen=True, eq=False)
class Expansion:
    """A truncated Karhunen-Loève expansion of a Gaussian field with unit variance.

    Attributes:
        name: A digest of all that decides it.
        eigenvalues: Over the domain's measure, so each is a share of the variance; (terms,).
        modes: From points (p, gdim), in correlation lengths from the middle of the bounding box,
            to each eigenfunction times the root of its eigenvalue, (p, terms).
        shift: The coefficients whose expansion best matches the constant 1; (terms,).
        missed: The share of that constant's squared norm which they miss.
        realised: The share of the variance that the modes hold between the quadrature's points.
        most_terms: How many terms could be asked for.
    """

    name: str
    eigenvalues: Array
    modes: Callable[[Array], Array]
    shift: Array
    missed: float
    realised: float
    most_terms: int


def equal_runs(eigenvalues: Array) -> list[Indices]:
    """The indices of falling `eigenvalues`, in runs that are equal to rounding."""
    apart = -np.diff(eigenvalues) > 1e-9 * eigenvalues[1:] + 1e-15
    return np.split(np.arange(len(eigenvalues)), np.flatnonzero(apart) + 1)


def make_unique(eigenvalues: Array, vectors: Array, *companions: Array) -> None:
    """Fix the signs of `vectors` (n, k), and their directions where eigenvalues are equal.

    Each run of columns is rotated, in place, to line up with fixed pseudo-random ones, so that
    the result does not depend on the eigensolver's rounding. `companions` are rotated alike.
    """
    if not len(eigenvalues):
        return
    runs = equal_runs(eigenvalues)
    references = np.random.default_rng(0).random((max(map(len, runs)), len(vectors))).T
    for run in runs:
        rotation, triangle = np.linalg.qr(vectors[:, run].T @ references[:, : len(run)])
        rotation *= np.copysign(1.0, np.diag(triangle))
        for columns in (vectors, *companions):
            columns[:, run] = columns[:, run] @ rotation


def leading_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """At most `count` falling eigenvalues above round-off, and their vectors. Spoils `matrix`.

    Only the upper triangle is read.
    """
    from scipy.linalg import eigh

    size = len(matrix)
    subset = None if count > size // 4 else (size - count, size - 1)
    values, vectors = eigh(
        matrix.T,
        subset_by_index=subset,
        driver="evr" if subset else "evd",
        overwrite_a=True,
        check_finite=False,
    )
    kept = np.flatnonzero(values > ROUND_OFF)[::-1][:count]
    return values[kept], vectors[:, kept]
