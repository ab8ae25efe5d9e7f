"""Every run's check of its mesh and terms, and `mesh_tolerance`, on parts with known answers."""

import os
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import app
from app.mesh import load_mesh, write_msh
from app.studies.convergence import read_error_map
from app.studies.convergence.verdict import faceted
from benchmarks.continuum import parts
from benchmarks.continuum.cases import Case, loaded, meshed
from tests.conftest import ROOT

FOUR = norm.sf(4)
LINE = f'"{ROOT}/meshes/interval.geo"'
# The hot end's temperature is the integral of 1 / k. With the whole field, pf is 4.55e-5.
ROD = f"""
mesh = {{ file = {LINE}, parameters = {{ cells = 200 }} }}
model.physics = "heat"
materials = [{{ conductivity = "k" }}]
supports = [{{ on = "left", temperature = 0 }}]
loads = [{{ on = "right", flux = 1 }}]
responses.hot = {{ quantity = "temperature", at = [1] }}
failure.g = "2.2 - hot"
[fields.k]
distribution = "lognormal"
mean = 1
cv = 0.4
kernel = "exponential"
length = 0.1
terms = 3
"""
CORNER = parts.Part(
    """Point(1) = {0, 0, 0}; Point(2) = {3, 0, 0}; Point(3) = {3, 1, 0}; Point(4) = {1, 1, 0};
Point(5) = {1, 3, 0}; Point(6) = {0, 3, 0};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6}; Plane Surface(1) = {1};
Physical Surface("angle") = {1}; Physical Curve("top") = {5}; Physical Curve("tip") = {2};
""",
    """model.physics = "plane-stress"
materials = [{ young = 1, poisson = 0.3 }]
supports = [{ on = "top", displacement = { x = 0, y = 0 } }]
loads = [{ on = "tip", traction = [0, "-q"] }]
responses.r = { quantity = "von-mises", reduce = "max" }""",
    response=310 / 14,
    size=0.25,
    hot=(1, 1),
)
# -((1 + t) t')' = q with cold ends has t + t**2 / 2 = q x (1 - x) / 2.
OWN_MODEL = """
import ufl

def build(model):
    t, v = model.unknown()
    flux = (1 + t) * ufl.grad(t)
    return {
        "unknown": t,
        "residual": (ufl.dot(flux, ufl.grad(v)) - model.inputs["q"] * v) * model.dx(),
        "supports": [model.fix(t, 0, ["left", "right"])],
        "responses": {"middle": model.at(t, (0.5,))},
    }
"""


def write(folder, part, size, near=None):
    """The part fails where a normal load is four deviations up."""
    tables = f"""variables.q = {{ distribution = "normal", mean = 10, std = 1 }}
failure.g = "{14 * part.response} - r"
{part.tables}"""
    return Case("part", meshed(part, size, near), tables, FOUR).write(folder)


def run(file, overrides=(), **options):
    return app.estimate(app.load_problem(file, overrides), seed=1, report=False, **options)


def codes(result):
    return [doubt.code for doubt in result.warnings]


def assert_holds(result, truth):
    low, high = result.continuum["interval"]
    off = result.failure_probability / truth
    assert low <= truth <= high
    assert high / low <= max(2, off**2, off**-2)


@pytest.fixture
def ring(tmp_path):
    return write(tmp_path, parts.ring(0.5), 0.7)


@pytest.mark.parametrize(
    ("part", "size", "order"),
    [(parts.ring(0.5), 0.7, 2), (parts.membrane(0), 0.3, 2), (parts.ring(0.5), 0.3, 1)],
    ids=["ring", "membrane", "first order"],
)
def test_a_coarse_mesh_is_found_out(tmp_path, part, size, order):
    result = run(write(tmp_path, part, size), {"mesh.order": order})
    assert result.failure_probability < FOUR / 5
    assert_holds(result, FOUR)
    assert codes(result) == ["mesh-too-coarse"]
    assert np.allclose(result.continuum["place"], part.hot, atol=1.2 * size)
    assert result.continuum["solves"]["forward"] > 0
    assert result.seconds.mesh_check > 0


def test_too_few_terms_are_found_out(tmp_path):
    (tmp_path / "rod.toml").write_text(ROD)
    result = run(tmp_path / "rod.toml")
    assert result.failure_probability < 2e-5
    assert_holds(result, 4.55e-5)
    assert codes(result) == ["too-few-terms"]
    assert result.continuum["mesh_factor"] == pytest.approx(1, abs=0.05)


