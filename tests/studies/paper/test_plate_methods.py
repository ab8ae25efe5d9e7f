"""The methods on the plate, against a separate implementation's figures."""

from functools import cache

import numpy as np
import pytest

from app.studies.paper.examples import Plate
from tests.reliability.models import errors_off, mean_and_error, run

PF = 3.575e-6


def test_form():
    result = run(Plate().limit_state(), "form")
    assert result.reliability_index == pytest.approx(4.469, abs=0.005)
    assert result.calls.gradient <= 15
    assert result.warnings == []


def test_sorm():
    result = run(Plate().limit_state(), "sorm")
    assert result.failure_probability == pytest.approx(PF, rel=0.05)
    assert result.warnings == []


@cache
def line_runs(seeds):
    model = Plate().limit_state()
    return [run(model, "line", seed) for seed in range(1, seeds + 1)]


@pytest.mark.parametrize("seeds", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_line_sampling_takes_at_most_a_hundred_calls(seeds):
    results = line_runs(seeds)
    for result in results:
        assert (result.status, result.warnings) == ("converged", [])
        assert result.cv <= 0.05
        assert result.calls.total <= 100
    error = sum(result.cv**2 for result in results) ** 0.5 / seeds
    assert mean_and_error(results)[0] == pytest.approx(PF, rel=3 * error)


@pytest.mark.parametrize("seeds", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_each_run_of_line_sampling_is_within_four_standard_errors(seeds):
    for result in line_runs(seeds):
        assert errors_off(result, PF) < 4


@pytest.mark.slow
def test_the_interval_of_line_sampling_holds():
    held = [result.interval[0] <= PF <= result.interval[1] for result in line_runs(200)]
    assert sum(held) / 200 >= 0.95 - 3 * (0.95 * 0.05 / 200) ** 0.5


@cache
def preset_runs(samples):
    return [run(Plate().limit_state(), "paper", seed, samples=samples) for seed in range(1, 21)]


@pytest.mark.slow
@pytest.mark.parametrize("samples", [100, 250, 500])
def test_the_preset(samples):
    assert mean_and_error(preset_runs(samples))[0] == pytest.approx(PF, rel=0.04)


@pytest.mark.slow
def test_the_preset_takes_no_more_gradients_than_the_paper():
    assert sum(result.calls.gradient for result in preset_runs(100)) <= 20 * 675


@pytest.mark.slow
def test_the_preset_takes_as_many_values_as_the_paper():
    # One run in tens has too narrow a Gaussian and refines for long, so the mean scatters widely.
    calls = np.array([result.calls.limit_state for result in preset_runs(100)])
    assert np.median(calls) <= 2396
    assert calls.mean() == pytest.approx(2396, abs=3 * calls.std(ddof=1) / np.sqrt(len(calls)))


@pytest.mark.slow
@pytest.mark.parametrize("terms", [25, 100, 500])
def test_the_preset_with_fewer_terms(terms):
    results = [run(Plate(terms).limit_state(), "paper", seed) for seed in range(1, 11)]
    assert mean_and_error(results)[0] == pytest.approx(Plate(terms).reference, rel=0.15 / 10**0.5)


@pytest.mark.slow
def test_twenty_passes_of_subset_simulation():
    options = {"samples": 3000, "target_cv": 10}
    results = [run(Plate().limit_state(), "subset", seed, **options) for seed in range(1, 21)]
    mean, error = mean_and_error(results)
    assert mean == pytest.approx(PF, abs=3 * error)
