"""Distributions by their own parameters, and SciPy's, against closed forms far into the tails."""

import math

import numpy as np
import pytest
from scipy import special, stats

from app import Problem, estimate
from app.problem.advice import tail_notes
from app.support.errors import InputError

Z = np.linspace(-10, 10, 41)
BELOW, ABOVE = special.ndtr(Z), special.ndtr(-Z)
#: Minus the logarithm of the probability below.
RATE = -special.log_ndtr(Z)


def problem(given, g="v"):
    return Problem.from_dict({"variables": {"v": given}, "failure": {"g": g}})


def marginal(given):
    return problem(given).variables.variables["v"]


def table(kind, **keys):
    return {"distribution": kind, **keys}


def scipys(name, **parameters):
    return table(f"scipy.{name}", parameters=parameters)


@pytest.mark.parametrize(
    ("given", "reference"),
    [
        (table("Log-Normal", log_mean=5.3, log_std=0.2), stats.lognorm(0.2, 0, math.exp(5.3))),
        (table("lognormal", log_mean=0, log_std=1, location=7), stats.lognorm(1, 7)),
        (table("gumbel", location=30, scale=5), stats.gumbel_r(30, 5)),
        (table("gumbel_min", location=30, scale=5), stats.gumbel_l(30, 5)),
        (table("weibull", shape=12, scale=300), stats.weibull_min(12, 0, 300)),
        (table("weibull", shape=2, scale=30, location=200), stats.weibull_min(2, 200, 30)),
        (table("gamma", shape=3, scale=2, location=-1), stats.gamma(3, -1, 2)),
        (table("exponential", scale=4, location=1), stats.expon(1, 4)),
        (table("exponential", mean=5, location=1), stats.expon(1, 4)),
        (table("triangular", lower=1, mode=2, upper=5), stats.triang(0.25, 1, 4)),
        (table("uniform", lower=2, upper=5), stats.uniform(2, 3)),
        (table("normal", mean=3, std=2, lower=1), stats.truncnorm(-1, np.inf, 3, 2)),
    ],
    ids=lambda given: given["distribution"] if isinstance(given, dict) else "",
)
def test_our_keys_and_scipys_object_give_scipys_quantiles(given, reference):
    z = Z[np.abs(Z) <= 5]
    exact = np.where(z < 0, reference.ppf(special.ndtr(z)), reference.isf(special.ndtr(-z)))
    assert marginal(given).from_normal(z) == pytest.approx(exact, rel=1e-7)
    assert marginal(reference).from_normal(z) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        (scipys("genextreme", c=-0.1, loc=30, scale=5), 30 + 50 * (RATE**-0.1 - 1)),
        (scipys("genextreme", c=0.2, loc=30), 30 + 5 * (1 - RATE**0.2)),
        (scipys("fisk", c=3, scale=2), 2 * (BELOW / ABOVE) ** (1 / 3)),  # SciPy's sf is 1 - cdf.
        (scipys("rayleigh", scale=2), 2 * np.sqrt(2 * RATE[::-1])),
        (scipys("cauchy"), np.sign(Z) / np.tan(np.pi * np.minimum(BELOW, ABOVE))),
        (scipys("laplace"), -np.sign(Z) * np.log(2 * np.minimum(BELOW, ABOVE))),
        (stats.Normal(mu=3, sigma=2), 3 + 2 * Z),
        (stats.rv_histogram(([1, 3], [0, 1, 2])), np.interp(BELOW, [0, 0.25, 1], [0, 1, 2])),
    ],
    ids=["frechet", "bounded", "fisk", "rayleigh", "cauchy", "laplace", "new kind", "histogram"],
)
def test_any_family_of_scipys_is_exact_in_both_tails(given, exact):
    ours = marginal(given)
    assert ours.from_normal(Z) == pytest.approx(exact, rel=1e-7, abs=1e-7)
    z = Z[np.abs(Z) <= 5] + 0.1
    assert ours.to_normal(ours.from_normal(z)) == pytest.approx(z, abs=1e-7)
    difference = (ours.from_normal(z + 1e-4) - ours.from_normal(z - 1e-4)) / 2e-4
    assert ours.derivative(z) == pytest.approx(difference, rel=1e-4)


