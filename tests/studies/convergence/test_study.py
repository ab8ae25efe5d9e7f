"""`converge` on a bar whose pf is known on every mesh, and on the plate."""

import json
import os
import shutil
import signal

import numpy as np
import pytest
from scipy.stats import norm

import app
from app.runs.convergence import converge
from tests.conftest import ROOT

# With n linear elements, the mean temperature is s (1 - 1/n^2) / (12 k).
BAR = f"""
[variables]
s = {{ distribution = "lognormal", mean = 12, cv = 0.1 }}
k = {{ distribution = "lognormal", mean = 1, cv = 0.1 }}
[mesh]
file = "{ROOT}/meshes/interval.geo"
parameters = {{ cells = 4 }}
order = 1
[model]
physics = "heat"
[[materials]]
conductivity = "k"
[[supports]]
on = ["left", "right"]
temperature = 0
[[loads]]
source = "s"
[responses]
heat = {{ quantity = "temperature", on = "bar", reduce = "mean" }}
[failure]
g = "1.6 - heat"
"""
TWO_CELLS = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
0 1 "left"
0 2 "right"
1 3 "bar"
$EndPhysicalNames
$Nodes
3
1 0 0 0
2 0.5 0 0
3 1 0 0
$EndNodes
$Elements
4
1 15 2 1 1 1
2 15 2 2 2 3
3 1 2 3 1 1 2
4 1 2 3 1 2 3
$EndElements
"""
AT_THE_EDGE = 'responses.stress={quantity="principal-stress-1", at=[0.16, 0.18]}'


def exact(cells, limit=1.6):
    return norm.sf(np.log(limit / (1 - 1 / cells**2)) / np.sqrt(2 * np.log1p(0.01)))


@pytest.fixture
def bar(tmp_path):
    (tmp_path / "bar.toml").write_text(BAR)
    return tmp_path / "bar.toml"


def study(file, overrides=(), **options):
    return converge(app.load_problem(file, overrides), **{"refinements": 2, "seed": 1} | options)


def codes(found):
    return [doubt.code for doubt in found.warnings]


def test_each_mesh_and_the_limit_on_any_number_of_ranks(icered, bar, tmp_path):
    done = icered("converge", bar, "--seed", 1, "--json", "--output", "out", ranks=2)
    assert done.returncode == 0, done.stderr
    found = done.json
    assert found == json.loads((tmp_path / "out/convergence.json").read_text())
    assert [step["cells"] for step in found["meshes"]] == [4, 8, 16]
    first = found["meshes"][0]["failure_probability"]
    for step in found["meshes"][1:]:
        ratio = step["failure_probability"] / first
        assert ratio == pytest.approx(exact(step["cells"]) / exact(4), rel=0.005)
        assert step["calls"] < 100
    assert found["mesh_trend"]["order"] == pytest.approx(2, abs=0.1)
    assert found["failure_probability"] == pytest.approx(exact(np.inf), rel=3 * found["cv"] + 0.01)
    assert found["verdict"].startswith("The mesh is too coarse")
    assert study(bar).failure_probability == pytest.approx(found["failure_probability"], rel=1e-6)


def test_a_fine_mesh_is_called_fine(icered, bar):
    done = icered("converge", bar, "--set", "mesh.parameters.cells=64")
    assert "Verdict: The mesh is fine enough" in done.stdout
    assert "Warning" not in done.stdout


def test_a_finished_mesh_is_refined_with_a_note(bar):
    bar.with_name("bar.msh").write_text(TWO_CELLS)
    bar.write_text(BAR.replace("parameters =", "#"))
    found = study(bar, {"mesh.file": str(bar.with_name("bar.msh")), "mesh.refine": 1})
    assert [step.cells for step in found.meshes] == [4, 8, 16]
    assert any("true geometry" in note for note in found.notes)
    assert not any("true geometry" in note for note in study(bar).notes)


def test_a_failure_domain_that_lines_leave_again_gets_whole_runs(bar):
    found = study(bar, {"failure.g": "abs(heat - 1.15) - 0.1"}, method="mc", target_cv=0.08)
    assert any("a whole run of its own" in note for note in found.notes)
    for step in found.meshes:
        band = exact(step.cells, 1.05) - exact(step.cells, 1.25)
        assert step.failure_probability == pytest.approx(band, rel=4 * 0.08)


def test_too_few_terms_are_found_and_their_effect_is_that_of_a_direct_run():
    file = ROOT / "problems/diffusion_1d.toml"
    coarse = {"mesh.parameters.cells": 64, "fields.a.length": 0.1, "constants.limit": 0.6}
    found = study(file, coarse | {"fields.a.terms": 1})
    assert "too-few-terms" in codes(found)
    assert [step.terms["a"] for step in found.terms] == [1, 2, 4]
    last = found.terms[-1]
    direct = app.estimate(app.load_problem(file, coarse | {"fields.a.terms": 4}), seed=2)
    cv = np.hypot(np.hypot(direct.cv, found.cv), last.standard_error / last.failure_probability)
    assert last.failure_probability == pytest.approx(direct.failure_probability, rel=3 * cv)


def test_the_cap_on_calls_holds_for_the_whole_study(bar):
    whole = study(bar)
    found = study(bar, max_calls=whole.calls.total - 5)
    assert found.status == "budget"
    assert found.calls.total <= whole.calls.total - 5


def test_it_starts_from_a_stored_run_and_repeats_no_solve_after_a_stop(bar, tmp_path):
    folder, lines = tmp_path / "run", []
    app.estimate(app.load_problem(bar), seed=1, output=folder, report=False)
    answer = (folder / "result.json").read_bytes()

    def stop_after_a_finer_mesh(line):
        lines.append(line)
        if "mesh.refine=1" in line:
            os.kill(os.getpid(), signal.SIGUSR1)

    stopped = study(bar, output=folder, resume=True, announce=stop_after_a_finer_mesh)
    assert (stopped.status, len(stopped.meshes)) == ("interrupted", 2)
    assert lines[0].startswith("Resuming")
    journals = sorted(folder.rglob("*.journal"))
    assert study(bar, output=folder, resume=True).to_dict() == study(bar).to_dict()
    added = set(folder.rglob("*.journal")) - set(journals)
    assert [path.parent.parent.name for path in added] == ["mesh-2"]
    assert (folder / "result.json").read_bytes() == answer
    with pytest.raises(app.InputError, match="--resume"):
        study(bar, output=folder)


def test_a_finished_study_of_the_first_release_comes_back_with_no_solve(tmp_path):
    samples = ROOT / "tests/runs/samples/released"
    folder = shutil.copytree(samples / "finished/converge", tmp_path / "study")
    stored = json.loads((folder / "convergence.json").read_text())
    journals = sorted(folder.rglob("*.journal"))
    found = study(samples / "bar.toml", refinements=1, output=folder, resume=True)
    assert found.to_dict() == stored
    assert sorted(folder.rglob("*.journal")) == journals


def test_problems_with_nothing_to_refine_or_nothing_to_start_from(bar):
    formula = study(ROOT / "problems/linear.toml")
    assert formula.failure_probability > 0
    assert (formula.meshes, formula.terms, formula.status) == ([], [], "converged")
    safe = study(bar, {"failure.g": "1 + heat"})
    assert (safe.meshes, safe.status) == ([], "no-failure")


@pytest.mark.slow
def test_the_benchmark_mesh_is_too_coarse_for_the_edge():
    found = study(ROOT / "problems/plate.toml", [AT_THE_EDGE])
    assert found.meshes[0].failure_probability == pytest.approx(2.26e-3, rel=0.06)
    assert found.failure_probability == pytest.approx(1.37e-3, rel=0.06)
    assert codes(found) == ["mesh-too-coarse"]


@pytest.mark.slow
def test_the_gauss_point_moves_and_pf_with_it():
    found = study(ROOT / "problems/plate.toml")
    heights = [step.read_points["stress"][1] for step in found.meshes]
    assert heights[0] > heights[1] > heights[2] > 0.18
    assert found.meshes[-1].failure_probability > 50 * found.meshes[0].failure_probability
    assert any("moves with the mesh" in note for note in found.notes)
