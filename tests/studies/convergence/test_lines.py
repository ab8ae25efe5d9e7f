"""The ratio of two probabilities along common lines, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from app.reliability.estimation import run_method
from app.reliability.limit_state import LimitState
from app.reliability.methods import choose_method
from app.reliability.run import Run
from app.studies.convergence.lines import follow_lines, lay_lines

DIMENSION = 10
AXES = np.eye(DIMENSION)


def planes(directions, indices):
    directions = np.array(directions) / np.linalg.norm(directions, axis=1, keepdims=True)
    return LimitState(
        DIMENSION,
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


def probe(base, seed=1, **options):
    estimate = run_method(base, choose_method({"seed": seed, **options})).evidence
    return lay_lines(Run(base, seed=seed), estimate)


def compare(probes, other):
    run = Run(other, seed=0)
    ratio, errors = follow_lines(run, probes, np.asarray)
    return ratio, ratio * np.linalg.norm(errors), run.calls.total


@pytest.mark.parametrize("method", ["icered", "line", "form", "is", "subset", "ice"])
def test_a_plane_that_moves_and_turns_gives_the_exact_ratio(method):
    probes = probe(planes([AXES[0]], [3.5]), method=method)
    ratio, error, calls = compare(probes, planes([AXES[0] + 0.4 * AXES[3]], [3.0]))
    assert ratio == pytest.approx(norm.sf(3) / norm.sf(3.5), rel=1e-6)
    assert error < 1e-6
    assert calls < 50


def test_on_a_curved_surface_the_standard_error_is_honest():
    (base, before), (other, after) = parabola(3.5, 0.5), parabola(3.3, 0.7)
    found = np.array([compare(probe(base, seed), other)[:2] for seed in range(40)])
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
    ratios, errors, _ = np.transpose([compare(probe(base, seed), other) for seed in range(200)])
    misses = ratios - exact([2.7, 3.2]) / exact([3, 3])
    assert abs(misses.mean()) < 3 * ratios.std() / np.sqrt(200)
    assert np.mean(np.abs(misses) < 2 * errors) >= 0.95
    assert ratios.std() < 0.1 * ratios.mean()


@pytest.mark.parametrize(
    "base",
    [
        planes([AXES[0], -AXES[0]], [2.0, 2.2]),
        LimitState(DIMENSION, lambda u: np.abs(u[:, 0] - 2) - 0.2),
    ],
    ids=["a mode that the estimate does not list", "a domain that lines leave again"],
)
def test_no_lines_where_they_would_mislead(base):
    assert probe(base, method="mc") is None
