"""A strip that may fail anywhere: the map, the mesh's verdict, and the plots."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from scipy import stats

import icered
from app.report.blocks import number
from app.report.report import rewrite_report
from tests.report.test_report import Page, assert_stands_alone

FORMAT_2 = Path(__file__).parent / "samples" / "report-format-2"
KINDS = ("threshold", "convergence", "importance", "failure")
GEOMETRY = """
Point(1) = {0, 0, 0}; Point(2) = {8, 0, 0}; Point(3) = {8, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Mesh.MeshSizeMax = 0.45;
"""


def strip(folder):
    """Evenly stressed, and weakest at x = 6."""
    (folder / "strip.geo").write_text(GEOMETRY)
    field = {"distribution": "lognormal", "mean": 10, "cv": 0.1, "kernel": "gaussian", "length": 2}
    use = "stress_xx / (strength * (1 + (x - 6)**2 / 4))"
    return icered.Problem.from_dict(
        {
            "variables": {"pull": {"distribution": "normal", "mean": 5, "std": 0.7}},
            "fields": {"strength": field | {"variance": 0.999}},
            "mesh": {"file": str(folder / "strip.geo")},
            "model": {"physics": "plane-stress", "thickness": 1},
            "materials": [{"young": 1000, "poisson": 0.3}],
            "supports": [
                {"where": "x == 0", "displacement": {"normal": 0}},
                {"where": "y == 0 and x < 2.3", "spring": {"y": 1e-3}},
            ],
            "loads": [{"where": "x == 8", "force": ["pull", 0]}],
            "responses": {"use": {"formula": use, "reduce": "max"}},
            "failure": {"g": "1 - use"},
        }
    )


def test_the_map_adds_up_to_pf_where_the_strip_is_weakest(tmp_path):
    folder = tmp_path / "run"
    result = icered.estimate(strip(tmp_path), seed=1, output=folder)
    page = Page(folder)
    assert_stands_alone(page, folder)
    assert {"Where it fails", "Mesh and terms"} <= {*page.headings}
    for words in ("total force = (pull, 0)", "spring y", "max of stress_xx /", "young = 1,000"):
        assert words in page.text
    top = page.text.partition("The model")[0]
    assert number(result.continuum["failure_probability"], 3) in top

    found = meshio.read(folder / "failure.vtu")
    shares = found.point_data["share of pf"]
    assert shares.sum() == pytest.approx(1)
    assert shares @ found.points[:, 0] == pytest.approx(6, abs=0.2)
    state = meshio.read(folder / "mode-1.vtu").point_data
    assert state["response use"].max() == pytest.approx(1, abs=0.03)

    on_the_part, alone = result.plot("failure"), replace(result, folder=None).plot("failure")
    assert on_the_part.axes[0].images
    assert alone.axes[0].collections[0].get_offsets()[0, 0] == pytest.approx(6, abs=0.6)


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(FORMAT_2, tmp_path / "run")


def test_format_2_opens_whole_and_is_green_until_converge_rejects_the_mesh(stored):
    rewrite_report(stored)
    assert "answer sound" in Page(stored).values("class")
    assert {"failure.vtu", "mesh-error.vtu"} <= {*Page(stored).values("href")}
    (errors,) = meshio.read(stored / "mesh-error.vtu").cell_data["share of the error"]
    assert errors.sum() == pytest.approx(1)

    study = {"warnings": [{"code": "mesh-too-coarse", "message": "Refine it."}]}
    (stored / "convergence.json").write_text(json.dumps(study))
    rewrite_report(stored)
    assert "answer sound" not in Page(stored).values("class")
    assert "The mesh is too coarse." in Page(stored).words


def test_with_a_tolerance_the_parts_own_pf_comes_first(stored):
    document = json.loads((stored / "result.json").read_text())
    document["continuum"] |= {"tolerance": 0.05, "failure_probability": 0.123}
    document["settings"]["mesh_tolerance"] = 0.05
    (stored / "result.json").write_text(json.dumps(document))
    (stored / "scene.npz").unlink()
    rewrite_report(stored)
    words = Page(stored).words
    assert words.index("0.123") < words.index(number(document["failure_probability"], 3))


def test_a_python_function_gets_every_plot_and_a_page(tmp_path):
    variables = {"r": stats.norm(10, 1), "s": stats.gumbel_r(3, 0.6)}
    problem = icered.Problem.from_function(lambda r, s: r - s, variables=variables)
    result = icered.estimate(problem, seed=1)
    assert all(result.plot(kind)._repr_png_().startswith(b"\x89PNG") for kind in KINDS)
    axes = result.plot("failure").axes[0]
    s, r = axes.lines[0].get_data()
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("s", "r")
    assert np.all(r - s < 0.05)
    with pytest.raises(icered.InputError, match="importance"):
        result.plot("importanse")

    icered.estimate(problem, seed=1, output=tmp_path)
    assert "icered.estimate(problem, " in Page(tmp_path).text


def test_a_bare_limit_state_fails_beyond_its_distance():
    result = icered.estimate(icered.LimitState(3, lambda u: 3 + u[:, 1]), method="subset", seed=1)
    along, _ = result.plot("failure").axes[0].lines[0].get_data()
    assert np.median(along) == pytest.approx(3.2, abs=0.2)
    with pytest.raises(icered.InputError, match="named inputs"):
        result.plot("importance")
