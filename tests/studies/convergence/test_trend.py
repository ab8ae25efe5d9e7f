"""Extrapolation and verdicts, on series whose limit is known."""

import numpy as np
import pytest
from scipy.stats import norm

from app.studies.convergence.outcome import Series, Step
from app.studies.convergence.trend import find_trend
from app.studies.convergence.verdict import judge_mesh


def series(indices, noise=1e-4):
    sizes = {"cells": 1, "unknowns": 1, "terms": {}, "variance_share": {}, "read_points": {}}
    steps = [
        Step(refine=k, failure_probability=norm.sf(index), standard_error=0, calls=0, **sizes)
        for k, index in enumerate(indices)
    ]
    return Series(steps, list(noise * np.eye(len(steps))))


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_order_and_the_limit_are_recovered(order, count):
    trend = find_trend(series(3 - 0.4 * 0.5 ** (order * np.arange(count))))
    assert (trend.finding, trend.extrapolated) == ("insufficient", True)
    assert trend.order == pytest.approx(order)
    assert trend.failure_probability == pytest.approx(norm.sf(3))


@pytest.mark.parametrize(
    "errors",
    [lambda h: 0.3 * h**2 - 0.15 * h**3, lambda h: 0.15 * h**1.2],
    ids=["a coarse start", "a singularity"],
)
def test_below_the_formal_order_the_limits_hold_either_cause(errors):
    trend = find_trend(series(3 - errors(0.5 ** np.arange(3))), formal_order=2)
    low, high = trend.limits
    assert low < trend.failure_probability < high < 1.2 * low
    assert min(abs(low / norm.sf(3) - 1), abs(high / norm.sf(3) - 1)) < 1e-9


@pytest.mark.parametrize(
    ("indices", "noise", "finding"),
    [
        ([4, 3.5, 2.8], 1e-4, "not-converging"),
        ([4, 3.7, 3.45], 1e-4, "not-converging"),
        ([3, 3.3, 3.2], 1e-4, "insufficient"),
        ([3, 3.01, 3.2, 3.25], 1e-4, "insufficient"),
        ([3, 3.3], 1e-4, "insufficient"),
        ([3, 3.3, 3.0], 1e-4, "unknown"),
        ([3, 3.02, 3.025], 0.1, "unknown"),
        ([3, 3.01], 1e-4, "unknown"),
        ([3], 1e-4, "unknown"),
        ([3, 3, 3], 1e-4, "sufficient"),
    ],
)
def test_no_extrapolation_without_an_order_to_support_it(indices, noise, finding):
    trend = find_trend(series(indices, noise))
    assert (trend.finding, trend.extrapolated) == (finding, False)
    assert trend.failure_probability == norm.sf(indices[-1])
    assert bool(judge_mesh(series(indices), trend)[1]) == (finding != "sufficient")


def test_the_verdict_names_the_first_mesh_that_is_good_enough():
    steps = series(3 - 0.16 * 0.25 ** np.arange(4))
    text, _ = judge_mesh(steps, find_trend(steps))
    assert text.startswith("The mesh is too coarse")
    assert "mesh.refine=2" in text
