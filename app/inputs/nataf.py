"""The Nataf model: normal correlations that give the variables their Pearson correlations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from app.inputs.marginal import Marginal
from app.reliability.limit_state import Array
from app.support.errors import InputError, blame

_NODES = 200


@dataclass(frozen=True)
class Correlation:
    """The Pearson correlation of two scalar variables; `key` is its place in the problem file."""

    between: tuple[str, str]
    value: float
    key: str = "correlations"


@dataclass(frozen=True, eq=False)
class Copula:
    """The correlated variables in file order, and the Cholesky factor of their normal images."""

    names: tuple[str, ...]
    factor: Array


def fit_copula(variables: Mapping[str, Marginal], correlations: Sequence[Correlation]) -> Copula:
    """Raises an `InputError` where no Gaussian copula gives these correlations."""
    involved = {name for correlation in correlations for name in correlation.between}
    rows = {name: row for row, name in enumerate(name for name in variables if name in involved)}
    matrix = np.eye(len(rows))
    for correlation in correlations:
        first, second = correlation.between
        with blame(key=f"{correlation.key}.value"):
            value = normal_correlation(variables[first], variables[second], correlation.value)
        matrix[rows[first], rows[second]] = matrix[rows[second], rows[first]] = value
    if rows:
        _require_positive_definite(matrix, list(rows))
    return Copula(tuple(rows), np.linalg.cholesky(matrix))


def normal_correlation(first: Marginal, second: Marginal, pearson: float) -> float:
    """The correlation of two standard normals whose transforms have the correlation `pearson`.

    By Mehler's formula, the latter is a power series in the former, whose coefficients are the
    products of the transforms' Hermite coefficients.
    """
    from scipy.optimize import brentq

    series = np.polynomial.Polynomial(_hermite(first) * _hermite(second))
    least, greatest = series(-1.0), series(1.0)
    if not least < pearson < greatest:
        raise InputError(
            f"{pearson:g} cannot be reached: these two distributions allow only correlations "
            f"between {least:.4f} and {greatest:.4f}. Choose a value in that range."
        )
    return brentq(lambda value: series(value) - pearson, -1, 1, xtol=1e-15) if pearson else 0.0


def _require_positive_definite(matrix: Array, names: list[str]) -> None:
    eigenvalues, vectors = np.linalg.eigh(matrix)
    if eigenvalues[0] <= 1e-12:
        shares = np.abs(vectors[:, 0])
        culprits = [names[row] for row in np.flatnonzero(shares > 0.1 * shares.max())[:10]]
        raise InputError(
            f"the correlations among {', '.join(culprits)} contradict each other: their matrix is "
            "not positive definite. Weaken some, or add pairs: one that is left out counts as 0.",
            "correlations",
        )


@lru_cache(maxsize=2048)
def _hermite(marginal: Marginal) -> Array:
    """The coefficients of the standardised transform in the orthonormal Hermite polynomials."""
    nodes, weighted = _hermite_rule()
    coefficients = weighted @ (marginal.from_normal(nodes) - marginal.median)
    coefficients[0] = 0.0
    size = math.hypot(*coefficients)  # A sum of squares could overflow, or vanish.
    if not 0 < size < math.inf:
        raise InputError(
            "one of these variables scatters too little beside its mean, or too much, for a "
            "correlation to be computed. Check its distribution, or remove this correlation."
        )
    return coefficients / size


@cache
def _hermite_rule() -> tuple[Array, Array]:
    """Gauss-Hermite nodes, and each polynomial at them times the weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    rows = [np.zeros(_NODES), weights / weights.sum()]
    for k in range(1, _NODES):
        rows.append((nodes * rows[-1] - math.sqrt(k - 1) * rows[-2]) / math.sqrt(k))
    return nodes, np.array(rows[1:])
