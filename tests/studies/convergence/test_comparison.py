"""The ratio of two probabilities along common lines, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import chi2, norm

from app.reliability.estimation import run_method
from app.reliability.limit_state import LimitState
from app.reliability.methods import choose_method
from app.reliability.run import Run
from app.studies.convergence.comparison import embed, follow_lines, lay_lines

DIMENSION = 10
AXES = np.eye(DIMENSION)


def planes(directions, indices):
    directions = np.array(directions) / np.linalg.norm(directions, axis=1, keepdims=True)
    return LimitState(
        directions.shape[1],
        lambda u: (indices - u @ directions.T).min(axis=1),
        lambda u: -directions[(indices - u @ directions.T).argmin(axis=1)],
    )


def parabola(index, curvature):
    def gradient(u):
        return curvature * u[:, [1]] * AXES[1] - AXES[0]

    exact = quad(lambda x: norm.pdf(x) * norm.sf(index + curvature * x**2 / 2), -9, 9)[0]
    return LimitState(
        DIMENSION, lambda u: index + curvature * u[:, 1] ** 2 / 2 - u[:, 0], gradient
    ), exact


def links(count, load, index):
    """A chain: the links share the load, the first input, and each has a strength of its own."""
    own = np.sqrt(1 - load**2)
    directions = np.column_stack([np.full(count, load), own * np.eye(count)])

    def survives(x):
        return count * norm.logcdf((index - load * x) / own)

    exact = quad(lambda x: -norm.pdf(x) * np.expm1(survives(x)), -9, 9, points=[0, 3])[0]
    return planes(directions, index), exact


def lay(base, seed=1, **options):
    estimate = run_method(base, choose_method({"seed": seed, **options})).evidence
    return lay_lines(Run(base, seed=seed), estimate, 20)


def compare(lines, other, kept=None, seed=0):
    run = Run(other, seed=seed)
    if kept is None:
        followed = follow_lines(run, lines)
    else:
        followed = follow_lines(run, embed(lines, kept), ~kept)
    ratio = followed.probability / lines.probability
    return ratio, ratio * np.linalg.norm(followed.errors), run.calls.total


@pytest.mark.parametrize("method", ["icered", "line", "form", "is", "subset", "ice"])
def test_a_plane_that_moves_and_turns_gives_the_exact_ratio(method):
    lines = lay(planes([AXES[0]], [3.5]), method=method)
    ratio, error, calls = compare(lines, planes([AXES[0] + 0.4 * AXES[3]], [3.0]))
    assert ratio == pytest.approx(norm.sf(3) / norm.sf(3.5), rel=1e-6)
    assert error < 1e-6
    assert calls < 50


def test_on_a_curved_surface_the_standard_error_is_honest():
    (base, before), (other, after) = parabola(3.5, 0.5), parabola(3.3, 0.7)
    found = np.array([compare(lay(base, seed), other)[:2] for seed in range(40)])
    scores = (found[:, 0] - after / before) / found[:, 1]
    assert abs(found[:, 0].mean() - after / before) < 3 * found[:, 0].std() / np.sqrt(40)
    assert np.median(np.abs(scores)) < 1.1
    assert np.median(found[:, 1]) < 0.06 * after / before


def test_overlapping_modes_that_move_apart_are_each_counted_once():
    directions = [AXES[0] + 0.5 * AXES[1], AXES[0] - 0.5 * AXES[1]]

    def exact(indices):
        def beyond(x):
            return norm.sf(min(np.array(indices) * 1.25**0.5 - np.array([0.5, -0.5]) * x))

        return quad(lambda x: norm.pdf(x) * beyond(x), -9, 9, limit=200)[0]

    base, other = planes(directions, [3.0, 3.0]), planes(directions, [2.7, 3.2])
    ratios, errors, _ = np.transpose([compare(lay(base, seed), other) for seed in range(200)])
    misses = ratios - exact([2.7, 3.2]) / exact([3, 3])
    assert abs(misses.mean()) < 3 * ratios.std() / np.sqrt(200)
    assert np.mean(np.abs(misses) < 2 * errors) >= 0.95
    assert ratios.std() < 0.1 * ratios.mean()


@pytest.mark.parametrize(("load", "is_exact"), [(0.7, True), (0.0, False)])
def test_a_failure_that_is_spread_over_many_places(load, is_exact):
    (base, before), (other, after) = links(60, load, 3.6), links(60, load, 3.3)
    laid = [lay(base, seed, method="mc", target_cv=0.1) for seed in range(8)]
    assert {lines.is_exact for lines in laid} == {is_exact}
    ratios = np.array([compare(lines, other)[0] for lines in laid])
    noise = 3 * ratios.std() / np.sqrt(8)
    assert ratios.mean() == pytest.approx(after / before, abs=noise + 0.02 * (not is_exact))
    assert ratios.std() < 0.05 * ratios.mean()


def test_further_terms_add_their_variance_and_shift_the_mean():
    """g loses 0.4 times one new input, and 0.002 times the squares of a hundred more."""
    count = 100

    def gradient(u):
        return np.column_stack([np.tile([-1, -0.4], (len(u), 1)), -0.004 * u[:, 2:]])

    longer = LimitState(
        2 + count,
        lambda u: 3.5 - u[:, 0] - 0.4 * u[:, 1] - 0.002 * (u[:, 2:] ** 2).sum(axis=1),
        gradient,
    )
    exact = chi2(count).expect(lambda s: norm.sf((3.5 - 0.002 * s) / np.hypot(1, 0.4)))
    lines = lay(planes([[1.0]], [3.5]))
    ratio, error, _ = compare(lines, longer, np.arange(2 + count) == 0)
    assert ratio == pytest.approx(exact / norm.sf(3.5), abs=3 * error)
    assert error < 0.03 * ratio


def test_lines_that_leave_the_failure_domain_again_are_not_taken_for_exact():
    band = LimitState(DIMENSION, lambda u: np.abs(u[:, 0] - 2) - 0.2)
    lines = lay(band, method="mc")
    assert lines is None or not lines.is_exact


def test_a_mode_that_the_estimate_does_not_list_still_counts():
    base, other = (planes([AXES[0], -AXES[0]], [2.0, far]) for far in (2.2, 1.8))
    ratio, error, _ = compare(lay(base, method="mc"), other)
    exact = (norm.sf(2) + norm.sf(1.8)) / (norm.sf(2) + norm.sf(2.2))
    assert ratio == pytest.approx(exact, abs=3 * error)
