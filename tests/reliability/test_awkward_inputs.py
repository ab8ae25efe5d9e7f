"""Limit states that break other tools: every method gives the answer, or says why it cannot."""

import numpy as np
import pytest
from scipy.special import ndtr

from app.reliability.limit_state import LimitState
from tests.reliability.models import ALL, codes, errors_off, mean_and_error, model, run

every_method = pytest.mark.parametrize("method", ALL)


@every_method
@pytest.mark.parametrize("g", [lambda r, s: 2 + ndtr(r) - ndtr(s), lambda r, s: 1])
def test_what_cannot_fail_stops_soon(method, g):
    result = run(model(2, g), method)
    assert result.status == "no-failure"
    assert not result.failure_probability
    # Monte Carlo learns nothing from a safe sample: only the cap can stop it.
    assert result.calls.total <= 10_000 or "budget" in codes(result)
    assert ("budget" in codes(result)) == (method == "mc")


@every_method
@pytest.mark.parametrize("g", [lambda a, b: a - 5000, lambda a, b: -1])
def test_what_always_fails_has_probability_one(method, g):
    result = run(model(2, g), method)
    assert (result.status, result.failure_probability, result.warnings) == ("converged", 1, [])
    assert result.calls.total < 1500


@every_method
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_plateau_around_the_origin(method, seed):
    result = run(model(2, lambda a, b: np.minimum(1, 4 - a)), method, seed, max_calls=30_000)
    if method in ("paper", "ice") and result.warnings:  # A smooth indicator can stay on it.
        assert {"flat", "narrow-proposal", "unsettled", "budget"} & set(codes(result))
    elif method in ("mc", "subset") and result.status != "converged":
        assert "budget" in codes(result)
    else:
        assert result.status == "converged"
        assert errors_off(result, ndtr(-4)) < 4


@every_method
def test_unused_variables_change_nothing(method):
    result = run(model(8, lambda a, *unused: 3.3 - a), method, target_cv=0.15)
    assert (result.status, result.warnings) == ("converged", [])
    assert errors_off(result, 4.834e-4) < 4
    if method in ("form", "sorm", "is", "line"):
        (mode,) = result.evidence.modes
        assert mode.point == pytest.approx([3.3, 0, 0, 0, 0, 0, 0, 0], abs=1e-6)


@every_method
def test_nan_is_never_safe_in_silence(method):
    result = run(model(1, lambda a: np.sqrt(a + 3) - 0.1), method, target_cv=0.1)
    assert "failed-solves" in codes(result)
    assert errors_off(result, ndtr(-2.99)) < 4
    lower, solved_failures = result.bounds["failed_as_safe"], ndtr(-2.99) - ndtr(-3)
    if method in ("form", "sorm", "line"):
        assert lower is None
        assert "unknown to this method" in result.warnings[-1].message
    else:
        # Monte Carlo expects only 4.5 of its samples there.
        assert lower == pytest.approx(solved_failures, rel=1.5 if method == "mc" else 0.4)
    assert result.interval is None or result.interval[0] < 1.1 * solved_failures


@every_method
def test_the_unit_of_g_does_not_matter(method):
    def scaled(factor):
        def gradient(u):
            return factor * np.column_stack([-np.ones(len(u)), 0.2 * u[:, 1]])

        return LimitState(2, lambda u: factor * (2.5 - u[:, 0] + 0.1 * u[:, 1] ** 2), gradient)

    plain, *others = (run(scaled(factor), method, target_cv=0.1) for factor in (1, 1e-9, 1e9))
    for other in others:
        assert other.calls == plain.calls
        assert other.failure_probability == pytest.approx(plain.failure_probability, rel=1e-6)


@pytest.mark.parametrize(("target_cv", "seeds"), [(10, 300), (0.25, 30)])
def test_subset_simulation_with_twenty_samples(target_cv, seeds):
    plane = model(2, lambda a, b: 4 - a - b)
    results = [run(plane, "subset", seed, samples=20, target_cv=target_cv) for seed in range(seeds)]
    assert all(result.cv > 0 for result in results if result.failure_probability)
    if target_cv < 1:
        mean, error = mean_and_error(results)
        assert mean == pytest.approx(2.339e-3, abs=3 * error)
    else:  # One pass of two chains scatters by a factor, and says so.
        assert all(result.warnings for result in results if len(result.levels) > 1)
        median = np.median([result.failure_probability or 0 for result in results])
        assert 2.339e-3 / 3 < median < 2.339e-3 * 3
