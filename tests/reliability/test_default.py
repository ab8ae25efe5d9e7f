"""The default method against closed forms. `make calibration` measures it at length."""

import numpy as np
import pytest
from scipy.special import chndtr, ndtr

import app
from app.reliability.methods import default
from app.reliability.run import Run
from app.reliability.weights import average
from benchmarks.calibration import awkward, public
from benchmarks.calibration.cases import case, least, rotated

CASES = {each.name: each for each in (*public.BENCHMARK, *public.OTHERS, *awkward.AWKWARD)}


def runs(problem, seeds, **options):
    return [app.estimate(problem.limit_state, seed=seed, **options) for seed in range(seeds)]


def assert_right(problem, results):
    assert [(r.status, list(r.warnings)) for r in results] == [("converged", [])] * len(results)
    ratios = np.array([result.failure_probability for result in results]) / problem.probability
    error = np.linalg.norm([result.cv for result in results]) / len(results)
    assert abs(ratios.mean() - 1) < 4 * error


@pytest.mark.parametrize(
    "name",
    [
        *["four_branch", "rp31", "rp54", "rp55", "rp63", "rp75", "rp77", "rp89", "rp110"],
        *["both_tails", "nearly_sure", "flat", "step", "hidden_bent", "slab", "ball", "circle"],
        *["very_concave", "wavy", "series_10", "parallel_2", "two_of_three"],
    ],
)
def test_a_problem_that_breaks_an_assumption(name):
    assert_right(CASES[name], runs(CASES[name], 4))


@pytest.mark.parametrize("name", ["four_branch", "rp24", "rp110", "hidden"])
def test_the_same_in_500_dimensions(name):
    assert_right(CASES[name], runs(rotated(CASES[name]), 2))


@pytest.mark.parametrize("index", [-3, 0.5, 3.5, 9.26])
def test_a_plane_from_near_certainty_to_1e_minus_20(index):
    problem = awkward.linear(1000, index)
    [result] = runs(problem, 1)
    low, high = result.interval
    assert low < problem.probability < high and not result.warnings


@pytest.mark.parametrize(("curvature", "index", "most"), [(0, 3.5, 250), (5, 4, 1200)])
def test_the_papers_examples_take_few_calls(curvature, index, most):
    problem = awkward.quadratic(1000, curvature, index)
    results = runs(problem, 5)
    assert_right(problem, results)
    assert np.mean([result.calls.total for result in results]) <= most


def test_a_mode_that_is_inactive_near_the_origin_is_listed_with_its_share():
    masses = ndtr([-4.0, -4.2])
    problem = case("", 2, masses.sum(), lambda a, b: least(1000 * (4 - a), 4.2 - b))
    for result in runs(rotated(problem, 100), 5):
        assert [mode["distance"] for mode in result.modes] == pytest.approx([4, 4.2], abs=0.01)
        assert result.modes[0]["share"] == pytest.approx(masses[0] / masses.sum(), abs=0.05)


@pytest.mark.parametrize("name", ["rp8", "rp22", "rp75"])
def test_the_interval_holds_the_answer(name):
    problem = CASES[name]
    held = [r.interval[0] < problem.probability < r.interval[1] for r in runs(problem, 40)]
    assert np.mean(held) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 40)


@pytest.mark.slow
def test_more_modes_than_can_be_followed_are_a_warning():
    def gradient(points):
        return -np.eye(400)[points.argmax(axis=1)]

    limit_state = app.LimitState(400, lambda points: 5 - points.max(axis=1), gradient)
    result = app.estimate(limit_state, seed=1)
    assert "many-modes" in [warning.code for warning in result.warnings]


def test_equal_terms_do_not_claim_to_be_exact():
    result = average(np.full(40, 1e-20))
    assert result.cv == pytest.approx(1 / 40, rel=0.02)
    assert result.interval(bias=0.1)[1] == pytest.approx(1.1 * result.interval()[1], abs=0)


@pytest.mark.parametrize("name", ["rp107", "four_branch"])
def test_without_lines_pf_comes_from_levels(name):
    results = runs(CASES[name], 3, lines=False)
    assert_right(CASES[name], results)
    for result in results:
        stages = {row["stage"] for row in result.levels}
        assert result.estimator == "importance-sampling"
        assert "fit" in stages and not stages & {"pilot", "lines"}


@pytest.mark.parametrize("name", ["rp8", "rp77", "rp55"])
def test_the_stages_account_for_every_call(name):
    [result] = runs(CASES[name], 1)
    assert sum(row["samples"] for row in result.levels) == result.calls.limit_state
    assert sum(row["gradients"] for row in result.levels) == result.calls.gradient


@pytest.mark.parametrize("stages", [default.black_box, default.by_levels])
def test_a_starting_point_shows_a_mode_that_nothing_else_points_to(stages):
    def g(a, *u):
        distances = np.sqrt((u[0] - 3) ** 2 + np.square(u[1:]).sum(axis=0))
        return np.where(distances < 1.5, distances - 1, 4.2 - a)

    problem = case("", 5, ndtr(-4.2) + chndtr(1, 4, 9), g)
    starts = np.array([[4.2, 0, 0, 0, 0], [0, 2.2, 0, 0, 0]])
    estimate = stages(Run(problem.limit_state, seed=1), default.Settings(), starts)
    assert estimate.probability == pytest.approx(problem.probability, rel=4 * estimate.cv)
