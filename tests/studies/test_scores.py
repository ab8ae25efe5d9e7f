"""Each score, averaged over a region of known probability, against that probability's slope."""

import numpy as np
import pytest
from scipy import special, stats

from app import Problem
from app.studies.scores import field_score, variable_score
from tests.problem.test_fields import cokriging, expand, pair

WHERE = np.array([[1.3, 0.4]])


@pytest.mark.parametrize("parameter", ["mean", "std"])
@pytest.mark.parametrize("name", ["a", "b"])
def test_measured_and_correlated_fields(tmp_path, name, parameter):
    def log_probability(step):
        moments = {"mean": np.array([10.0, 10]), "std": np.array([2.0, 2])}
        moments[parameter]["ab".index(name)] += step
        mean, covariance = cokriging(**moments, points=WHERE)
        return special.log_ndtr((mean.sum() - 18.5) / np.sqrt(covariance.sum()))

    inputs = expand(pair(tmp_path))
    points = np.random.default_rng(0).standard_normal((50_000, inputs.dimension))
    failed = sum(inputs.at({"a": WHERE, "b": WHERE}).values(points).values())[:, 0] > 18.5
    scores = field_score(inputs, name, parameter).at(points[failed])
    exact = (log_probability(1e-4) - log_probability(-1e-4)) / 2e-4
    assert scores.mean() == pytest.approx(exact, abs=4 * stats.sem(scores))


@pytest.mark.parametrize("parameter", ["mean", "std"])
@pytest.mark.parametrize(
    "given",
    [
        stats.genextreme(-0.1, 30, 5),
        stats.gumbel_l(30, 5),
        stats.weibull_min(3, 20, 15),
        {"distribution": "triangular", "lower": 20, "mode": 28, "upper": 45},
    ],
    ids=["genextreme", "gumbel-min", "shifted weibull", "triangular"],
)
def test_further_families(given, parameter):
    inputs = Problem.from_function(lambda v: v, {"v": given}).variables
    marginal = inputs.variables["v"]
    level = marginal.from_normal(1.0)

    def probability(step):
        moments = {"mean": marginal.mean, "std": marginal.std}
        moved = marginal.with_moments(**moments | {parameter: moments[parameter] + step})
        return special.ndtr(-moved.to_normal(level))

    z = np.linspace(1, 7, 3001)
    scores = variable_score(inputs, "v", parameter, []).at(z[:, None])
    exact = (probability(1e-4) - probability(-1e-4)) / 2e-4
    assert np.trapezoid(scores * stats.norm.pdf(z), z) == pytest.approx(exact, rel=0.01)


def test_an_end_that_moves_with_a_density_at_it_has_no_score():
    inputs = Problem.from_function(lambda v: v, {"v": stats.halfnorm(3)}).variables
    assert variable_score(inputs, "v", "mean", []) is None
