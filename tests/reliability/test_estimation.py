"""What all methods share: options, the cap on calls, failed solves and the result's form."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from app.reliability.errors import SettingError
from app.reliability.estimation import lognormal_interval, run_method
from app.reliability.limit_state import LimitState
from app.reliability.methods import METHODS, choose_method
from app.reliability.result import Result, Solves
from app.reliability.run import Run
from app.reliability.stages import describe_stages
from tests.reliability.models import model, run


def counted_plane(dimension, index, with_gradient=True):
    asked = {"value": 0, "gradient": 0}

    def value(points):
        asked["value"] += len(points)
        values = index - points.sum(axis=1) / np.sqrt(dimension)
        points[:] = np.nan  # A careless model must not spoil the estimator's own points.
        return values

    def gradient(points):
        asked["gradient"] += len(points)
        return np.full(points.shape, -1 / np.sqrt(dimension))

    return LimitState(dimension, value, gradient if with_gradient else None), asked


@settings(derandomize=True, max_examples=80, deadline=None)
@given(st.sampled_from(list(METHODS)), st.integers(1, 3000), st.booleans())
def test_calls_are_counted_as_asked_and_never_pass_the_cap(method, cap, with_gradient):
    limit_state, asked = counted_plane(3, 2.5, with_gradient)
    result = run_method(
        limit_state, choose_method({"method": method, "max_calls": cap, "seed": cap})
    )
    assert (result.calls.limit_state, result.calls.gradient) == (asked["value"], asked["gradient"])
    assert result.calls.total <= cap
    assert (result.status == "converged") != any(w.code == result.status for w in result.warnings)
    document = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert Result.from_dict(document).to_dict() == document


def test_finite_differences_are_refused_in_high_dimension():
    limit_state, asked = counted_plane(51, 3, with_gradient=False)
    with pytest.raises(SettingError, match="needs none: ice, ce, subset, mc"):
        run_method(limit_state, choose_method({}))
    assert asked["value"] == 0


def test_failed_solves_give_both_bounds():
    def value(points):
        return np.where(points[:, 0] < -1.5, np.nan, 2 - points[:, 0])

    result = run_method(LimitState(1, value), choose_method({"method": "mc", "seed": 1}))
    assert result.bounds["failed_as_safe"] == pytest.approx(ndtr(-2), rel=4 * 0.05)
    assert result.failure_probability == pytest.approx(ndtr(-2) + ndtr(-1.5), rel=4 * 0.05)
    assert result.failure_probability == result.bounds["failed_as_failure"]
    assert result.interval[0] < result.bounds["failed_as_safe"]
    assert [doubt.code for doubt in result.warnings] == ["failed-solves"]


@pytest.mark.parametrize("cap", [5500, 100_000])
def test_the_second_pass_solves_no_point_twice(cap):
    asked = []

    def value(points):
        asked.extend(points[:, 0])
        return np.where(points[:, 0] < -2, np.nan, 2 - points[:, 0])

    result = run(LimitState(1, value), "mc", max_calls=cap)
    assert len(set(asked)) == len(asked) == result.calls.limit_state <= cap
    assert result.calls.failed == np.sum(np.array(asked) < -2)
    assert result.bounds["failed_as_safe"] == np.mean(np.array(asked) >= 2)


def test_with_no_calls_left_the_lower_bound_comes_from_the_first_pass():
    holed = model(2, lambda a, b: np.where(b > 2.5, np.nan, 2.5 - a))
    result = run(holed, "subset", max_calls=30_000, target_cv=0.01)
    assert result.status == "budget"
    assert result.bounds["failed_as_safe"] == pytest.approx(ndtr(-2.5), rel=6 * result.cv)
    assert result.bounds["failed_as_failure"] == pytest.approx(2 * ndtr(-2.5), rel=4 * result.cv)


def test_the_interval_holds_the_truth_in_95_of_100_lognormal_estimates():
    spread = np.sqrt(np.log1p(0.4**2))
    estimates = 1e-5 * np.exp(spread * np.random.default_rng(0).standard_normal(4000))
    held = [low <= 1e-5 <= high for low, high in (lognormal_interval(p, 0.4) for p in estimates)]
    assert np.mean(held) == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 4000))


@pytest.mark.parametrize(
    ("options", "key", "words"),
    [
        ({"method": "subst"}, "method", "Did you mean 'subset'"),
        ({"preset": "papr"}, "preset", "Did you mean 'paper'"),
        ({"preset": "paper", "method": "mc"}, "preset", "belongs to the method icered"),
        ({"sample": 10}, "sample", "Did you mean 'samples'"),
        ({"method": "mc", "rho": 0.1}, "rho", "method ce"),
        ({"target_cv": 0}, "target_cv", "above 0"),
        ({"target_cv": float("nan")}, "target_cv", "above 0"),
        ({"max_calls": 1.5}, "max_calls", "whole number"),
        ({"seed": True}, "seed", "whole number"),
        ({"seed": -1}, "seed", "whole number"),
        ({"preset": "paper", "indicator": "erff"}, "indicator", "Did you mean 'erf'"),
    ],
)
def test_bad_options_name_the_key_and_the_remedy(options, key, words):
    with pytest.raises(SettingError, match=words) as caught:
        choose_method(options)
    assert caught.value.key == key


def test_a_plan_is_made_again_from_its_options():
    plan = choose_method({"preset": "Paper", "max_calls": 1e4})
    assert choose_method(plan.options()) == plan
    assert choose_method({}).seed != choose_method({}).seed


def test_a_reply_of_the_wrong_shape_is_an_error():
    with pytest.raises(SettingError, match=r"must return shape \(\d+,\)"):
        run_method(
            LimitState(2, lambda points: points[:, :, None]), choose_method({"method": "mc"})
        )


def test_a_share_may_be_given_in_percent():
    assert choose_method({"target_cv": "5 %"}).target_cv == 0.05


@pytest.mark.parametrize(
    ("method", "estimator", "words"),
    [
        ("icered", "lines", "explored for other failure modes"),
        ("paper", "importance-sampling", "levels"),
        ("ce", "importance-sampling", "level"),
        ("ice", "importance-sampling", "level"),
        ("subset", "subset-simulation", "levels"),
        ("mc", "monte-carlo", "plain Monte Carlo"),
        ("is", "importance-sampling", "searched for design points"),
        ("line", "lines", "sampled lines"),
        ("form", "form", "first-order"),
        ("sorm", "sorm", "measured the curvatures"),
    ],
)
def test_a_result_says_what_ran_and_what_gave_pf(method, estimator, words):
    result = run(counted_plane(3, 2.5)[0], method, target_cv=0.2)
    assert result.estimator == estimator
    assert words in describe_stages(result)
    fitted = any({"smoothing", "rank"} & set(row) for row in result.levels)
    assert fitted == (method in ("paper", "ce", "ice"))


def test_a_gradient_at_a_new_point_is_a_forward_solve_too():
    state = Run(counted_plane(40, 3)[0], seed=0)
    points = state.rng.standard_normal((7, 40))
    state.values(points[:5])
    state.gradients(points[3:])
    assert state.solves == Solves(forward=7, adjoint=4, batches=2)


@pytest.mark.parametrize("method", ["icered", "form", "mc", "paper"])
@pytest.mark.parametrize("index", [-2, 1])
def test_a_g_that_fails_at_the_median_gets_a_word(method, index):
    result = run(counted_plane(2, index)[0], method)
    assert any("check the sign of g" in note for note in result.notes) == (index < 0)


def test_a_target_cv_in_percent_gets_a_word():
    assert "If you meant 5%, give 0.05" in run(counted_plane(2, 1)[0], "mc", target_cv=5).notes[-1]
