"""Problems drawn at random, so that some can be had that the method was never tuned on."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from app.reliability.limit_state import Array
from benchmarks.calibration.cases import Case, case, gumbel, lognormal

type Function = Callable[[Array], Array]

_POINTS, _CENTRES = 2**19, 256


def _directions(rng: np.random.Generator, count: int, dimension: int) -> Array:
    normals = rng.standard_normal((dimension, count))
    return normals / np.linalg.norm(normals, axis=0)


def _series(rng: np.random.Generator, dimension: int, index: float) -> Function:
    """Two to four paraboloids, whose margins differ in scale by up to 10,000."""
    count = rng.integers(2, 5)
    normals, across = _directions(rng, count, dimension), _directions(rng, count, dimension)
    across -= normals * (across * normals).sum(axis=0)
    indices, bends = index + rng.uniform(-0.3, 0.4, count), rng.uniform(-0.08, 0.5, count)
    scales = 10 ** rng.uniform(-2, 2, count)
    return lambda u: (scales * (indices - u @ normals + bends * (u @ across) ** 2)).min(axis=1)


def _cut_sets(rng: np.random.Generator, dimension: int, index: float) -> Function:
    """Two to four pairs of planes, of which any one pair must fail together."""
    count = rng.integers(2, 5)
    middle, across = _directions(rng, count, dimension), _directions(rng, count, dimension)
    across -= middle * (across * middle).sum(axis=0)
    indices, scales = index + rng.uniform(-0.5, 0.2, count), 10 ** rng.uniform(-1, 1, count)
    return lambda u: (scales * (indices - u @ middle + np.abs(u @ across))).min(axis=1)


def _polynomial(rng: np.random.Generator, dimension: int, index: float) -> Function:
    """Powers up to the fourth, each along a direction of its own."""
    directions, factors = _directions(rng, 5, dimension), rng.standard_normal(5)
    powers = np.array([1, 2, 2, 3, 4])
    factors[0] = 1
    return lambda u: (u @ directions / index) ** powers @ factors


def _network(rng: np.random.Generator, dimension: int, index: float) -> Function:
    """Eight ramps that set in at different distances: piecewise linear."""
    directions, onsets = _directions(rng, 8, dimension), rng.uniform(-1, index - 1, 8)
    factors = rng.standard_normal(8)
    factors[0] = -1 - abs(factors[0])
    return lambda u: np.maximum(u @ directions - onsets, 0) @ factors


def _loads(rng: np.random.Generator, dimension: int, index: float) -> Function:
    """A lognormal resistance against a sum of skewed loads."""
    spreads = rng.uniform(0.15, 0.5, dimension)

    def g(u: Array) -> Array:
        loads = gumbel(u[:, 1], 1, spreads[1]) + lognormal(u[:, 2:], 1, spreads[2:]).sum(axis=1)
        return -loads / lognormal(u[:, 0], 1, spreads[0] / 2)

    return g


def _ripples(rng: np.random.Generator, dimension: int, index: float) -> Function:
    """A plane with three waves on it."""
    directions, lengths = _directions(rng, 4, dimension), rng.uniform(0.3, 1.5, 3)
    phases = rng.uniform(0, 2 * np.pi, 3)

    def g(u: Array) -> Array:
        along = u @ directions
        return 0.4 * np.sin(along[:, 1:] / lengths + phases) @ lengths - along[:, 0]

    return g


_FAMILIES = (_series, _cut_sets, _polynomial, _network, _loads, _ripples)


def _threshold(rng: np.random.Generator, g: Function, dimension: int, index: float) -> float:
    """The level below which g lies with about the probability that goes with `index`."""
    points, weights = _wide(rng, dimension, index)
    values = g(points)
    order = np.argsort(values)
    return float(values[order[np.argmax(np.cumsum(weights[order]) > ndtr(-index))]])


def _normals(rng: np.random.Generator, dimension: int) -> Array:
    return ndtri(qmc.Sobol(dimension, rng=rng).random(_POINTS) + 2.0**-31)


def _wide(rng: np.random.Generator, dimension: int, index: float) -> tuple[Array, Array]:
    """Points of a prior that is widened to reach `index` in all directions, and their weights."""
    normals, variance = _normals(rng, dimension), 1 + index**2 / dimension
    weights = variance ** (dimension / 2) * np.exp((1 - variance) * (normals**2).sum(axis=1) / 2)
    return np.sqrt(variance) * normals, weights / _POINTS


def _reference(rng: np.random.Generator, g: Function, dimension: int, index: float) -> float:
    """pf to about 0.5%, by sampling around failed points of the widened prior."""
    points, weights = _wide(rng, dimension, index)
    chances = np.sqrt(weights) * (g(points) <= 0)
    centres = rng.choice(points, _CENTRES, p=chances / chances.sum())
    points = _normals(rng, dimension) + np.repeat(centres, _POINTS // _CENTRES, axis=0)
    failed = points[g(points) <= 0]
    density = sum(np.exp(failed @ centre - centre @ centre / 2) for centre in centres) / _CENTRES
    return float(np.sum(1 / density) / _POINTS)


def generated(number: int) -> Case:
    """A problem of 2 to 5 variables, with a reliability index from about 2.5 to 5.5."""
    rng, family = np.random.default_rng(number), _FAMILIES[number % len(_FAMILIES)]
    dimension, index = int(rng.integers(2, 6)), rng.uniform(2.5, 5.5)
    shape = family(rng, dimension, index)
    threshold = 0.0 if family in (_series, _cut_sets) else _threshold(rng, shape, dimension, index)

    def g(points: Array) -> Array:
        return shape(points) - threshold

    name, probability = f"{family.__name__[1:]}_{number}", _reference(rng, g, dimension, index)
    return case(name, dimension, probability, lambda *u: g(np.transpose(u)))
