"""Importance, sensitivities and the threshold curve against closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

import app
from app.reliability.evidence import Draws, Estimate
from app.studies.failures import collect_failures, conditional_mean
from app.studies.threshold import threshold_curve
from app.support.bundled import bundled_problems

METHODS = [
    {},
    {"preset": "paper", "samples": 250},
    {"method": "line"},
    {"method": "is"},
    {"method": "subset", "target_cv": 0.1},
]


@pytest.fixture
def estimate(tmp_path):
    def run(variables, g, more="", **options):
        file = tmp_path / "problem.toml"
        file.write_text(f'[variables]\n{variables}\n[failure]\ng = "{g}"\n{more}')
        return app.estimate(app.load_problem(file), seed=1, **options)

    return run


def assert_derivatives(result, expected, *, within):
    """Each within three standard errors, which must be below `within` times the largest."""
    found = {(row["name"], row["parameter"]): row for row in result.sensitivities}
    assert set(found) == set(expected)
    largest = max(map(abs, expected.values()))
    for key, value in expected.items():
        assert found[key]["derivative"] == pytest.approx(
            value, abs=3 * found[key]["standard_error"]
        )
        assert found[key]["standard_error"] < within * largest, key


def differences(probability, **values):
    def slope(name):
        step = 1e-4 * abs(values[name])
        sides = [probability(**values | {name: values[name] + side}) for side in (step, -step)]
        return (sides[0] - sides[1]) / (2 * step)

    return {tuple(name.split("_")): slope(name) for name in values}


@pytest.mark.parametrize("options", [*METHODS, {"method": "mc"}, {"method": "ice"}], ids=str)
def test_resistance_minus_load(estimate, options):
    result = estimate(
        'r = {distribution = "normal", mean = 7, std = 1}\n'
        's = {distribution = "normal", mean = 2, std = 2}',
        "r - k*s",
        "[constants]\nk = 1",
        **options,
    )

    def probability(r_mean, r_std, s_mean, s_std, k_value):
        return stats.norm.sf((r_mean - k_value * s_mean) / np.hypot(r_std, k_value * s_std))

    exact = differences(probability, r_mean=7, r_std=1, s_mean=2, s_std=2, k_value=1)
    assert_derivatives(result, exact, within=0.2)
    assert result.importance == pytest.approx({"r": 0.2, "s": 0.8}, abs=0.05)
    assert result.modes[0]["variables"] == pytest.approx({"r": 6, "s": 6}, abs=0.3)
    assert result.threshold_curve["constant"] is None  # k scales an input, and does not shift g.


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_the_linear_problem(estimate, options):
    result = estimate(
        'x = {distribution = "normal", mean = 0, std = 1, size = 100}',
        "2*(beta - sum(x)/10)",
        "[constants]\nbeta = 3.5",
        **options,
    )
    density = stats.norm.pdf(3.5)
    exact = {("x", "mean"): 10 * density, ("x", "std"): 3.5 * density, ("beta", "value"): -density}
    assert_derivatives(result, exact, within=0.15)

    curve = result.threshold_curve
    assert (curve["constant"], curve["current"]) == ("beta", 3.5)
    errors = np.array(curve["failure_probability"]) / stats.norm.sf(curve["thresholds"]) - 1
    assert np.all(np.abs(errors) < 3.5 * np.array(curve["cv"]))
    target = next(row for row in curve["targets"] if row["failure_probability"] == 1e-4)
    assert target["threshold"] == pytest.approx(stats.norm.isf(1e-4), abs=0.08)


@pytest.mark.parametrize("options", METHODS[:3], ids=str)
def test_correlated_lognormals_keep_their_pearson_correlation(estimate, options):
    result = estimate(
        'r = {distribution = "lognormal", mean = 5, std = 1.5}\n'
        's = {distribution = "lognormal", mean = 2, std = 1.2}',
        "log(r/s)",
        '[[correlations]]\nbetween = ["r", "s"]\nvalue = 0.7',
        **options,
    )

    def probability(r_mean, r_std, s_mean, s_std):
        r, s = np.log1p((r_std / r_mean) ** 2), np.log1p((s_std / s_mean) ** 2)
        shared = np.log1p(0.7 * r_std * s_std / (r_mean * s_mean))
        return stats.norm.sf((np.log(r_mean / s_mean) - (r - s) / 2) / np.sqrt(r + s - 2 * shared))

    exact = differences(probability, r_mean=5, r_std=1.5, s_mean=2, s_std=1.2)
    assert_derivatives(result, exact, within=0.2)


@pytest.mark.parametrize("options", [{"method": "mc"}, {}], ids=str)
def test_a_uniform_variable_whose_bounds_move_and_a_gumbel(estimate, options):
    result = estimate(
        'r = {distribution = "uniform", lower = 4, upper = 6}\n'
        's = {distribution = "gumbel", mean = 2, std = 1}',
        "r - s",
        target_cv=0.025,
        **options,
    )

    def probability(r_mean, r_std, s_mean, s_std):
        scale, half = s_std * np.sqrt(6) / np.pi, np.sqrt(3) * r_std
        load = stats.gumbel_r(s_mean - np.euler_gamma * scale, scale)
        return integrate.quad(load.sf, r_mean - half, r_mean + half)[0] / (2 * half)

    exact = differences(probability, r_mean=5, r_std=1 / np.sqrt(3), s_mean=2, s_std=1)
    assert_derivatives(result, exact, within=0.3)


def test_an_input_that_fails_on_both_sides_is_important(estimate):
    result = estimate(
        'a = {distribution = "normal", mean = 0, std = 1}\n'
        'b = {distribution = "normal", mean = 0, std = 1}',
        "2.5 - abs(a)",
        method="mc",
    )
    assert result.importance["a"] > 0.97
    assert abs(result.modes[0]["variables"]["a"]) == pytest.approx(2.5, abs=0.1)


def test_the_curve_ends_where_a_bent_line_would_mislead(estimate):
    result = estimate(
        'a = {distribution = "normal", mean = 0, std = 1}\n'
        'b = {distribution = "normal", mean = 0, std = 1}',
        "limit - exp(0.6*a + 0.8*b)",
        "[constants]\nlimit = 50",
        method="line",
    )
    curve = result.threshold_curve
    errors = curve["failure_probability"] / stats.norm.sf(np.log(curve["thresholds"])) - 1
    assert np.all(np.abs(errors) < 3 * np.array(curve["cv"]) + 0.01)
    assert np.abs(errors).max() < 0.5


def test_the_plate_against_finite_differences():
    def run(**overrides):
        problem = app.load_problem(bundled_problems() / "plate.toml", overrides)
        return app.estimate(
            problem, seed=1, **({"method": "line", "samples": 30} if overrides else {})
        )

    result = run()
    assert result.importance["q"] == pytest.approx(0.712, abs=0.03)
    assert len(result.sensitivities) == 5
    tables = {"q": "variables.q.{}", "E": "fields.E.{}", "strength": "constants.strength"}
    for row in result.sensitivities:
        key, step = tables[row["name"]].format(row["parameter"]), 0.005 * row["value"]
        higher, lower = (run(**{key: row["value"] + side}) for side in (step, -step))
        assert higher.calls.gradient == lower.calls.gradient
        slope = (higher.failure_probability - lower.failure_probability) / (2 * step)
        error = np.hypot(row["standard_error"], higher.cv * slope)
        assert row["derivative"] == pytest.approx(slope, abs=3 * error), key


TWO_NORMALS = "\n".join(f'{x} = {{distribution = "normal", mean = 0, std = 1}}' for x in "ab")


@pytest.mark.parametrize(
    "options", [{}, {"lines": False}, {"method": "is"}, {"method": "line"}], ids=str
)
@pytest.mark.parametrize(
    ("g", "threshold"),
    [
        (
            "min(3.5 - a, 3.58 - 0.9*a - sqrt(0.19)*b)",
            lambda b: np.minimum(3.5, (3.58 - 0.19**0.5 * b) / 0.9),
        ),
        ("3.5 - a - 0.3*abs(b)", lambda b: 3.5 - 0.3 * np.abs(b)),
        ("3.5 - a - 0.1*b**2", lambda b: 3.5 - 0.1 * b**2),
    ],
    ids=["merged", "ridge", "curved"],
)
def test_an_input_that_the_nearest_design_point_hides_is_important(estimate, g, threshold, options):
    b = np.linspace(-9, 9, 3601)
    t, density = threshold(b), stats.norm.pdf(b)
    growth_a, growth_b = (
        density @ (t * stats.norm.pdf(t)),
        density @ ((b**2 - 1) * stats.norm.sf(t)),
    )
    result = estimate(TWO_NORMALS, g, target_cv=0.03, **options)
    assert result.importance["b"] == pytest.approx(growth_b / (growth_a + growth_b), rel=0.35)


def test_samples_that_share_a_group_count_as_one():
    rng = np.random.default_rng(0)
    points = 3 + rng.standard_normal((400, 1))
    values, log_weights = 3 - points[:, 0], 4.5 - 3 * points[:, 0] - np.log(400)

    def errors(copies):
        rows = np.repeat(np.arange(400), copies)
        kept = np.flatnonzero(values[rows] <= 0)
        draws = Draws(
            values[rows], log_weights[rows] - np.log(copies), rows, kept, points[rows][kept]
        )
        failures = collect_failures([draws])
        _, error = conditional_mean(failures, lambda each: each.totals(each.points[:, 0]))
        curve = threshold_curve(Estimate(stats.norm.sf(3), 0.0, parts=(draws,)))
        return error, curve["cv"][curve["thresholds"].index(0.0)]

    assert errors(25) == pytest.approx(errors(1))
