"""Responses that are formulas, and a part that may fail at any node, with real solves."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import app
from app.studies.hot_spots import failure_map
from benchmarks.anywhere.measure import REFERENCES
from benchmarks.anywhere.parts import PARTS, Part, random, smooth
from benchmarks.calibration.cases import gumbel, normal_mean
from tests.problem.files import BLOCK, refusal

SMALL = Part(
    random("lognormal", 120, 0.1),
    smooth("lognormal", 300, 0.1, 1.0),
    smooth("lognormal", 2e5, 0.2, 1.0),
    length=2,
    mesh={"across": 2},
)
UNIFORM = replace(SMALL, load=random("gumbel", 100, 0.1), strength=300, young=2e5)


@pytest.fixture(scope="module")
def mixed():
    """Three terms: one with nodes, one with a mean and a nested extreme, one with neither."""
    responses = {
        "peak": {"formula": "von_mises / R + 1e-3 * x * log(q)", "reduce": "max"},
        "work": {"formula": "stress_xx * displacement_x * R / E", "reduce": "mean"},
        "low": {"quantity": "stress-yy", "reduce": "min"},
    }
    g = "min(1 - peak * (1 + work), 2 - 1e3 * work - 1e-4 * low**3, 9 - log(q))"
    return SMALL.problem().with_overrides({"responses": responses, "failure.g": g}).build()


def test_formulas_of_quantities_have_their_closed_forms():
    responses = {
        "point": {"formula": "stress_xx / R + y", "at": [1.3, 0.4]},
        "mean": {"formula": "displacement_x**2", "reduce": "mean"},
        "edge": {"formula": "stress_xx * y", "where": "x == 2", "reduce": "integral"},
        "area": {"formula": "1", "where": "x < 0.7", "reduce": "integral"},
        "least": {"formula": "R - von_mises * x", "reduce": "min"},
    }
    built = UNIFORM.problem().with_overrides({"responses": responses, "failure.g": "least"}).build()
    (q,) = built.inputs.variable_values(np.ones((1, 1)))["q"]
    exact = [300 - 2 * q, q / 300 + 0.4, (q / 2e5) ** 2 * 4 / 3, q / 2, 0.7, 300 - 2 * q]
    assert built.outputs(np.ones((1, 1)))[0] == pytest.approx(exact, rel=1e-6)


def test_the_gradient_through_formulas_of_stresses_and_fields(mixed):
    point = np.random.default_rng(1).normal(size=(1, mixed.dimension))
    value, steps = mixed.limit_state.value, 1e-4 * np.eye(mixed.dimension)
    differences = (value(point + steps) - value(point - steps)) / 2e-4
    assert mixed.gradient(point)[0] == pytest.approx(differences, rel=1e-3, abs=1e-6)


def test_adjoints_and_tangents_give_the_margins_derivatives(mixed):
    point, direction = np.random.default_rng(2).normal(size=(2, mixed.dimension))
    ahead, behind = (mixed.margins.linearise(point + h * direction).values for h in (1e-3, -1e-3))
    differences, near = (ahead - behind) / 2e-3, mixed.margins.linearise(point)
    assert len(near.values) > len(mixed.mesh.points)
    assert near.values.min() == pytest.approx(mixed.outputs(point[None])[0, 0], rel=1e-6)
    near, every = mixed.margins.linearise(point), np.arange(len(near.values))
    for rows in every, every[[0, 7, -2, -1]]:
        found = near.gradients(rows) @ direction
        assert found == pytest.approx(differences[rows], rel=2e-3, abs=1e-4)


def test_variants_are_what_true_solves_give(mixed):
    free, slices = mixed.margins.structure.free, mixed.inputs.slices
    assert set(free) == {0, *range(mixed.dimension)[slices["R"]]}
    rng = np.random.default_rng(3)
    point, changes = rng.normal(size=(1, mixed.dimension)), rng.normal(size=(1, 4, len(free)))
    points = np.tile(point, (4, 1))
    points[:, free] = changes[0]
    found = np.delete(mixed.margins.variants(point, changes)[0], 1, axis=1)
    assert found == pytest.approx(mixed.outputs(points), rel=1e-5, abs=1e-6)


def test_loads_and_strengths_alone_take_one_solve():
    part = replace(
        UNIFORM, strength=random("normal", 300, 0.08), young=random("lognormal", 2e5, 0.2)
    )
    result = app.estimate(part.problem(), seed=1)
    truth = normal_mean(lambda u: stats.norm(300, 24).cdf(gumbel(u, 100, 10)))
    assert result.failure_probability == pytest.approx(truth, rel=3.5 * result.cv)
    assert result.solves.forward == result.calls.total == 1 and result.warnings == []
    assert result.importance["E"] == pytest.approx(0, abs=1e-3)


def test_a_load_that_may_reverse_fails_both_ways():
    load = {"distribution": "normal", "mean": 8, "std": 70}
    result = app.estimate(replace(UNIFORM, load=load).problem(), seed=1)
    tails = stats.norm(8, 70).sf(300), stats.norm(8, 70).cdf(-300)
    assert result.failure_probability == pytest.approx(sum(tails), rel=3.5 * result.cv)
    reversed_share = sum(mode["share"] for mode in result.modes if mode["variables"]["q"] < 0)
    assert reversed_share == pytest.approx(tails[1] / sum(tails), abs=0.05)


@pytest.mark.parametrize(
    ("g", "truth"),
    [
        ("min(300 - peak, 5e3 - 1e3 * q / 100 - 6e3 * exp(-((q - 150) / 6)**4))", None),
        ("where(peak > 170, -1, 1)", stats.gumbel_r(95.4995, 7.79697).sf(170)),
    ],
    ids=["a narrow pocket", "no slope"],
)
def test_an_awkward_g_of_loads_is_right_and_takes_no_further_solve(g, truth):
    if truth is None:
        loads = np.linspace(130, 170, 40_001)
        fails = 5e3 - 10 * loads - 6e3 * np.exp(-(((loads - 150) / 6) ** 4)) <= 0
        truth = stats.gumbel_r(95.4995, 7.79697).pdf(loads[fails]).sum() * 1e-3
    result = app.estimate(UNIFORM.problem().with_overrides({"failure.g": g}), seed=1)
    assert result.failure_probability == pytest.approx(truth, rel=3.5 * result.cv)
    assert result.solves.forward == 1


@pytest.mark.parametrize("name", ["Tie, field of strength", "Tie, field of stiffness"])
def test_a_tie_that_may_fail_anywhere(name):
    reference, problem = json.loads(REFERENCES.read_text())[name], PARTS[name].problem()
    result = app.estimate(problem, seed=1)
    error = np.hypot(result.cv, reference["cv"])
    assert result.failure_probability == pytest.approx(reference["pf"], rel=3 * error)
    assert result.warnings == [] and result.solves.forward <= 300
    assert 2 <= len(result.modes) <= 12 and result.sensitivities and result.threshold_curve


def test_hot_spots_that_look_alike_at_the_median_are_all_sampled():
    """There the strength's scatter outweighs any stress, so that all nodes have one tangent."""
    strength, young = random("lognormal", 840, 0.14), smooth("lognormal", 2e5, 0.16, 0.8)
    part = Part(random("lognormal", 100, 0.08), strength, young, length=7, mesh={"holes": 4})
    result = app.estimate(part.problem(), seed=1)
    assert result.warnings == [] and result.solves.forward <= 300
    holes = {round(mode["place"]["at"][0] / 1.4) for mode in result.modes if mode["share"] > 0.1}
    assert holes == {1, 2, 3, 4}