def test_a_singular_stress_gets_its_place_and_no_number(tmp_path):
    result = run(write(tmp_path, CORNER, CORNER.size))
    assert codes(result) == ["mesh-not-converging"]
    assert "near (1, 1) " in result.warnings[0].message
    assert "radius" in result.warnings[0].message
    assert result.continuum["failure_probability"] is None


@pytest.mark.parametrize(
    ("part", "size", "order", "expected"),
    [
        (parts.ball(0.5), 0.5, 1, ["mesh-unknown"]),
        (parts.ball(0.5), 0.5, 2, []),
        (parts.ring(0.5), 0.3, 1, ["mesh-unknown"]),
        (CORNER, 1, 1, []),
    ],
    ids=["faceted ball", "curved ball", "faceted ring", "flat faces"],
)
def test_flat_facets_on_a_curve_are_seen(tmp_path, part, size, order, expected):
    spec = app.load_problem(write(tmp_path, part, size), {"mesh.order": order}).model_spec.mesh
    meshed_here = load_mesh(spec)
    given = replace(meshed_here, follows_geometry=False)
    assert [doubt.code for doubt in faceted(given, given)] == expected
    assert not faceted(meshed_here, meshed_here)


@pytest.mark.parametrize(("size", "is_rounded"), [(0.25, True), (1, False)])
def test_a_finished_plane_mesh_is_rounded_or_else_doubted(tmp_path, size, is_rounded):
    file = write(tmp_path, parts.ring(0.5), size)
    spec = app.load_problem(file, {"mesh.order": 1}).model_spec.mesh
    write_msh(load_mesh(spec), tmp_path / "given.msh")
    result = run(file, {"mesh.file": "given.msh"})
    assert any("Flat facets" in doubt.message for doubt in result.warnings) != is_rounded


def test_a_deflection_has_a_limit_though_the_part_has_a_sharp_corner(tmp_path):
    tip = {"responses.r": {"quantity": "displacement-y", "at": [3, 0]}, "failure.g": "3500 + r"}
    result = run(write(tmp_path, CORNER, CORNER.size), tip)
    assert "mesh-not-converging" not in codes(result)
    assert result.continuum["mesh_factor"] > 1


def test_a_good_mesh_passes_in_silence(tmp_path):
    result = run(write(tmp_path, parts.ring(0.5), 0.3, 0.02))
    assert codes(result) == []
    assert_holds(result, FOUR)


@pytest.mark.parametrize("method", ["form", "line", "ice"])
def test_any_method_is_checked(ring, method):
    result = run(ring, method=method, target_cv=0.3)
    exact = FOUR / run(ring, method="form", mesh_check=False).failure_probability
    assert result.continuum["mesh_factor"] == pytest.approx(exact, rel=0.4)


def test_an_own_model_is_checked(tmp_path):
    (tmp_path / "model.py").write_text(OWN_MODEL)
    (tmp_path / "own.toml").write_text(f"""
variables.q = {{ distribution = "normal", mean = 8, std = 1 }}
mesh = {{ file = {LINE}, parameters = {{ cells = 3 }}, order = 1 }}
model.python = "model.py:build"
failure.g = "1 - middle"
""")
    result = run(tmp_path / "own.toml")
    assert codes(result) == ["mesh-too-coarse"]
    assert_holds(result, FOUR)


def test_the_check_can_be_left_out_and_is_made_once(ring):
    assert run(ring, mesh_check=False).continuum is None
    assert run(ring, {"mesh.check": False}).continuum is None
    results = app.estimate_repeatedly(app.load_problem(ring), 2, seed=1)
    assert [result.continuum is not None for result in results] == [True, False]


@pytest.mark.parametrize("name", ["plate", "plate_two_sided"])
def test_the_benchmark_plate_is_not_checked_and_keeps_its_fingerprint(name):
    problem = app.load_problem(ROOT / f"problems/{name}.toml")
    assert not problem.model_spec.mesh.check
    assert problem.fingerprint() == problem.with_overrides({"mesh.check": True}).fingerprint()


def test_a_check_that_does_not_fit_in_memory_says_so(ring, monkeypatch):
    def run_short(_):
        monkeypatch.setattr("app.support.memory.available_bytes", lambda: 1000)

    result = run(ring, observer=run_short)
    assert (result.status, result.continuum, codes(result)) == ("converged", None, ["mesh-unknown"])
    assert "memory" in result.warnings[0].message


