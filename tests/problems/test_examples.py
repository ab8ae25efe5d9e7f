"""The bundled examples, against exact solutions and independent estimates."""

import numpy as np
import pytest
from scipy.special import ellipk

import app
from tests.conftest import ROOT

PROBLEMS = ROOT / "problems"


def at_the_median(name, *overrides):
    built = app.load_problem(PROBLEMS / f"{name}.toml", overrides).build()
    assert built.warnings == []
    outputs = built.outputs(np.zeros((1, built.dimension)))[0]
    return built, dict(zip(built.response_names, outputs[1:], strict=True))


def test_diffusion_at_the_median_and_at_its_design_point():
    built, responses = at_the_median("diffusion_1d")
    assert responses["end"] == pytest.approx(0.5 * 1.01**0.5, rel=1e-9)
    assert built.inputs.fields["a"].variance_share == pytest.approx(0.8665, abs=5e-4)
    form = app.estimate(built.limit_state, method="form", seed=1)
    assert form.reliability_index == pytest.approx(3.862, abs=0.003)


@pytest.mark.slow
def test_diffusion_has_its_probability_as_the_mean_of_20_seeds():
    limit_state = app.load_problem(PROBLEMS / "diffusion_1d.toml").limit_state
    results = [app.estimate(limit_state, seed=seed) for seed in range(1, 21)]
    found = [result.failure_probability for result in results]
    calls = np.mean([(result.calls.limit_state, result.calls.gradient) for result in results], 0)
    print(f"mean {np.mean(found):.4g}, std {np.std(found, ddof=1):.2g}, calls {calls}")
    assert np.mean(found) == pytest.approx(1.587e-4, rel=0.04)


def test_seepage_under_a_flat_weir_is_pavlovskys():
    """With next to no wall, a conformal map gives the discharge through an endless layer."""
    shape = "mesh.parameters={wall = 0.001, margin = 40}"
    built, responses = at_the_median("seepage", shape, "fields.k.terms=1", "mesh.refine=1")
    modulus = np.tanh(np.pi * 12 / (4 * 10)) ** 2
    drive = built.inputs.variables["head"].median * built.inputs.fields["k"].marginal.median
    exact = drive * ellipk(1 - modulus) / (2 * ellipk(modulus))
    print(responses, exact)
    assert responses["loss"] == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
def test_the_brackets_coarse_mesh_is_as_good_as_it_says():
    coarse, fine = (at_the_median("bracket", f"mesh.refine={n}")[1] for n in (0, 1))
    print(coarse, fine)
    assert coarse == pytest.approx(fine, rel=0.035)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bracket", "seepage"])
def test_an_example_agrees_with_line_sampling(name):
    limit_state = app.load_problem(PROBLEMS / f"{name}.toml").limit_state
    first, second = (app.estimate(limit_state, method=m, seed=1) for m in ("icered", "line"))
    print([(r.failure_probability, r.cv, r.calls, r.warnings) for r in (first, second)])
    assert (first.status, list(first.warnings)) == ("converged", [])
    gap = np.log(first.failure_probability / second.failure_probability)
    assert abs(gap) < 3 * np.hypot(first.cv, second.cv)
