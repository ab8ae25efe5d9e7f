"""What every sampling method promises: an unbiased pf, an honest cv, and where it stops."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr
from scipy.stats import binomtest

from app.reliability.errors import Interrupted, SettingError
from app.reliability.evidence import Draws
from app.reliability.limit_state import LimitState
from app.reliability.methods import METHODS, choose_method
from app.reliability.sampling import binomial_estimate
from app.studies.paper.examples import Parabola
from tests.reliability.models import ALL, SAMPLING, codes, errors_off, mean_and_error, model, run

BENT = Parabola(3, 2.5, 0.5)
TWO_SIDED = model(2, lambda a, b: np.minimum(3.2 - a, 3.4 + a))


def recorded(limit_state):
    asked = []

    def value(points):
        asked.extend(map(tuple, points))
        return limit_state.value(points)

    return replace(limit_state, value=value), asked


@pytest.mark.parametrize("method", SAMPLING)
@pytest.mark.parametrize("seeds", [30, pytest.param(400, marks=pytest.mark.slow)])
def test_the_mean_is_the_answer_and_the_interval_holds_it(method, seeds):
    results = [run(BENT.limit_state(), method, seed, target_cv=0.1) for seed in range(seeds)]
    assert all(result.status == "converged" and result.cv <= 0.1 for result in results)
    mean, error = mean_and_error(results)
    # Stopping at a target cv has a bias of the order of its square.
    assert mean == pytest.approx(BENT.reference, abs=3 * error + 0.1**2 * BENT.reference)
    held = [result.interval[0] <= BENT.reference <= result.interval[1] for result in results]
    assert np.mean(held) >= 0.93 - 3 * np.sqrt(0.93 * 0.07 / seeds)
    assert sum(bool(result.warnings) for result in results) <= 0.1 * seeds


@pytest.mark.parametrize("method", SAMPLING)
def test_a_lower_target_or_a_higher_cap_only_extends_a_run(method):
    example = Parabola(3, 2.0, 0.5)
    limit_state, asked = recorded(example.limit_state())
    fine = run(limit_state, method, target_cv=0.02, max_calls=300_000)
    assert fine.status == "converged"
    assert 0.01 < fine.cv <= 0.02
    assert errors_off(fine, example.reference) < 4
    for options in ({"target_cv": 0.1}, {"target_cv": 0.02, "max_calls": fine.calls.total // 2}):
        limit_state, fewer = recorded(example.limit_state())
        result = run(limit_state, method, **options)
        assert result.status == ("budget" if "max_calls" in options else "converged")
        assert len(fewer) < len(asked)
        assert set(fewer) <= set(asked)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.sampled_from(ALL), st.integers(1, 4000), st.booleans())
def test_the_cap_holds_with_several_modes_and_failed_solves(method, cap, holed):
    limit_state = model(2, lambda a, b: np.where(holed & (b > 2), np.nan, 3 - np.abs(a)))
    result = run(limit_state, method, cap, max_calls=cap)
    assert result.calls.total <= cap
    assert result.status == "converged" or "budget" in codes(result)
    assert result.status != "converged" or (result.cv or 0) <= 0.05


@pytest.mark.parametrize("method", ALL)
def test_a_signal_ends_a_run_with_the_estimate_so_far(method):
    whole = run(BENT.limit_state(), method, target_cv=0.03, max_calls=10**6)
    limit_state, asked = recorded(BENT.limit_state())

    def value(points):
        if len(asked) + len(points) > 0.9 * whole.calls.limit_state:
            raise Interrupted
        return limit_state.value(points)

    result = run(replace(limit_state, value=value), method, target_cv=0.03, max_calls=10**6)
    assert (result.status, codes(result)[-1]) == ("interrupted", "interrupted")
    assert result.failure_probability == pytest.approx(whole.failure_probability, rel=0.15)


@pytest.mark.parametrize("method", ["paper", "is", "line", "form", "sorm"])
def test_finite_differences_stand_in_for_a_gradient_and_are_counted(method):
    exact = run(BENT.limit_state(), method)
    limit_state, asked = recorded(replace(BENT.limit_state(), gradient=None))
    result = run(limit_state, method)
    assert (result.calls.limit_state, result.calls.gradient) == (len(asked), 0)
    assert result.failure_probability == pytest.approx(exact.failure_probability, rel=0.1)
    assert any("finite differences" in note for note in result.notes)


@pytest.mark.parametrize("method", METHODS)
def test_in_high_dimension_a_gradient_is_needed_or_never_asked_for(method):
    limit_state = LimitState(51, lambda points: 1 - points[:, 0])
    if METHODS[method].needs_gradient:
        with pytest.raises(SettingError, match="needs none: ice, ce, subset, mc"):
            run(limit_state, method)
    else:
        assert run(limit_state, method, max_calls=3000).calls.limit_state > 0


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_second_failure_mode_is_counted_or_warned_of(method, seed):
    result = run(TWO_SIDED, method, seed, target_cv=0.1)
    assert result.warnings or errors_off(result, ndtr(-3.2) + ndtr(-3.4)) < 4
    if method in ("is", "line", "subset"):
        assert not result.warnings


@pytest.mark.parametrize(("failures", "count"), [(0, 1000), (1, 1000), (7, 50), (20, 20)])
def test_the_monte_carlo_interval_is_exact(failures, count):
    exact = binomtest(failures, count).proportion_ci(method="exact")
    assert binomial_estimate(failures, count).interval == pytest.approx(tuple(exact))


def test_monte_carlo_without_a_failure_gives_an_upper_bound():
    result = run(Parabola(2, 6).limit_state(), "mc", max_calls=2500)
    assert (result.status, result.failure_probability, result.cv) == ("no-failure", 0, None)
    assert result.interval == pytest.approx((0, 1 - 0.025 ** (1 / 2500)))


@pytest.mark.parametrize(
    ("method", "calls", "probability", "cv"),
    [
        ("mc", 30000, 0.0035, 0.09741907509),
        ("subset", 14200, 0.00337262, 0.08863713842),
        ("ce", 3600, 0.003160382211, 0.05676208707),
        ("ice", 4600, 0.003098138813, 0.03019280629),
        ("paper", 1150, 0.003234794927, 0.0610729242),
    ],
)
def test_the_first_revision_gives_the_numbers_of_the_first_release(method, calls, probability, cv):
    """If this must change, so must the method's revision: stored runs would no longer replay."""
    result = run(Parabola(5, 2.5, 1.0).limit_state(), method, seed=7, target_cv=0.1)
    assert choose_method(result.settings).revision == 1
    assert result.calls.total == calls
    assert (result.failure_probability, result.cv) == pytest.approx((probability, cv), rel=1e-7)


@pytest.mark.parametrize("method", [*SAMPLING, "icered"])
def test_the_evidence_carries_the_responses_of_its_own_points(method):
    def value(points):
        return np.column_stack([BENT.limit_state().value(points), points[:, 0]])

    result = run(replace(BENT.limit_state(), value=value, responses=1), method, target_cv=0.2)
    assert result.evidence.parts
    for part in result.evidence.parts:
        if isinstance(part, Draws):
            assert np.array_equal(part.responses[:, 0], part.points[:, 0])
        else:
            at_roots = part.base_points[:, 0] + part.roots * part.direction[0]
            assert part.responses[:, 0] == pytest.approx(at_roots, abs=0.01)
