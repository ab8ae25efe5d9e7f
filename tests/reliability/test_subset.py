"""Subset simulation: its chains, its cv and its passes."""

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import kstest

from app.reliability.chains import from_prior, within
from app.reliability.run import Run
from app.studies.paper.examples import Parabola
from tests.reliability.models import errors_off, mean_and_error, model, run


def test_the_chains_keep_the_conditional_distribution_and_advance_together():
    batches = []
    plane = model(2, lambda a, b: batches.append(len(a)) or 3 - a)
    state = Run(plane, seed=1, max_calls=10**6)
    level = within(state, from_prior(state, 30_000), bound=2.0, width=3000)
    assert batches == [30_000] + [3000] * 9
    ends = level.samples.points[-3000:]
    assert kstest(ndtr(-ends[:, 0]) / ndtr(-1), "uniform").pvalue > 0.001
    assert kstest(ends[:, 1], "norm").pvalue > 0.001


@pytest.mark.parametrize("dimension", [2, 50])
def test_the_cv_of_one_pass_accounts_for_the_chains_correlation(dimension):
    example, seeds = Parabola(dimension, 4.0), 100
    results = [run(example.limit_state(), "subset", seed, target_cv=10) for seed in range(seeds)]
    mean, error = mean_and_error(results)
    assert mean == pytest.approx(example.reference, abs=3 * error)
    reported = np.sqrt(np.mean([result.cv**2 for result in results]))
    assert reported == pytest.approx(error * np.sqrt(seeds) / mean, rel=0.25)
    assert reported > 1.3 * np.sqrt(4.5 * 0.9 / 100)  # That of independent samples.


def test_a_lower_target_pools_passes():
    example = Parabola(10, 3.0)
    result = run(example.limit_state(), "subset", target_cv=0.06)
    assert result.status == "converged"
    assert errors_off(result, example.reference) < 4
    assert any("mean of" in note for note in result.notes)


def test_a_staircase_of_plateaus():
    result = run(model(2, lambda a, b: 6 - np.floor(2 * a)), "subset", target_cv=0.07)
    assert errors_off(result, ndtr(-3)) < 4
