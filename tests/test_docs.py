"""The manual's links lead somewhere, and its Python example runs."""

import re

import pytest

import app
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
    done = python("-c", re.search(r"```python\n(.*?)```", text, re.DOTALL)[1])
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[0]) == pytest.approx(2.326e-4, rel=0.01)
