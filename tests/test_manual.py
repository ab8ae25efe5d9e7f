"""The tutorial and the gallery run, and give the answers that their pages state."""

import re
import shlex

import pytest

import app
from tests.conftest import ROOT
from tests.test_docs import blocks

GALLERY = re.findall(
    r"^## `(\w+)`.*?\*\*pf = ([\d.e-]+)\*\*(.*?)(?=^## |\Z)",
    (ROOT / "docs/gallery.md").read_text(),
    re.DOTALL | re.MULTILINE,
)
QUICK = ("linear", "quadratic", "diffusion_1d", "plate", "plate_two_sided", "seepage")


def follow(icered, commands):
    return [icered(*shlex.split(line.partition("icered ")[2]), "--json").json for line in commands]


def test_the_tutorial_begins_with_the_example_that_it_prints(icered, tmp_path):
    _, checked = follow(icered, blocks("tutorial.md", "sh")[:2])
    assert (tmp_path / "tie_bar.toml").read_text().endswith(*blocks("tutorial.md", "toml"))
    assert checked["responses"]["utilisation"] == pytest.approx(0.476, rel=0.02)


@pytest.mark.slow
def test_the_tutorial(icered, tmp_path):
    _, _, first, refined, stronger = follow(icered, blocks("tutorial.md", "sh"))
    assert [doubt["code"] for doubt in first["warnings"]] == ["mesh-too-coarse"]
    assert first["importance"]["pull"] == pytest.approx(0.85, abs=0.03)
    assert first["modes"][0]["place"]["at"][1] == pytest.approx(7, abs=0.5)
    assert 1.1e-5 < refined["continuum"]["failure_probability"] < 1.6e-5
    assert 'class="answer sound"' in (tmp_path / "run/report.html").read_text()
    assert stronger["failure_probability"] < first["failure_probability"] / 5


def test_the_example_of_ones_own_model(icered, tmp_path):
    for name, language in {"strap.geo": "geo", "model.py": "python", "own.toml": "toml"}.items():
        (tmp_path / name).write_text(*blocks("own-model.md", language))
    checked = icered("check", "own.toml", "--json").json
    assert checked["passed"] and checked["g"] > 0


def test_the_gallery_has_every_example():
    examples = sorted(path.stem for path in (ROOT / "problems").glob("*.toml"))
    assert sorted(name for name, _, _ in GALLERY) == examples


@pytest.mark.parametrize(
    ("name", "answer", "remarks"),
    [
        pytest.param(*entry, id=entry[0], marks=[pytest.mark.slow] * (entry[0] not in QUICK))
        for entry in GALLERY
    ],
)
def test_an_example_gives_the_gallerys_answer_and_no_other_warning(name, answer, remarks):
    result = app.estimate(app.load_problem(ROOT / f"problems/{name}.toml"), seed=1)
    # Three standard errors of the difference between two runs.
    assert result.failure_probability == pytest.approx(float(answer), rel=4.3 * result.cv)
    assert [doubt.code for doubt in result.warnings if f"`{doubt.code}`" not in remarks] == []
