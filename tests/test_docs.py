"""The manual's links lead somewhere, and its examples run and give what the text says."""

import re

import pytest

import app
from app.problem.schema import PROBLEM
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    assert [
        page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()
    ] == []


def test_the_python_reference_names_the_whole_api_and_its_example_runs(icered, python):
    text = (ROOT / "docs/python.md").read_text()
    assert [name for name in app.__all__ if f"`{name}" not in text] == []
    assert icered("init", "plate").returncode == 0
    done = python("-c", "\n".join(blocks("python.md", "python")))
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-1]) == pytest.approx(2.326e-4, rel=0.01)


def test_the_problem_files_reference_has_every_key_and_its_example_runs(icered, tmp_path):
    pages = ("problem-file", "physics", "meshes", "anywhere", "other-solvers")
    text = "".join((ROOT / f"docs/{page}.md").read_text() for page in pages)
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))
    assert set(keys_of(PROBLEM)) - words == set()
    (tmp_path / "formula.toml").write_text(*blocks("problem-file.md", "toml"))
    assert icered("run", "formula.toml", "--no-report", "--seed", 1).returncode == 0


def keys_of(schema):
    for key, field in schema.get("fields", {}).items():
        yield key
        yield from keys_of(field)
    for inner in {"schema", "items_schema", "values_schema"} & set(schema):
        yield from keys_of(schema[inner])
