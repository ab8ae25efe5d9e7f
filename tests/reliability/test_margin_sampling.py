"""The stage that samples on a model of all margins, against probabilities known by quadrature."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import app
from app.reliability.margin_proposals import Layer, Proposal, Shapes
from benchmarks.anywhere import systems
from benchmarks.calibration.cases import normal_mean


def assert_right(result, truth):
    assert result.status == "converged" and result.warnings == []
    assert result.failure_probability == pytest.approx(truth, rel=3.5 * result.cv)


def stages(result):
    return {row["stage"] for row in result.levels}


@pytest.mark.parametrize("dimension", [1, 2, 7])
def test_a_proposal_draws_from_its_own_density(dimension):
    """Then the weights' mean is 1, and any probability comes out right."""
    rng = np.random.default_rng(dimension)
    shapes = Shapes.of(0.6 * rng.normal(size=(3, dimension)) / np.sqrt(dimension))
    layers = [Layer(0.5, 0.1, 0.0, 1.0), Layer(0.5, 0.8, 0.5, 0.7)]
    proposal = Proposal.of(shapes, np.array([0.5, 1, -0.5]), np.full(3, 0.6), np.ones(3), layers)
    points = proposal.draw(rng, 40_000)
    weights = np.exp(proposal.log_ratios(shapes.project(points)))
    for terms, truth in (weights, 1), (weights * (points[:, 0] > 1), ndtr(-1)):
        assert terms.mean() == pytest.approx(truth, abs=4 * terms.std() / np.sqrt(len(terms)))


@pytest.mark.parametrize("name", systems.SYSTEMS)
def test_a_series_system_of_hundreds_of_terms(name):
    target, truth = systems.SYSTEMS[name]()
    result = app.estimate(target, seed=1, target_cv=0.07)
    assert_right(result, truth)
    assert "margins" in stages(result) and result.calls.total <= 1000
    assert sum(mode["share"] for mode in result.modes) == pytest.approx(1, abs=0.03)


def test_the_importance_of_a_chain_is_that_of_any_link():
    result = app.estimate(systems.chain(60)[0], seed=1, target_cv=0.1)
    load, link = np.log1p(0.1**2), np.log1p(0.12**2)
    assert result.importance["load"] == pytest.approx(load / (load + link), abs=0.03)
    assert result.sensitivities and result.threshold_curve


def fan(count, index):
    """The margins of a regular polygon around the median, and its probability."""
    angles = 2 * np.pi * np.arange(count) / count
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    wedge = np.linspace(0, np.pi / count, 1001)
    return normals, np.trapezoid(np.exp(-((index / np.cos(wedge)) ** 2) / 2), wedge) / wedge[-1]


def test_margins_with_no_jacobian_get_one_from_differences():
    result = app.estimate(app.LimitState(20, lambda u: np.hstack([4.2 - u, 4.2 + u])), seed=1)
    assert_right(result, 1 - (1 - 2 * ndtr(-4.2)) ** 20)
    assert "margins" in stages(result)


def test_more_margins_than_are_all_linearised():
    normals, truth = fan(2000, 4.5)
    normals = np.pad(normals, ((0, 0), (0, 98)))
    limit_state = app.LimitState(100, lambda u: 4.5 - u @ normals.T, jacobian=lambda _: -normals)
    assert_right(app.estimate(limit_state, seed=1), truth)


def test_a_few_margins_give_their_design_points_to_the_other_stages():
    """The second is far higher than the first until it nearly fails, so g's gradient hides it."""
    problem = app.Problem.from_dict(
        {
            "variables": {"u": {"distribution": "normal", "mean": 0, "std": 1, "size": 2}},
            "failure": {"g": "min(4 - u[0], 1000 * (4 - u[1]))"},
        }
    )
    result = app.estimate(problem, seed=1)
    assert_right(result, 1 - ndtr(4) ** 2)
    assert result.estimator == "lines" and len(result.modes) == 2


@pytest.mark.parametrize("count", [7, 30, 100])
@pytest.mark.parametrize(
    "g", ["min(5.2 - u) - where(s > 4, 10, 0)", "min(min(5.2 - u), where(s > 4, -1, 6))"]
)
def test_a_switch_that_no_tangent_shows(count, g):
    normal = {"distribution": "normal", "mean": 0, "std": 1}
    variables = {"u": normal | {"size": count}, "s": normal}
    problem = app.Problem.from_dict({"variables": variables, "failure": {"g": g}})
    assert_right(app.estimate(problem, seed=1, target_cv=0.1), 1 - ndtr(5.2) ** count * ndtr(4))


@pytest.mark.parametrize("seed", range(8))
def test_a_term_that_grows_too_steeply_for_long_steps(seed):
    normal = {"distribution": "normal", "mean": 0, "std": 1}
    variables = {"u": normal | {"size": 100}, "s": normal}
    failure = {"g": "min(5.2 - u) - exp(5 * (s - 3.7))"}
    problem = app.Problem.from_dict({"variables": variables, "failure": failure})
    truth = normal_mean(lambda s: 1 - ndtr(5.2 - np.exp(5 * (s - 3.7))) ** 100)
    assert_right(app.estimate(problem, seed=seed, target_cv=0.1), truth)


def test_a_poor_model_of_the_margins_hands_over_to_the_levels():
    """The tangents know nothing of a term that is flat at every design point."""
    count, bend = 30, 0.06

    def value(u):
        return 7.5 - u[:, :count] - bend * np.sum(u[:, count:] ** 2, axis=1, keepdims=True)

    def jacobian(u):
        return -np.hstack([np.eye(count), np.tile(2 * bend * u[count:], (count, 1))])

    squares = stats.chi2(40)
    truth = normal_mean(
        lambda z: 1 - ndtr(7.5 - bend * squares.isf(ndtr(-np.clip(z, -8, 12)))) ** count
    )
    result = app.estimate(
        app.LimitState(count + 40, value, jacobian=jacobian), seed=1, target_cv=0.15
    )
    assert any("poor guide" in note for note in result.notes)
    assert (
        result.failure_probability == pytest.approx(truth, rel=3.5 * result.cv) or result.warnings
    )


def test_failed_solves_are_counted_both_ways():
    def value(u):
        return np.where(u[:, :5].max(axis=1, keepdims=True) > 4.2, np.nan, 4.5 - u)

    limit_state = app.LimitState(40, value, jacobian=lambda _: -np.eye(40))
    result = app.estimate(limit_state, seed=1, target_cv=0.1)
    assert "failed-solves" in [doubt.code for doubt in result.warnings]
    assert result.interval[0] < 35 * ndtr(-4.5) < result.interval[1]


def test_a_jacobian_of_the_wrong_shape_is_an_error():
    limit_state = app.LimitState(3, lambda u: 4 - u, jacobian=lambda _: np.ones((3, 2)))
    with pytest.raises(app.InputError, match=r"jacobian.*must return shape \(3, 3\)"):
        app.estimate(limit_state, seed=1)


def test_the_cap_on_calls_leaves_an_estimate():
    problem, truth = systems.chain(60)
    result = app.estimate(problem, seed=1, max_calls=150)
    assert result.status == "budget" and result.calls.total == 150
    assert result.failure_probability == pytest.approx(truth, rel=3.5 * result.cv)
