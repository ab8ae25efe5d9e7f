"""The page of real runs: what it holds, that it stands alone, and that it can be written again."""

import base64
import csv
import json
import shutil
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import app
from app.report.blocks import number
from app.report.report import rewrite_report
from tests.conftest import ROOT

SAMPLE = Path(__file__).parent / "samples" / "report-format-1"
TITLE = '<script>alert("é")</script> $x^$ & {{ 7*7 }} `a`'
FORMULA = f"""
title = '{TITLE}'
[constants]
margin = 0
[variables]
"résistance" = {{ distribution = "normal", mean = 7, std = 1 }}
weight = {{ distribution = "normal", mean = 2, std = 2 }}
[failure]
g = "résistance - weight - margin"
"""


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.words, self.headings = [], [], []
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.text = " ".join(self.words)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if data.strip() and self.lasttag != "style":
            self.words.append(data)
            if self.lasttag == "h2":
                self.headings.append(data)

    def values(self, name):
        return [attributes[name] for _, attributes in self.tags if name in attributes]


def assert_stands_alone(page, folder):
    assert not {"script", "link", "iframe", "object"} & {tag for tag, _ in page.tags}
    for source in page.values("src"):
        kind, _, content = source.partition(",")
        assert kind == "data:image/svg+xml;base64"
        ElementTree.fromstring(base64.b64decode(content))
    assert len([alt for alt in page.values("alt") if alt]) == len(page.values("src"))
    for link in page.values("href"):
        assert link[1:] in page.values("id") if link[0] == "#" else (folder / link).is_file()


@pytest.fixture
def formula(tmp_path):
    (tmp_path / "rs.toml").write_text(FORMULA, encoding="utf-8")
    return app.load_problem(tmp_path / "rs.toml")


@pytest.mark.parametrize(
    "method", ["icered", "ice", "ce", "subset", "mc", "is", "form", "sorm", "line"]
)
def test_every_method_gets_a_page_with_the_answer_first(formula, tmp_path, method):
    folder = tmp_path / "run"
    result = app.estimate(formula, method=method, seed=1, output=folder)
    page = Page(folder)
    assert_stands_alone(page, folder)
    assert TITLE in page.words
    answer = page.words.index(number(result.failure_probability, 3))
    assert answer < page.words.index("The model")
    assert {"Likeliest failure", "Importance and sensitivities", "Repeat this run"} <= {
        *page.headings
    }
    assert f"--method {method} --seed 1" in page.text
    assert ("Approximation" in page.text) == (method in ("form", "sorm"))
    if result.interval:
        with (folder / "samples.csv").open(encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
        total = sum(float(row["weight"]) for row in rows)
        assert total == pytest.approx(result.failure_probability, rel=1e-6)
        assert all(float(r["résistance"]) - float(r["weight (variable)"]) < 0.05 for r in rows)


@pytest.mark.parametrize(
    ("g", "options", "words"),
    [
        ("1 + abs(weight)", {}, "No failure was found"),
        ("-1 - abs(weight)", {}, "Failure is more likely than not"),
        ("résistance - weight", {"max_calls": 3}, "the cap on calls was reached"),
        ("sqrt(weight + 3) - 0.5", {"method": "mc"}, "pf if failed solves are safe"),
    ],
)
def test_a_run_without_a_plain_answer_says_so_before_all_else(formula, tmp_path, g, options, words):
    problem = formula.with_overrides({"failure.g": g})
    result = app.estimate(problem, seed=1, output=tmp_path / "run", **options)
    top = Page(tmp_path / "run").text.partition("The model")[0]
    assert words in top
    assert all(f"Warning ({doubt.code})" in top for doubt in result.warnings)


def test_repeated_runs_of_a_bare_limit_state_lead_to_the_first_one(tmp_path):
    limit_state = app.LimitState(3, lambda u: 3 - u[:, 0], lambda u: 0 * u - [1, 0, 0])
    app.estimate_repeatedly(limit_state, 2, seed=4, output=tmp_path)
    page = Page(tmp_path)
    assert_stands_alone(page, tmp_path)
    assert "seed-4/report.html" in page.values("href")


@pytest.mark.parametrize(
    "name", ["plate", "diffusion_1d", pytest.param("bracket", marks=pytest.mark.slow)]
)
def test_a_part_is_drawn_and_drawn_again_without_the_model(python, tmp_path, name):
    folder = tmp_path / "run"
    app.estimate(app.load_problem(ROOT / f"problems/{name}.toml"), seed=1, output=folder)
    page = Page(folder)
    assert_stands_alone(page, folder)
    assert {"The model", "Likeliest failure", "Convergence"} <= {*page.headings}
    assert ("Mesh and terms" in page.headings) == (name != "plate")
    assert sum("over the part" in alt for alt in page.values("alt")) >= 2
    assert all(np.isfinite(a).all() for a in meshio.read(folder / "mode-1.vtu").point_data.values())

    (folder / "report.html").unlink()
    without_solver = "import sys; sys.modules.update(dolfinx=None, gmsh=None, petsc4py=None)"
    done = python("-c", f"{without_solver}; import app.__main__ as m; m.main()", "report", folder)
    assert done.returncode == 0, done.stderr
    assert Page(folder).words == page.words


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "run")


def test_format_1_opens_whole(stored):
    document = json.loads((stored / "result.json").read_text())
    opened = app.Result.from_dict(document).to_dict()
    assert opened["seconds"].items() >= document.pop("seconds").items()
    assert {key: opened[key] for key in document} == document
    rewrite_report(stored)
    page = Page(stored)
    assert_stands_alone(page, stored)
    assert len(page.headings) == 7
    assert len(meshio.read(stored / "mode-1.vtu").points) == 33


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("result.json", lambda data: data[:100], "is damaged"),
        ("result.json", lambda data: b"[]", "not a result"),
        ("result.json", lambda data: data.replace(b'"format": 1', b'"format": 9', 1), "format 9"),
        ("scene.npz", lambda data: data[:100], "is damaged"),
    ],
)
def test_a_damaged_file_is_named_with_a_remedy(stored, name, damage, words):
    (stored / name).write_bytes(damage((stored / name).read_bytes()))
    with pytest.raises(app.InputError, match=f"{name}.*{words}.*--resume"):
        rewrite_report(stored)