def test_the_hot_spots_are_where_the_stress_concentrates():
    """In a beam whose strength falls along it, that is the two corners at its far end."""
    part = replace(SMALL, strength=300, is_beam=True)
    peak = {"formula": "von_mises / (R * (1 - 0.2 * x))", "reduce": "max"}
    problem = part.problem().with_overrides({"responses.peak": peak, "failure.g": "1 - peak"})
    result = app.estimate(problem, seed=1)
    places = [mode["place"]["at"] for mode in result.modes[:2]]
    assert sorted(np.round(places, 6).tolist()) == [[2, 0], [2, 1]]
    built = problem.build()
    assert built.outputs(result.evidence.modes[0].point[None])[0, 0] == pytest.approx(0, abs=0.02)
    found = failure_map(result.evidence, built)
    assert found.shares.sum() == pytest.approx(1)
    assert found.shares[found.points[:, 0] > 1.4].sum() > 0.95


def test_the_result_does_not_depend_on_the_ranks_and_its_journal_is_small(python, tmp_path):
    script = (
        "import sys, app; from tests.problem.test_margins import SMALL\n"
        "app.estimate(SMALL.problem(), seed=1, output=sys.argv[1], report=False,"
        " ranks_per_solve=int(sys.argv[2]))"
    )
    alone = app.estimate(SMALL.problem(), seed=1)
    for name, group in ("spread", 1), ("shared", 2):
        done = python("-c", script, name, group, ranks=2)
        assert done.returncode == 0, done.stderr
        stored = json.loads((tmp_path / name / "result.json").read_text())
        assert stored["failure_probability"] == pytest.approx(alone.failure_probability, rel=1e-3)
        assert stored["calls"]["limit_state"] == alone.calls.limit_state
    assert sum(file.stat().st_size for file in (tmp_path / "spread/journal").iterdir()) < 500_000


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ("{formula='von-mises / E', reduce='max'}", "write von-mises as von_mises"),
        ("{formula='reaction_x', reduce='max'}", "has no value at a point"),
        ("{formula='von_misses', reduce='max'}", "von_mises"),
        ("{formula='von_mises'}", "needs a point `at`, or `reduce`"),
        ("{formula='1', quantity='von-mises', reduce='max'}", "either a `quantity` or a `formula`"),
    ],
)
def test_slips_in_a_responses_formula(response, message):
    assert message in str(refusal(BLOCK, f"responses.extra={response}"))
