"""From a problem file to g and its gradient, with real meshes and solves."""

import math

import numpy as np
import pytest
from scipy import stats

from app.problem import load_problem
from app.support import memory
from tests.conftest import ROOT
from tests.problem.files import BAR, BLOCK, edited, refusal, write

FIELD = "[fields.k]\ndistribution = 'lognormal'\nmean = 2\ncv = 0.3\n"


def bar_with_field(folder, keys):
    text = BAR.read_text().replace("k = { distribution", "# {")
    return write(folder, f"{text}\n{FIELD}{keys}")


def test_the_block_of_format_1_has_its_closed_form_at_the_median():
    built = load_problem(BLOCK).build()
    young = stats.gamma((2e5 / 3e4) ** 2, scale=3e4**2 / 2e5).median()
    stress, stretch = math.sqrt(60**2 + 60 * 10 + 10**2), 2 * (60 + 0.25 * 10) / young
    g = 320.5 / math.sqrt(1.01) - stress - 1e4 * stretch
    outputs = built.outputs(np.zeros((1, built.dimension)))[0]
    assert outputs == pytest.approx([g, stress, stretch, -30], rel=1e-9)
    assert built.warnings == []


def test_the_bar_of_format_1_has_its_closed_form_anywhere():
    built, points = load_problem(BAR).build(), np.random.default_rng(0).normal(size=(3, 3))
    inside, k, sun = built.inputs.variable_values(points).values()
    flow = (inside + 3 / k + 5 - sun / 4) / (1 / k + 2 + 1 / 4)  # Through the wool.
    exact = np.column_stack([16 - flow, (flow + sun) / 4 - 5, 6 - flow])
    assert built.outputs(points) == pytest.approx(exact, rel=1e-9)


def test_the_gradient_through_two_fields_correlations_and_a_vector():
    built = load_problem(BLOCK).build()
    point = np.random.default_rng(1).normal(size=(1, built.dimension))
    value, steps = built.limit_state.value, 1e-4 * np.eye(built.dimension)
    differences = (value(point + steps) - value(point - steps)) / 2e-4
    assert np.all(differences != 0)
    assert built.gradient(point)[0] == pytest.approx(differences, rel=1e-5, abs=1e-7)


def test_a_field_has_its_marginal_and_is_independent_of_the_other():
    built = load_problem(BLOCK, ["fields.E.terms=60", "fields.nu.variance=0.99999"]).build()
    points = np.random.default_rng(2).normal(size=(4000, built.dimension))
    young, poisson = (
        field.marginal.from_normal(
            points[:, built.inputs.slices[name]] @ field.modes(np.array([[0.3, 0.9]]))[0]
        )
        for name, field in built.inputs.fields.items()
    )
    assert stats.kstest(young, stats.gamma((2e5 / 3e4) ** 2, scale=4500).cdf).pvalue > 0.01
    assert stats.kstest(poisson, stats.beta(27.625, 27.625, 0.1, 0.3).cdf).pvalue > 0.01
    assert abs(np.corrcoef(young, poisson)[0, 1]) < 3 / math.sqrt(4000)


def test_one_point_gives_the_same_field_on_every_mesh():
    coarse = load_problem(BLOCK)
    first, second = (
        coarse.build(),
        coarse.with_overrides(["mesh.refine=1"]).build(fields_from=coarse),
    )
    point = np.random.default_rng(3).normal(size=first.dimension)
    assert len(second.mesh.cells) == 4 * len(first.mesh.cells)
    gaps = np.linalg.norm(first.mesh.points[:, None] - second.mesh.points, axis=2)
    assert gaps.min(axis=1).max() < 1e-9
    for name in ("E", "nu"):
        on_fine = second.state(point)[name][gaps.argmin(axis=1)]
        assert on_fine == pytest.approx(first.state(point)[name], rel=1e-8)


