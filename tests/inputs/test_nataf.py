"""Correlated variables, against closed forms and quadrature."""

import math

import numpy as np
import pytest

from app.inputs import Marginal, RandomInputs
from app.inputs.nataf import Correlation, fit_copula
from app.support.errors import InputError

NORMAL, UNIFORM = Marginal("normal", 3, 2), Marginal.uniform(1, 2)
MIXED = RandomInputs(
    {
        "v": NORMAL,
        "a": Marginal("gumbel", 10, 3),
        "free": UNIFORM,
        "b": Marginal("weibull", 2, 1, upper=4),
        "c": Marginal("beta", 0.3, 0.2, 0, 1),
    },
    sizes={"v": 2},
    correlations=(Correlation(("c", "a"), -0.4), Correlation(("a", "b"), 0.6)),
)


def normal_correlation(first, second, pearson):
    return fit_copula({"a": first, "b": second}, [Correlation(("a", "b"), pearson)]).factor[1, 0]


@pytest.mark.parametrize("pearson", [-0.3, 0, 0.5, 0.7])
def test_closed_forms(pearson):
    first, second = Marginal("lognormal", 2, 1), Marginal("lognormal", 5, 5)
    spreads = math.sqrt(math.log(1.25)), math.sqrt(math.log(2))
    for pair, exact in [
        ((NORMAL, NORMAL), pearson),
        ((UNIFORM, UNIFORM), 2 * math.sin(math.pi * pearson / 6)),
        ((NORMAL, UNIFORM), pearson * math.sqrt(math.pi / 3)),
        ((NORMAL, second), pearson / spreads[1]),
        ((first, second), math.log1p(0.5 * pearson) / math.prod(spreads)),
    ]:
        assert normal_correlation(*pair, pearson) == pytest.approx(exact, abs=1e-10)


def test_the_variables_themselves_have_the_correlations():
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    index = np.indices((40,) * 3).reshape(3, -1).T
    points = np.zeros((len(index), MIXED.dimension))
    points[:, [MIXED.slices[name].start for name in "abc"]] = nodes[index]
    values = MIXED.variable_values(points)
    covariance = np.cov([values[name] for name in "abc"], aweights=weights[index].prod(1), ddof=0)
    std = np.sqrt(np.diag(covariance))
    expected = np.array([[1, 0.6, -0.4], [0.6, 1, 0], [-0.4, 0, 1]])
    assert covariance / np.outer(std, std) == pytest.approx(expected, abs=1e-6)
    assert std[[0, 2]] == pytest.approx([3, 0.2], rel=1e-6)


def test_the_gradient():
    points = 1.5 * np.random.default_rng(0).standard_normal((5, MIXED.dimension))
    values = MIXED.variable_values(points)

    def squares(points):
        return sum((x.reshape(5, -1) ** 2).sum(1) for x in MIXED.variable_values(points).values())

    steps = 1e-5 * np.eye(MIXED.dimension)
    differences = np.transpose([squares(points + h) - squares(points - h) for h in steps]) / 2e-5
    gradient = MIXED.at({}).pull_back(points, {name: 2 * x for name, x in values.items()})
    assert gradient == pytest.approx(differences, abs=1e-6)


def test_an_unreachable_correlation_gives_the_range():
    exponential = Marginal("exponential", 1, 1)
    with pytest.raises(InputError, match=f"between {1 - math.pi**2 / 6:.4f} and 1"):
        normal_correlation(exponential, exponential, -0.7)


def test_contradictory_correlations_name_their_variables():
    pairs = {"ab": 0.9, "bc": 0.9, "de": 0.5}
    correlations = tuple(Correlation(tuple(pair), value) for pair, value in pairs.items())
    with pytest.raises(InputError, match="among a, b, c contradict"):
        RandomInputs(dict.fromkeys("abcde", NORMAL), {}, correlations).normal_images(np.eye(5))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_units_do_not_matter(scale):
    assert normal_correlation(Marginal("normal", scale, scale), NORMAL, 0.5) == pytest.approx(0.5)


def test_a_scatter_that_is_lost_in_rounding_is_refused():
    with pytest.raises(InputError, match="scatters too little"):
        normal_correlation(Marginal("normal", 1e30, 1), NORMAL, 0.5)