def test_one_of_scipys_can_be_truncated():
    ours = marginal(scipys("logistic") | {"lower": 0})
    assert ours.from_normal(Z) == pytest.approx(np.log((1 + BELOW) / ABOVE), abs=1e-7)


def test_a_flood_level():
    flood = problem(scipys("genextreme", c=-0.1, loc=30, scale=5), "130 - v")
    result = estimate(flood, seed=1)
    assert result.failure_probability == pytest.approx(-math.expm1(-(3.0**-10)), rel=0.1)


@pytest.mark.parametrize(
    ("given", "key", "message"),
    [
        (table("lognormal", mean=200, log_std=0.1), ".log_std", "mean, std or cv; or log_mean"),
        (table("weibull", shape=2), ".scale", "is missing"),
        (table("gumbel", mean=1, std=1, location=0), ".location", "does not apply"),
        (table("weibull", mean=1, std=1, location=2), "", "must be above 2"),
        (table("lognormal", log_mean=2e5, log_std=0.1), "", "out of range"),
        (table("triangular", lower=0, mode=3, upper=2), "", r"mode \(3\) between"),
        (table("normal", mean=0, std=1, parameters={}), ".parameters", "does not apply"),
        (table("scipy.t", mean=0, std=1), ".mean", "its own `parameters"),
        (scipys("genextreme", loc=1), ".parameters.c", "takes c, loc, scale"),
        (scipys("t", df=3, mu=1), ".parameters.mu", "takes df, loc, scale"),
        (scipys("t", df=-3), ".parameters", "does not allow"),
        (scipys("poisson", mu=3), ".distribution", "no continuous family"),
        (scipys("genextrem", c=0), ".distribution", "Did you mean 'genextreme'"),
        (scipys("vonmises", kappa=1), "", "adds up to"),
        (stats.poisson(3), "", "continuous distribution"),
        (stats.norm, "", "with its parameters"),
        (stats.norm([1, 2]), "", "arrays"),
        (3.0, "", "must be a table"),
    ],
)
def test_a_mistake_gives_its_key_and_its_remedy(given, key, message):
    with pytest.raises(InputError, match=message) as raised:
        marginal(given)
    assert raised.value.key == f"variables.v{key}"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (table("lognormal", mean=300, cv=13), "write cv = 0.13"),
        (table("normal", mean=300, cv=2), "write cv = 0.02"),
        (table("lognormal", mean=1e-6, cv=2), "write cv = 0.02"),
        (table("lognormal", mean=2.1e5, std=0.1), "write cv = 0.1"),
        (table("lognormal", log_mean=300, log_std=0.1), "give `mean`"),
        (table("weibull", shape=300, scale=12), "swapped"),
        (table("normal", mean=1, std=1, lower=1), "the mean 1.798 and the std 0.603"),
        (scipys("lognorm", s=0.1, loc=5.3), "log(scale)"),
        (table("normal", mean=300, std=0.1, lower=0), None),
    ],
)
def test_what_was_probably_not_meant_is_pointed_out(given, message):
    built = problem(given).build()
    findings = [*built.notes, *(doubt.message for doubt in built.warnings)]
    assert [message in finding for finding in findings] == [True] * bool(message)


@pytest.mark.parametrize(
    ("kind", "z", "message"),
    [("gumbel", -3, "use gumbel-min"), ("gumbel", 3, None), ("normal", -4, "is negative")],
)
def test_failure_in_the_wrong_tail_is_pointed_out(kind, z, message):
    notes = tail_notes(problem(table(kind, mean=10, std=3)).variables, np.array([z]))
    assert [message in note for note in notes] == [True] * bool(message)
