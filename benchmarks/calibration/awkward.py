"""Problems of our own, each built to break one assumption. All have closed forms or quadratures."""

import numpy as np
from scipy.special import chdtr, chdtrc, chndtr, gammaincc, ndtr

from app.reliability.limit_state import LimitState
from benchmarks.calibration.cases import Case, case, exponential, greatest, least, normal_mean


def linear(dimension: int, index: float) -> Case:
    """The paper's linear problem."""
    return quadratic(dimension, 0, index, f"linear_{index:g}")


def quadratic(dimension: int, curvature: float, index: float = 4.0, name: str = "") -> Case:
    """The paper's quadratic problem."""

    def value(u):
        return index + curvature / 4 * (u[:, 0] - u[:, 1]) ** 2 - u.sum(axis=1) / dimension**0.5

    def gradient(u):
        result = np.full(u.shape, -(dimension**-0.5))
        result[:, :2] += curvature / 2 * np.outer(u[:, 0] - u[:, 1], [1, -1])
        return result

    probability = normal_mean(lambda v: ndtr(-index - curvature / 2 * v**2))
    limit_state = LimitState(dimension, value, gradient)
    return Case(name or f"quadratic_{curvature:g}", limit_state, probability)


def _either(*indices: float) -> float:
    return float(-np.expm1(np.log1p(-ndtr(-np.array(indices))).sum()))


def _over(name: str, threshold) -> Case:
    """Fails where the first variable exceeds a function of the second."""
    return case(name, 2, normal_mean(lambda b: ndtr(-threshold(b))), lambda a, b: threshold(b) - a)


def _norm2(u):
    return np.square(u).sum(axis=0)


def _paraboloid(name: str, others: int, index: float, bend: float) -> Case:
    """Fails where the first variable exceeds `index` plus `bend` times the others' squares."""
    tail = chdtr if bend > 0 else chdtrc
    probability = normal_mean(lambda a: tail(others, np.maximum((a - index) / bend, 0)))
    return case(name, others + 1, probability, lambda a, *u: index + bend * _norm2(u) - a)


def _equicorrelated(name: str, count: int, index: float, correlation: float, system) -> Case:
    """A series (`least`) or parallel system of planes whose normals are equally correlated."""
    common, own = np.sqrt(correlation), np.sqrt(1 - correlation)

    def given(a):
        each = ndtr((common * a - index) / own)
        return each**count if system is greatest else -np.expm1(count * np.log(1 - each + 1e-300))

    def g(a, *u):
        return system(*(index - common * a - own * z for z in u))

    return case(name, count + 1, normal_mean(given), g)


def _bent_pair(b):
    return ndtr(-4.0) + ndtr(4.0) * normal_mean(lambda c: ndtr(-3.6 - b * c**2))


#: The problems that the method was developed on, beside the public benchmark.
AWKWARD = [
    case("one_variable", 1, ndtr(-3), lambda a: 3 - a),
    case("both_tails", 1, ndtr(-3.5) + ndtr(-3.8), lambda a: least(3.5 - a, 20 * (3.8 + a))),
    case("index_9.26", 2, ndtr(-9.26), lambda a, b: 9.26 - 0.6 * a - 0.8 * b),
    case("nearly_sure", 2, ndtr(2.5), lambda a, b: -2.5 - a),
    case("flat", 2, ndtr(-4), lambda a, b: least(1, 4 - a)),
    case("step", 2, ndtr(-3.5), lambda a, b: np.where(a > 3.5, -1.0, 1.0)),
    case("step_of_30", 30, ndtr(-3.5), lambda a, *u: np.where(a > 3.5, -1.0, 1.0)),
    case("exponential", 3, ndtr(-4), lambda a, b, c: np.exp(8) - np.exp(2 * a)),
    case("hidden", 2, _either(4.5, 4.2), lambda a, b: least(4.5 - a, 1000 * (4.2 - b))),
    case(
        "hidden_bent",
        3,
        _bent_pair(0.3),
        lambda a, b, c: least(4 - a, 30 * (3.6 + 0.3 * c**2 - b)),
    ),
    case("slab", 2, ndtr(-3) - ndtr(-3.4), lambda a, b: (a - 3) * (a - 3.4)),
    case("ball", 3, chndtr(1, 3, 16), lambda a, b, c: (a - 4) ** 2 + b**2 + c**2 - 1),
    case("circle", 2, chdtrc(2, 20), lambda *u: 20 - _norm2(u)),
    case("sphere_10", 10, chdtrc(10, 40), lambda *u: 40 - _norm2(u)),
    case("sphere_100", 100, chdtrc(100, 170), lambda *u: 170 - _norm2(u)),
    case("sum_of_tails", 10, gammaincc(10, 28), lambda *u: 28 - exponential(np.array(u)).sum(0)),
    _over("concave", lambda b: 4 - 0.08 * b**2),
    _over("very_concave", lambda b: 4 - 0.14 * b**2),
    _over("cubic", lambda b: 4 - 0.03 * b**3),
    _over("wavy", lambda b: 3.5 + 0.4 * np.sin(4 * b)),
    _over("ledge", lambda b: np.where(b > 2, 2.8, 4.0)),
    _paraboloid("dish_50", 50, 5, -0.02),
    _paraboloid("bowl_30", 30, 2, 0.1),
    _equicorrelated("series_10", 10, 4, 0.0, least),
    _equicorrelated("series_100", 100, 4.5, 0.0, least),
    _equicorrelated("series_close", 8, 4, 0.9, least),
    _equicorrelated("parallel_2", 2, 3, 0.0, greatest),
    _equicorrelated("parallel_5", 5, 2, 0.2, greatest),
    case(
        "three_scales",
        3,
        _either(5.2, 4.9, 5.0),
        lambda a, b, c: least(0.01 * (5.2 - a), 4.9 + b, 100 * (5 - c)),
    ),
    case(
        "box",
        2,
        (ndtr(-2) - ndtr(-3)) ** 2,
        lambda a, b: greatest(abs(a - 2.5), abs(b + 2.5)) - 0.5,
    ),
    case("saturating", 4, ndtr(-4.5), lambda *u: np.tanh(4.5 - sum(u) / 2)),
    case("sphere_5", 5, chdtrc(5, 36), lambda *u: 6 - np.sqrt(_norm2(u))),
    case("core_6", 6, chdtr(6, 0.3), lambda *u: _norm2(u) - 0.3),
    case(
        "two_of_three",
        3,
        3 * ndtr(-2.8) ** 2 - 2 * ndtr(-2.8) ** 3,
        lambda *u: 2.8 - np.median(u, axis=0),
    ),
    case("extremes_12", 12, _either(*[4.2] * 24), lambda *u: 4.2 - np.abs(u).max(axis=0)),
    case(
        "ball_and_plane",
        2,
        chndtr(1, 2, 18) + ndtr(-3.6),
        lambda a, b: least(3.6 - a, (a + 3) ** 2 + (b - 3) ** 2 - 1),
    ),
    _over("ridge", lambda b: 5 - 0.7 * np.abs(b)),
    _over("far_parabola", lambda b: 8.5 + 0.5 * (b - 1) ** 2),
    _over("stairs", lambda b: 4 - 0.5 * np.floor(b)),
    _paraboloid("dish_200", 200, 6, -0.01),
    _paraboloid("bowl_5", 5, 3, 0.5),
    _equicorrelated("series_30", 30, 5, 0.5, least),
    _equicorrelated("parallel_3", 3, 3.5, 0.5, greatest),
]