def test_a_tolerance_is_met_and_its_mesh_is_stored(ring, tmp_path):
    result = run(ring, {"mesh.check": False}, mesh_tolerance=0.03, output=tmp_path / "out")
    assert result.continuum["failure_probability"] == pytest.approx(FOUR, rel=0.03 + 2 * result.cv)
    assert codes(result) == []
    shares = read_error_map(tmp_path / "out")
    assert len(shares) == result.continuum["steps"][0]["cells"]
    assert shares.sum() == pytest.approx(1)
    again = run(ring, {"mesh.file": str(tmp_path / "out" / result.continuum["mesh_file"])})
    assert again.failure_probability == pytest.approx(FOUR, rel=0.03 + 3 * again.cv)
    assert codes(again) == []


def test_a_stored_error_map_opens():
    shares = read_error_map(Path(__file__).parent / "samples/error-map-format-1")
    assert shares.tolist() == [0.5, 0.25, 0.25]


def test_a_tolerance_adds_terms(tmp_path):
    (tmp_path / "rod.toml").write_text(ROD)
    found = run(tmp_path / "rod.toml", mesh_tolerance=0.03, target_cv=0.02).continuum
    assert found["steps"][-1]["terms"]["k"] > 64
    assert found["failure_probability"] == pytest.approx(4.55e-5, rel=0.08)


def test_a_stopped_refinement_goes_on_and_repeats_no_solve(ring, tmp_path):
    def stop(line):
        if "cells" in line:
            os.kill(os.getpid(), signal.SIGUSR1)

    options = {"mesh_tolerance": 0.05, "output": tmp_path / "out", "resume": True}
    assert run(ring, announce=stop, **options).status == "interrupted"
    journals = set((tmp_path / "out").rglob("*.journal"))
    assert run(ring, **options).continuum == run(ring, mesh_tolerance=0.05).continuum | {
        "mesh_file": "refined.msh"
    }
    added = set((tmp_path / "out").rglob("*.journal")) - journals
    assert added
    assert {path.parent for path in added}.isdisjoint(path.parent for path in journals)


@pytest.mark.parametrize("group", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_ranks_change_nothing(icered, ring, group):
    options = "--seed", 1, "--json", "--no-report", "--ranks-per-solve", group
    done = icered("run", ring, *options, ranks=2)
    assert done.returncode == 0, done.stderr
    found, alone = done.json["continuum"], run(ring).continuum
    assert found["interval"] == pytest.approx(alone["interval"], rel=1e-3)


def test_a_mesh_that_converge_rejects_is_rejected_in_the_run(icered, ring, tmp_path):
    folder = tmp_path / "out"
    app.estimate(app.load_problem(ring), seed=1, mesh_check=False, output=folder)
    assert "too coarse" not in (folder / "report.html").read_text()
    assert icered("converge", ring, "--output", folder, "--resume").returncode == 0
    assert "The mesh is too coarse" in (folder / "report.html").read_text()


def test_a_failure_anywhere_moves_to_the_new_nodes_and_terms(tmp_path):
    """A bar of one temperature, and a limit that is a smooth field: Rice's formula holds."""
    (tmp_path / "bar.toml").write_text(f"""
mesh = {{ file = {LINE}, parameters = {{ cells = 4 }} }}
model.physics = "heat"
materials = [{{ conductivity = 1 }}]
supports = [{{ on = ["left", "right"], temperature = 1 }}]
responses.spare = {{ formula = "limit - temperature", reduce = "min" }}
failure.g = "spare"
[fields.limit]
distribution = "normal"
mean = 5.5
std = 1
kernel = "gaussian"
length = 0.1
terms = 4
""")
    result = run(tmp_path / "bar.toml")
    crossings = np.sqrt(2) / 0.1 / (2 * np.pi) * np.exp(-(4.5**2) / 2)
    assert_holds(result, crossings + norm.sf(4.5))
    assert "too-few-terms" in codes(result)


@pytest.mark.slow
def test_a_peak_along_a_fillet_is_not_taken_for_a_singularity():
    assert codes(run(ROOT / "problems/bracket.toml")) == ["mesh-too-coarse"]


@pytest.mark.slow
def test_a_solid(tmp_path):
    part = parts.ball(0.5)
    case = Case("ball", meshed(part, 0.7), loaded(part, 4, 0.1, 0.05), FOUR)
    result = run(case.write(tmp_path))
    assert codes(result) == ["mesh-too-coarse"]
    assert_holds(result, FOUR)


@pytest.mark.slow
def test_the_plate_at_its_edge_from_the_benchmark_mesh():
    edge = {"responses.stress": {"quantity": "principal-stress-1", "at": [0.16, 0.18]}}
    result = run(ROOT / "problems/plate.toml", edge, mesh_tolerance=0.05)
    assert result.continuum["failure_probability"] == pytest.approx(1.4e-3, rel=0.07)
