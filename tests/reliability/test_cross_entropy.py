"""CE, iCE and the paper's iCEred: their parts, and the paper's results on its two formulas."""

import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri
from scipy.stats import multivariate_normal

from app.reliability.errors import SettingError
from app.reliability.proposals import Gaussian
from app.reliability.smoothing import INDICATORS, next_smoothing
from app.reliability.subspace import informed_subspace
from app.reliability.weights import pareto_shape, weight_cv
from app.studies.paper.examples import Parabola
from tests.conftest import ROOT
from tests.reliability.models import codes, errors_off, mean_and_error, run

seeded = settings(derandomize=True, max_examples=25, deadline=None)


@pytest.mark.parametrize("name", INDICATORS)
def test_the_indicators_and_their_slopes_do_not_underflow(name):
    indicator, values = INDICATORS[name], np.array([-3.0, 0.0, 0.7, 1e4])
    exact = {"logistic": (1 + np.tanh(-values[:3] / 2)) / 2, "erf": ndtr(-values[:3] / 2)}
    assert np.exp(indicator.log_value(values[:3], 2.0)) == pytest.approx(exact[name])
    rise = indicator.log_value(values + 1e-4, 2.0) - indicator.log_value(values - 1e-4, 2.0)
    assert indicator.log_slope(values, 2.0) == pytest.approx(rise / 2e-4, rel=1e-6)


@seeded
@given(st.integers(0, 1000), st.sampled_from(list(INDICATORS)), st.floats(0.5, 3))
def test_the_smoothing_gives_the_weights_their_target_cv(seed, name, delta):
    values = 4 - np.random.default_rng(seed).standard_normal(200)
    smoothing = next_smoothing(INDICATORS[name], values, np.zeros(200), np.inf, delta)
    assert weight_cv(INDICATORS[name].log_value(values, smoothing)) == pytest.approx(delta)


@pytest.mark.parametrize(("shift", "spread"), [(-5.0, 0.0), (4.0, 5.0)])
def test_the_smoothing_stays_in_its_range_where_there_is_no_root(shift, spread):
    values, log_ratios = np.random.default_rng(0).standard_normal((2, 200))
    smoothing = next_smoothing(INDICATORS["erf"], shift + values, spread * log_ratios, 2.0, 1.5)
    assert 0 < smoothing <= 2.0


@seeded
@given(st.integers(1, 30), st.integers(1, 30), st.integers(1, 30))
def test_the_subspace_is_that_of_the_full_matrix(count, dimension, rank):
    rng = np.random.default_rng(count)
    scaled = rng.standard_normal((count, rank)) * 0.5 ** np.arange(rank)
    rows = scaled @ rng.standard_normal((rank, dimension))
    found = informed_subspace(rows, 0.01, 100)
    values, vectors = np.linalg.eigh(rows.T @ rows)
    kept = len(found.basis)
    assert found.eigenvalues[:kept] == pytest.approx(values[::-1][:kept])
    assert np.abs(found.basis @ vectors[:, ::-1][:, :kept]) == pytest.approx(np.eye(kept), abs=1e-6)
    assert values[:-kept].sum() / 2 <= 0.01
    assert kept == 1 or values[: 1 - kept].sum() / 2 > 0.01


def test_the_rank_is_bounded_and_zero_only_without_gradients():
    assert len(informed_subspace(np.zeros((5, 9)), 0.01, 3).basis) == 0
    assert len(informed_subspace(1e-6 * np.eye(9), 0.01, 3).basis) == 1
    assert len(informed_subspace(np.eye(9), 0.01, 3).basis) == 3


def test_the_proposal_is_a_gaussian_of_the_full_space():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((4, 2)))[0].T
    proposal = Gaussian(axes, np.array([2.0, -1.0]), np.array([0.5, 1.5]))
    mean = proposal.means @ axes
    covariance = np.eye(4) + axes.T @ np.diag(proposal.deviations**2 - 1) @ axes
    points = proposal.draw(rng, 40_000)
    assert points.mean(axis=0) == pytest.approx(mean, abs=0.03)
    assert np.cov(points.T) == pytest.approx(covariance, abs=0.06)
    prior, own = multivariate_normal(np.zeros(4)), multivariate_normal(mean, covariance)
    assert proposal.log_ratios(points) == pytest.approx(prior.logpdf(points) - own.logpdf(points))


