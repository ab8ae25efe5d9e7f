"""The Nataf model: normal correlations that give the variables their Pearson correlations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval

from app.inputs.marginal import Marginal
from app.reliability.limit_state import Array
from app.support.errors import InputError, blame

_NODES = 200
# The product of two Hermite coefficients below this is lost in rounding.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Correlation:
    """The Pearson correlation of two scalar variables, or of two fields at a point.

    `key` is its place in the problem file.
    """

    between: tuple[str, str]
    value: float
    key: str = "correlations"


@dataclass(frozen=True, eq=False)
class Copula:
    """The correlated inputs in file order, and the correlations of their normal images."""

    names: tuple[str, ...]
    matrix: Array

    @cached_property
    def factor(self) -> Array:
        """The matrix's Cholesky factor."""
        return np.linalg.cholesky(self.matrix)

    def refitted(self, marginals: Mapping[str, Marginal], pairs: Sequence[Correlation]) -> "Copula":
        """With the entries of these pairs fitted to the `marginals`.

        Raises:
            InputError: Where no Gaussian copula gives the correlations.
        """
        rows = {name: row for row, name in enumerate(self.names)}
        first, second = np.array([[rows[name] for name in each.between] for each in pairs]).T
        coefficients = np.zeros((len(rows), _NODES))
        for name, key in {name: each.key for each in pairs for name in each.between}.items():
            with blame(key=f"{key}.value"):
                coefficients[rows[name]] = _hermite(marginals[name])
        degree = np.flatnonzero(np.abs(coefficients).max(axis=0) > _NEGLIGIBLE)[-1]
        series = coefficients[first, : degree + 1] * coefficients[second, : degree + 1]
        matrix = self.matrix.copy()
        matrix[first, second] = matrix[second, first] = _normal_correlations(series.T, pairs)
        _require_positive_definite(matrix, self.names)
        return Copula(self.names, matrix)


def fit_copula(marginals: Mapping[str, Marginal], correlations: Sequence[Correlation]) -> Copula:
    """The copula of those `correlations` that are among these inputs."""
    pairs = [each for each in correlations if all(name in marginals for name in each.between)]
    involved = {name for each in pairs for name in each.between}
    independent = Copula(
        tuple(name for name in marginals if name in involved), np.eye(len(involved))
    )
    return independent.refitted(marginals, pairs) if pairs else independent


def _normal_correlations(series: Array, correlations: Sequence[Correlation]) -> Array:
    """For each pair, the correlation of two standard normals whose transforms have the given one.

    By Mehler's formula, the latter is a power series in the former, whose coefficients
    (degree + 1, pairs) are the products of the transforms' Hermite coefficients.
    """
    pearson = np.array([each.value for each in correlations])
    least, greatest = polyval(-1.0, series), polyval(1.0, series)
    if len(beyond := np.flatnonzero((pearson <= least) | (pearson >= greatest))):
        pair = beyond[0]
        raise InputError(
            f"{pearson[pair]:g} cannot be reached: these two distributions allow only correlations "
            f"between {least[pair]:.4f} and {greatest[pair]:.4f}. Choose a value in that range.",
            f"{correlations[pair].key}.value",
        )
    normal = np.zeros(len(pearson))
    for step in 0.5 ** np.arange(1, 54):  # Bisection, to the last bit.
        normal += step * np.sign(pearson - polyval(normal, series, tensor=False))
    return normal


def _require_positive_definite(matrix: Array, names: Sequence[str]) -> None:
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
    if marginal.std == math.inf and not np.isfinite(marginal.support).all():
        raise InputError(
            f"{marginal.kind} has no variance with these parameters, and so no correlation. Give "
            "it `lower` and `upper`, or remove this correlation."
        )
    nodes, weighted = _hermite_rule()
    coefficients = weighted @ (marginal.from_normal(nodes) - marginal.median)
    coefficients[0] = 0.0
    size = math.hypot(*coefficients)  # A sum of squares could overflow, or vanish.
    if not 0 < size < math.inf:
        raise InputError(
            "one of the two scatters too little beside its mean, or too much, for a "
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
