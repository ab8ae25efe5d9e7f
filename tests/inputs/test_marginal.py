"""Each distribution against SciPy and closed forms, out to 10 standard normal units."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from app.inputs import Marginal
from app.inputs.marginal import KINDS
from app.support.errors import InputError

Z = np.linspace(-10, 10, 81)
INF = math.inf


def with_moments(kind, reference, *bounds):
    return Marginal(kind, reference.mean(), reference.std(), *bounds), reference


#: Each of ours is given only the moments of SciPy's, so its parameters are tested too.
PAIRS = {
    "normal": with_moments("normal", stats.norm(-3.1, 2)),
    "lognormal": with_moments("lognormal", stats.lognorm(0.15, scale=2e5)),
    "wide lognormal": with_moments("lognormal", stats.lognorm(2, scale=1e-9)),
    "gumbel": with_moments("gumbel", stats.gumbel_r(-5, 3)),
    "gumbel-min": with_moments("gumbel-min", stats.gumbel_l(40, 3)),
    "weibull": with_moments("weibull", stats.weibull_min(12, scale=300)),
    "wide weibull": with_moments("weibull", stats.weibull_min(0.5, scale=2)),
    "gamma": with_moments("gamma", stats.gamma(25, scale=4)),
    "wide gamma": with_moments("gamma", stats.gamma(0.3, scale=1e6)),
    "narrow gamma": with_moments("gamma", stats.gamma(7e4, scale=2)),
    "exponential": with_moments("exponential", stats.expon(scale=7)),
    "uniform": (Marginal.uniform(0, 4), stats.uniform(0, 4)),
    "triangular": (Marginal.triangular(0, 1, 4), stats.triang(0.25, 0, 4)),
    "beta": with_moments("beta", stats.beta(5, 9, scale=3), 0, 3),
    "narrow beta": with_moments("beta", stats.beta(400, 900, scale=3), 0, 3),
}
TRUNCATIONS = [
    ("normal", -4, 1),
    ("normal", 17, INF),  # Ten standard deviations out.
    ("normal", -INF, -23),
    ("lognormal", 1.5e5, INF),
    ("gumbel", -INF, 4),
    ("weibull", 250, 320),
    ("gamma", 0, 110),
    ("narrow gamma", 1.39e5, 1.41e5),
    ("exponential", 2, INF),
]


def quantile(reference, z):
    if reference.dist.name == "triang":  # SciPy's own upper tail is 1 - cdf.
        return np.where(z < 0, reference.ppf(special.ndtr(z)), 4 - np.sqrt(12 * special.ndtr(-z)))
    return np.where(z < 0, reference.ppf(special.ndtr(z)), reference.isf(special.ndtr(-z)))


def truncated(name, lower, upper):
    whole, reference = PAIRS[name]
    return Marginal(whole.kind, whole.mean, whole.std, lower, upper), reference


def test_every_kind_is_compared():
    assert {ours.kind for ours, _ in PAIRS.values()} == set(KINDS)


@pytest.mark.parametrize("name", PAIRS)
def test_values_and_derivatives_are_scipys(name):
    ours, reference = PAIRS[name]
    x = quantile(reference, Z)
    assert ours.from_normal(Z) == pytest.approx(x, rel=1e-9, abs=0)
    slope = np.exp(stats.norm.logpdf(Z) - reference.logpdf(x))
    inner = Z < 7 if name == "triangular" else Z < 11  # Beyond, x is too near its bound.
    assert ours.derivative(Z)[inner] == pytest.approx(slope[inner], rel=1e-7, abs=0)


@pytest.mark.parametrize("name", PAIRS)
def test_to_normal_is_the_inverse(name):
    ours = PAIRS[name][0]
    z = (
        Z[Z < 5] if name in ("uniform", "triangular") else Z
    )  # Beyond, the value rounds to its upper bound.
    assert ours.to_normal(ours.from_normal(z)) == pytest.approx(z, abs=1e-7)


@pytest.mark.parametrize("name", PAIRS)
def test_a_fields_table_of_values_is_the_same_function(name):
    ours, z = PAIRS[name][0], np.random.default_rng(0).uniform(-10, 10, (20, 50))
    exact = ours.from_normal(z)
    assert ours.interpolated(z) == pytest.approx(exact, rel=1e-6, abs=0)
    assert np.abs(ours.interpolated(z) - exact)[np.abs(z) < 4].max() < 1e-8 * ours.std


def test_a_bounded_distribution_keeps_its_digits_at_either_end():
    assert Marginal.uniform(-1, 0).from_normal(10) == pytest.approx(-special.ndtr(-10), abs=0)
    ramp = Marginal.triangular(-1, 0, 0)
    assert ramp.from_normal(10) == pytest.approx(-special.ndtr(-10) / 2, abs=0)
    assert ramp.to_normal(ramp.from_normal(Z[Z > -5])) == pytest.approx(Z[Z > -5], abs=1e-8)
    arcsine = Marginal("beta", -0.5, math.sqrt(1 / 8), -1, 0)
    exact = -(np.sin(np.pi / 2 * special.ndtr(-Z)) ** 2)
    assert arcsine.from_normal(Z) == pytest.approx(exact, rel=1e-9, abs=0)
    slope = np.pi / 2 * np.sin(np.pi * special.ndtr(-np.abs(Z))) * stats.norm.pdf(Z)
    assert arcsine.derivative(Z) == pytest.approx(slope, rel=1e-8, abs=0)


@pytest.mark.parametrize(("name", "lower", "upper"), TRUNCATIONS)
def test_a_truncated_distribution_is_its_parent_between_the_bounds(name, lower, upper):
    ours, parent = truncated(name, lower, upper)

    def between(a, b):
        right = a > parent.median()
        return np.where(right, parent.sf(a) - parent.sf(b), parent.cdf(b) - parent.cdf(a))

    mass, x = between(lower, upper), ours.from_normal(Z)
    assert np.all((lower <= x) & (x <= upper))
    tail = np.where(Z < 0, between(lower, x), between(x, upper)) / mass
    rounding = 1e-13 * np.abs(x) * parent.pdf(x) / mass
    expected = special.ndtr(-np.abs(Z))
    assert np.all(np.abs(tail - expected) <= 1e-7 * expected + rounding)
    slope = mass * np.exp(stats.norm.logpdf(Z) - parent.logpdf(x))
    assert ours.derivative(Z) == pytest.approx(slope, rel=1e-7, abs=0)
    inner = np.abs(Z) <= 5
    assert ours.to_normal(x[inner]) == pytest.approx(Z[inner], abs=1e-5)


def test_a_modulus_truncated_at_zero_stays_positive_and_exact():
    modulus = Marginal("normal", 2, 1, lower=0)
    z = np.array([-10.0, -8, -7])
    exact = special.ndtr(z) * special.ndtr(2) / stats.norm.pdf(2)
    assert modulus.from_normal(z) == pytest.approx(exact, rel=1e-8, abs=0)
    assert modulus.to_normal(exact) == pytest.approx(z, abs=1e-8)


@pytest.mark.parametrize("kind", ["lognormal", "gumbel", "gumbel-min", "weibull", "gamma"])
@pytest.mark.parametrize("cv", [1e-6, 0.003, 0.3, 2])
def test_the_moments_are_those_asked_for(kind, cv):
    z = np.linspace(-12, 12, 4801)
    standard = (Marginal(kind, 5, 5 * cv).from_normal(z) - 5) / (5 * cv)
    moments = [integrate.trapezoid(standard**k * stats.norm.pdf(z), z) for k in (1, 2)]
    assert moments == pytest.approx([0, 1], abs=1e-7)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    kind=st.sampled_from(KINDS),
    log_mean=st.floats(-12, 12),
    log_cv=st.floats(-5, 1),
    below=st.just(INF) | st.floats(0.01, 20),
    above=st.just(INF) | st.floats(0.01, 20),
)
def test_any_distribution_is_finite_rising_and_has_its_slope(kind, log_mean, log_cv, below, above):
    mean = 10**log_mean
    std = mean * (1 if kind == "exponential" else 10**log_cv)
    if kind in ("uniform", "triangular", "beta"):
        below, above = min(below, 300) + 1, min(above, 300) + 1
    bounds = (mean - below * std, mean + above * std)
    if kind == "triangular":
        ours = Marginal.triangular(bounds[0], mean, bounds[1])
    elif kind == "uniform":
        ours = Marginal.uniform(*bounds)
    else:
        ours = Marginal(kind, mean, std, *bounds)
    x, slope = ours.from_normal(Z), ours.derivative(Z)
    assert np.isfinite(x).all() and np.isfinite(slope).all() and (slope >= 0).all()
    assert np.all(np.diff(x) >= -1e-14 * np.abs(x[1:]))
    step = 1e-5
    difference = (ours.from_normal(Z + step) - ours.from_normal(Z - step)) / (2 * step)
    rounding = 1e-13 * (np.abs(x) + std) / step
    assert np.all(np.abs(difference - slope) <= 1e-4 * slope + rounding)


@pytest.mark.parametrize("name", PAIRS)
def test_points_absurdly_far_out_give_no_nan(name):
    ours, z = PAIRS[name][0], np.array([-200, -38, 38, 200])
    assert not np.isnan([ours.from_normal(z), ours.derivative(z)]).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("lognormal", -1, 1), "mean must be above 0"),
        (("normal", 0, 1, 2, 1), "must be below upper"),
        (("normal", 0, 1, 100), "cut off the whole distribution"),
        (("weibull", 1, 1, -2, -1), "cut off the whole distribution"),
        (("beta", 2, 0.1, 0, 1), "between lower and upper"),
        (("beta", 0.5, 0.6, 0, 1), "std must be below 0.5"),
        (("gamma", 1, 1e5), "Check the units"),
    ],
)
def test_impossible_parameters(arguments, message):
    with pytest.raises(InputError, match=message):
        Marginal(*arguments)