def test_a_normal_modulus_that_can_turn_negative_is_flagged_before_sampling(tmp_path):
    path = edited(tmp_path, '"weibull", mean = 2, cv = 0.2', '"normal", mean = 2, cv = 0.5', BAR)
    (warning,) = load_problem(path).build().warnings
    assert "conductivity = k can turn negative, with a chance of roughly 0.02" in warning.message
    assert "lognormal" in warning.message
    assert load_problem(path, ["variables.k.lower=0.1"]).build().warnings == []
    normal = ["fields.E.distribution=normal", "fields.E.cv=0.5"]
    (warning,) = load_problem(BLOCK, normal).build().warnings
    assert "young = E can turn negative" in warning.message


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ("kernel = 'gaussian'\nlength = 5\nterms = 10000", "round-off made them zero or negative"),
        ("kernel = 'gaussian'\nlength = 5\nvariance = 1", "round-off made them zero or negative"),
        ("kernel = 'exponential'\nlength = 0.5\nterms = 2", "make pf too low"),
        (
            "kernel = 'gaussian'\nlength = 0.02\nterms = 5\ndomain = 'box'\npoints = 200",
            "too coarse",
        ),
        ("kernel = 'exponential'\nlength = 0.2\ndomain = 'box'\npoints = 8", "Raise `points`"),
    ],
)
def test_a_field_that_is_not_what_was_asked_for_gets_a_note(tmp_path, keys, note):
    built = load_problem(bar_with_field(tmp_path, keys)).build()
    assert note in " ".join(built.notes)
    assert np.isfinite(built.outputs(np.ones((1, built.dimension)))).all()


def test_an_expansion_that_memory_cannot_hold_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1_500_000_000)
    error = refusal(BLOCK, "fields.E.points=200", build=True)
    assert error.key == "fields.E" and "6.4 GB of memory" in error.message


def test_the_plates_eigenvalues():
    """Against a separate implementation of Nyström's method on the same points."""
    field = load_problem(ROOT / "problems/plate.toml").build().inputs.fields["E"]
    assert field.eigenvalues[:4] == pytest.approx([0.07553, 0.05378, 0.05378, 0.04006], abs=5e-6)
    shares = np.cumsum(field.eigenvalues)[[24, 99, 499, 867]]
    assert shares == pytest.approx([0.564, 0.771, 0.900, 0.926], abs=5e-4)


def test_reading_a_problem_imports_nothing_heavy(python):
    heavy = ["autograd", "dolfinx", "gmsh", "matplotlib", "pydantic", "scipy.stats", "meshio"]
    code = f"""import sys, app
app.load_problem({str(ROOT / "problems/plate.toml")!r})
print([name for name in {heavy} if name in sys.modules])"""
    assert python("-c", code).stdout.strip() == "[]"


@pytest.mark.slow
def test_a_thousand_terms_on_fifty_thousand_cells_fit_in_4_gb(tmp_path, python):
    (tmp_path / "cube.geo").write_text(
        'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.MeshSizeMax = 0.044;'
    )
    text = f"""
        mesh.file = "cube.geo"
        model.physics = "heat"
        materials = [{{ conductivity = "k" }}]
        supports = [{{ where = "x == 0", temperature = 0 }}]
        loads = [{{ source = 1 }}]
        responses.t = {{ quantity = "temperature", at = [1, 0.5, 0.5] }}
        failure.g = "1 - t"
        {FIELD}kernel = "exponential"\nlength = 0.3\nterms = 1000"""
    code = f"""import app, numpy, resource
built = app.load_problem({str(write(tmp_path, text))!r}).build()
slope = numpy.linalg.norm(built.gradient(numpy.ones((1, 1000)) / 10))
print(len(built.mesh.cells), slope, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)"""
    done = python("-c", code, env={"XDG_CACHE_HOME": str(tmp_path / "cache")}, timeout=1800)
    cells, slope, peak = map(float, done.stdout.split())
    print(done.stdout)
    assert cells > 50_000 and 0 < slope < 1 and peak < 4e9


@pytest.mark.parametrize(
    ("reduce", "g", "warnings", "notes"),
    [("max", "30 - abs(peak)", 1, 0), ("max", "30 + peak", 0, 1), ("min", "30 - abs(peak)", 0, 0)],
)
def test_the_max_of_a_negative_quantity_is_pointed_out(reduce, g, warnings, notes):
    peak = {"quantity": "gradient-x", "reduce": reduce}
    changes = {"responses.peak": peak, "failure.g": g, "loads[2].source": 0}
    built = load_problem(BAR, changes).build()
    assert sum('reduce = "min"' in each.message for each in built.warnings) == warnings
    assert sum("greatest in size" in note for note in built.notes) == notes


@pytest.mark.parametrize(("formula", "count"), [("where(x < k, 6, 0)", 1), ("k * (x < 2)", 0)])
def test_a_jump_at_a_random_place_gets_a_warning(formula, count):
    warnings = load_problem(BAR, {"loads[2].source": formula}).build().warnings
    assert sum("a place that is random" in each.message for each in warnings) == count
