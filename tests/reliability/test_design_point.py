"""FORM, SORM, and the methods that sample around their design points."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import LinearConstraint, minimize
from scipy.special import chdtrc, ndtr
from scipy.stats import chi2, multivariate_normal

from app.reliability.curvatures import log_beyond_paraboloid
from app.reliability.design_points import FINE, Plane, across, cell_entries, nearest_plane, search
from app.reliability.limit_state import LimitState
from app.reliability.margins import with_margins
from app.reliability.roots import find_roots
from app.reliability.run import Run
from app.reliability.subspace import unit_rows
from app.studies.paper.examples import Parabola
from tests.reliability.models import APPROXIMATE, codes, errors_off, model, run


def four_branches(a, b):
    bend = 3 + 0.1 * (a - b) ** 2
    return np.minimum(bend - np.abs(a + b) / 2**0.5, 7 / 2**0.5 - np.abs(a - b))


def series_of(count, index):
    def gradient(points):
        return -np.eye(count)[points.argmax(axis=1)]

    return LimitState(count, lambda points: index - points.max(axis=1), gradient)


def paraboloid(index, curvatures):
    def gradient(points):
        return np.column_stack([-np.ones(len(points)), points[:, 1:] * curvatures])

    return LimitState(
        1 + len(curvatures), lambda u: index - u[:, 0] + u[:, 1:] ** 2 @ curvatures / 2, gradient
    )


def beyond_paraboloid(index, curvature, count):
    def density(square):
        return chi2.pdf(square, count) * ndtr(-index - curvature * square / 2)

    return quad(density, 0, 100 + 2 * count, points=[count], epsabs=0)[0]


@pytest.mark.parametrize("method", APPROXIMATE)
@pytest.mark.parametrize("index", [-2.0, 0.0, 3.5, 9.0])
def test_a_plane_is_exact_and_has_no_interval(method, index):
    result = run(Parabola(5, index).limit_state(), method)
    assert result.failure_probability == pytest.approx(ndtr(-index), rel=1e-6)
    assert (result.status, result.cv, result.interval) == ("converged", None, None)
    assert result.warnings == []
    assert "approximation" in result.notes[0]
    assert "Other design points may exist" in result.notes[1]


@pytest.mark.parametrize(
    ("g", "index"),
    [
        (lambda a, b: np.exp(8) - np.exp(1.2 * a + 1.6 * b), 4.0),
        (lambda a, b: np.tanh(3 - a), 3.0),
        (lambda a, b: 3 - a * b, 6**0.5),
        # The plain HL-RF iteration cycles on these two (Liu and Der Kiureghian, 1991).
        (lambda a, b: (10 + 5 * a) ** 3 + (9.9 + 5 * b) ** 3 - 18, 2.2260),
        (lambda a, b: (10 + 5 * a) ** 4 + 2 * (10 + 5 * b) ** 4 - 20, 2.3655),
    ],
)
def test_the_search_converges_where_full_steps_do_not(g, index):
    result = run(model(2, g), "form")
    assert result.status == "converged"
    assert result.modes[0]["distance"] == pytest.approx(index, abs=1e-3)


def test_more_starts_find_every_design_point():
    one, many = (run(model(2, four_branches), "form", starts=starts) for starts in (1, 12))
    assert len(one.modes) < 4
    assert "missed-region" in codes(one)
    assert [mode["distance"] for mode in many.modes] == pytest.approx([3, 3, 3.5, 3.5], abs=1e-3)
    assert sum(mode["share"] for mode in many.modes) == pytest.approx(1)


@pytest.mark.parametrize("method", [*APPROXIMATE, "is", "line"])
def test_the_overlap_of_two_planes_counts_once(method):
    planes = model(2, lambda a, b: np.minimum(2 - a, 2.1 - 0.8 * a - 0.6 * b))
    exact = 1 - multivariate_normal(cov=[[1, 0.8], [0.8, 1]]).cdf([2, 2.1])
    result = run(planes, method, starts=8, target_cv=0.02)
    assert len(result.modes) == 2
    assert errors_off(result, exact) < 4


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.floats(-2, 7), st.floats(-0.12, 2), st.integers(1, 6))
def test_the_paraboloid_integral_is_exact(index, curvature, count):
    found = log_beyond_paraboloid(index, np.array([curvature]), np.array([count]))
    assert np.exp(found) == pytest.approx(beyond_paraboloid(index, curvature, count), rel=1e-4)


@pytest.mark.parametrize("dimension", [2, 1000])
def test_sorm_is_exact_on_the_quadratic_problem_with_few_gradients(dimension):
    example = Parabola(dimension, 4.0, 5.0)
    result = run(example.limit_state(), "sorm")
    assert result.failure_probability == pytest.approx(example.reference, rel=1e-3)
    assert result.calls.gradient < 80


def test_sorm_counts_many_small_curvatures_without_the_whole_hessian():
    result = run(paraboloid(4.5, np.full(868, -0.001)), "sorm")
    exact = beyond_paraboloid(4.5, -0.001, 868)
    assert exact > 5 * ndtr(-4.5)
    assert result.failure_probability == pytest.approx(exact, rel=0.03)
    assert result.calls.gradient < 250


@pytest.mark.parametrize(
    ("method", "limit_state", "code"),
    [
        ("form", Parabola(2, 4.0, 5.0).limit_state(), "poor-approximation"),
        ("sorm", model(2, lambda a, b: 2 - b + 256 * a**4), "poor-approximation"),
        ("form", model(2, lambda a, b: np.minimum(4.5 - a, 1000 * (4.2 - b))), "missed-region"),
        ("form", model(30, lambda a, *_: np.minimum(3 - a, 3.1 + a)), "missed-region"),
        ("form", model(2, lambda a, b: (a - 3) * (a - 3.1)), "several-crossings"),
        ("line", model(2, lambda a, b: (a - 3) * (a - 3.4)), "several-crossings"),
        ("sorm", model(10, lambda *u: 40 - np.square(u).sum(axis=0)), "saddle"),
        ("form", model(2, lambda a, b: np.where(a > 2, -1.0, 1.0)), "no-design-point"),
        ("line", series_of(100, 4.5), "many-modes"),
        ("is", series_of(100, 4.5), "many-modes"),
    ],
)
def test_a_broken_assumption_is_a_warning(method, limit_state, code):
    assert code in codes(run(limit_state, method))


@pytest.mark.parametrize("method", APPROXIMATE)
@pytest.mark.parametrize(("others", "expected"), [(4.6, {"many-modes"}), (7, set())])
def test_an_approximation_says_if_other_margins_matter(method, others, expected):
    indices = np.append(4.5, np.full(99, others))
    links = LimitState(100, lambda points: indices - points, jacobian=lambda _: -np.eye(100))
    assert {*codes(run(with_margins(links), method))} == expected


@pytest.mark.parametrize("method", ["is", "line"])
@pytest.mark.parametrize(
    ("limit_state", "exact"),
    [
        (model(2, four_branches), 2.2228e-3),
        (model(2, lambda a, b: np.minimum(4.5 - a, 1000 * (4.2 - b))), ndtr(-4.5) + ndtr(-4.2)),
        (series_of(10, 4.0), 1 - ndtr(4.0) ** 10),
        (Parabola(500, 4.0, 1.0).limit_state(), Parabola(2, 4.0, 1.0).reference),
        (model(3, lambda *u: np.square(u).sum(axis=0) - 4), 1 - chdtrc(3, 4)),
    ],
)
def test_sampling_around_the_design_points(method, limit_state, exact):
    result = run(limit_state, method)
    assert result.status == "converged"
    assert errors_off(result, exact) < 4


def test_each_lines_root_is_found_in_few_calls():
    state = Run(model(2, lambda a, b: np.sinh(3 + 0.1 * b**2 - a)), seed=0)
    base_points = np.column_stack([np.zeros(50), np.linspace(-3, 3, 50)])
    found = find_roots(state, base_points, np.array([1.0, 0.0]), 3.0, -1.0)
    assert found.roots == pytest.approx(3 + 0.1 * base_points[:, 1] ** 2, abs=2e-3)
    assert state.calls.total < 4 * len(base_points)


def test_the_roots_tolerance_does_not_keep_lines_from_a_low_target():
    bowl = model(2, lambda a, b: (4 + 0.005 * b**2 - a) * np.exp(0.3 * b))
    result = run(bowl, "line", target_cv=0.001, max_calls=30_000)
    exact = beyond_paraboloid(4, 0.01, 1)
    assert result.status == "converged"
    assert errors_off(result, exact) < 4


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(0, 1000), st.integers(1, 4))
def test_the_search_finds_the_nearest_point_of_a_parallel_system(seed, count):
    rng = np.random.default_rng(seed)
    directions = unit_rows(rng.random((count, 5)))
    indices = rng.uniform(2, 3, count)
    limit_state = LimitState(
        5,
        lambda u: (indices - u @ directions.T).max(axis=1),
        lambda u: -directions[(indices - u @ directions.T).argmax(axis=1)],
    )
    beyond = LinearConstraint(directions, lb=indices)
    exact = minimize(lambda u: u @ u, np.full(5, 3.0), constraints=beyond, tol=1e-12).x
    [plane] = search(Run(limit_state, seed=0), np.zeros((1, 5)), tolerance=FINE)
    assert plane.index == pytest.approx(np.linalg.norm(exact), abs=FINE)


def test_a_corner_is_a_warning_and_a_saddle_between_two_smooth_modes_is_none():
    assert "corner" in codes(run(model(2, lambda a, b: np.maximum(2 - a, 2.3 - b)), "form"))
    assert "corner" not in codes(run(model(2, lambda a, b: 3 - a * b), "form"))


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.integers(0, 1000), st.integers(1, 6))
def test_a_line_is_in_its_own_cell_from_its_entry_on(seed, count):
    rng = np.random.default_rng(seed)
    directions = unit_rows(rng.standard_normal((count, 3)))
    planes = [Plane(direction, rng.uniform(1, 4), 1.0) for direction in directions]
    owners = rng.integers(count, size=50)
    base_points = across(rng.standard_normal((50, 3)), directions[owners])
    distances = rng.uniform(-8, 8, 50)
    cells = nearest_plane(planes, base_points + distances[:, None] * directions[owners])
    assert np.array_equal(cells == owners, distances > cell_entries(planes, owners, base_points))


def test_line_sampling_fits_its_first_lines_into_a_low_cap():
    example = Parabola(50, 3.5, 0.1)
    result = run(example.limit_state(), "line", max_calls=60)
    assert result.status == "budget"
    assert errors_off(result, example.reference) < 4