@pytest.mark.parametrize("shape", [0.2, 0.8])
def test_the_pareto_shape_of_pareto_weights(shape):
    log_weights = shape * np.random.default_rng(0).exponential(size=100_000)
    assert pareto_shape(log_weights) == pytest.approx(shape, abs=4 * (1 + shape) / 948**0.5)


def test_the_preset_takes_a_gradient_at_every_sample_but_those_of_the_last_level():
    example = Parabola(200, 3.5)
    refined, plain = (run(example.limit_state(), "paper", refinement=on) for on in (True, False))
    assert refined.levels == plain.levels
    assert refined.calls.gradient == 100 * len(plain.levels) == plain.calls.limit_state - 100
    assert (refined.calls.limit_state - plain.calls.limit_state) % 250 == 200
    assert errors_off(refined, example.reference) < 4


def test_the_presets_draws_never_change():
    result = run(Parabola(100, 4.0, 5.0).limit_state(), "paper", seed=2)
    assert (result.calls.limit_state, result.calls.gradient) == (31050, 500)
    assert result.failure_probability == pytest.approx(6.502665e-06, rel=1e-5)


def test_the_linear_problem_has_rank_one_and_the_quadratic_two():
    for curvature, rank in ((0, 1), (5, 2), (10, 2)):
        example = Parabola(300, 4.0, curvature)
        result = run(example.limit_state(), "paper", samples=250, indicator="erf")
        assert {level["rank"] for level in result.levels} == {rank}
        assert errors_off(result, example.reference) < 4


def test_ce_and_ice_break_down_with_a_warning_while_icered_stays_level():
    def runs(method, dimension):
        plane = Parabola(dimension, 3.5).limit_state()
        return [run(plane, method, seed, samples=250, refinement=False) for seed in range(7)]

    for method in ("ce", "ice"):
        low, high = runs(method, 2), runs(method, 40)
        assert all("dimension" not in codes(result) for result in low)
        assert all("dimension" in codes(result) for result in high)
        medians = [np.median([r.failure_probability or 0 for r in rs]) for rs in (low, high)]
        assert medians[0] == pytest.approx(ndtr(-3.5), rel=0.2)
        assert medians[1] < ndtr(-3.5) / 3
    cvs = [np.median([result.cv for result in runs("paper", d)]) for d in (2, 40, 1000)]
    assert max(cvs) < min(0.12, 1.5 * min(cvs))


@pytest.mark.parametrize(
    ("method", "dimension", "options", "key"),
    [("ce", 2001, {}, "method"), ("paper", 2, {"samples": 10, "delta": 3}, "delta")],
)
def test_what_cannot_work_is_refused(method, dimension, options, key):
    with pytest.raises(SettingError) as caught:
        run(Parabola(dimension, 3).limit_state(), method, **options)
    assert caught.value.key == key


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 1000])
@pytest.mark.parametrize(
    ("index", "curvature"), [*((-ndtri(10.0**-k), 0) for k in range(1, 11)), (4, 5), (4, 10)]
)
def test_the_mean_of_forty_seeds_is_within_four_percent(dimension, index, curvature):
    example = Parabola(dimension, index, curvature)
    results = [run(example.limit_state(), "paper", seed, samples=250) for seed in range(1, 41)]
    mean, error = np.array(mean_and_error(results)) / example.reference
    print(f"pf {example.reference:.3g}: mean / exact = {mean:.3f} ± {error:.3f}")
    assert mean == pytest.approx(1, abs=0.04)
    assert {result.levels[-1]["rank"] for result in results} == {2 if curvature else 1}


@pytest.mark.slow
def test_a_hundred_thousand_inputs_take_under_a_gigabyte(python):
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)"
    )
    command = [sys.executable, "-m", "app", "run", ROOT / "problems/linear.toml", "--json"]
    options = ["--preset", "paper", "--samples", 250, "--seed", 1]
    done = python("-c", script, *command, *options, "--set", "variables.x.size=100000", timeout=900)
    peak = int(done.stderr.split()[-1]) * 1024
    print(f"peak {peak / 1e6:.0f} MB")
    assert peak < 1e9
    assert done.json["failure_probability"] == pytest.approx(ndtr(-3.5), rel=4 * done.json["cv"])
