"""The package as a Python user meets it: its name, its results, scripts on ranks, and notebooks."""

import json
import re
import time

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from scipy import stats

import app
import icered
from tests.conftest import ROOT
from tests.runs.models import Counted

ON_RANKS = """
import json, sys
sys.modules.update(dict.fromkeys(["dolfinx", "gmsh", "petsc4py", "basix", "ufl"]))
import icered
from scipy import stats

normal = {"distribution": "normal", "mean": 5, "std": 1}
problems = {
    "function": icered.Problem.from_function(
        lambda r, s: [r - s, 30 - r], {"r": stats.norm(10, 1), "s": normal}
    ),
    "tables": icered.Problem.from_dict(
        {"variables": {"r": normal | {"mean": 10}, "s": normal}, "failure": {"g": "r - s"}}
    ),
}
for name, problem in problems.items():
    icered.estimate(problem, seed=1, max_calls=3, output=name, report=False)
    result = icered.estimate(problem, max_calls=10_000, output=name, resume=True)
    assert result.to_dict() == icered.estimate(problem, output=name, resume=True).to_dict()
"""
SLOW_CELL = """
import time
slow = icered.Problem.from_function(lambda x: time.sleep(0.1) or x, {"x": stats.norm(1, 1)})
_ = icered.estimate(slow, method="mc", max_calls=15)
"""


def test_both_names_give_the_same_objects(python):
    assert [getattr(icered, name) for name in icered.__all__] == [
        getattr(app, name) for name in app.__all__
    ]
    assert "estimate" in dir(icered) and not hasattr(icered, "runs")
    assert "Exit status" in python("-m", "icered", "-h").stdout


def test_a_result_prints_in_a_few_lines_with_its_warnings():
    result = Counted().estimate(seed=1, method="subset", samples=100, max_calls=700)
    lines = repr(result).splitlines()
    assert len(lines) <= 8 and f"{result.failure_probability:.3e}" in lines[0]
    assert str(result) == repr(result) and "(budget)" in str(result)
    assert repr(app.Result.from_dict(result.to_dict())) == repr(result)


def test_a_results_table_escapes_its_text():
    document = Counted().estimate(seed=1).to_dict()
    document["warnings"] = [{"code": "flat", "message": "<script>"}]
    table = app.Result.from_dict(document)._repr_html_()
    assert "&lt;script&gt;" in table and "<script>" not in table and "95% interval" in table


def test_the_seconds_account_for_the_whole_run(tmp_path):
    started = time.perf_counter()
    seconds = Counted().estimate(seed=1, output=tmp_path, report=True).to_dict()["seconds"]
    assert sum(seconds.values()) == pytest.approx(time.perf_counter() - started, abs=0.25)
    assert min(seconds[stage] for stage in ("setup", "estimate", "findings", "report")) > 0


def test_problems_made_in_python_run_on_ranks_resume_and_report_with_no_solver(python, tmp_path):
    done = python("-c", ON_RANKS, ranks=2)
    assert done.returncode == 0, done.stderr
    for name in ("function", "tables"):
        result = json.loads((tmp_path / name / "result.json").read_text())
        assert result["failure_probability"] == pytest.approx(stats.norm.sf(5 / 2**0.5), rel=0.15)
        assert result["importance"] == pytest.approx({"r": 0.5, "s": 0.5}, abs=0.05)
        assert result["sensitivities"] and not result["warnings"]
        assert (tmp_path / name / "report.html").exists()


def test_the_example_notebook_runs_and_long_work_shows_progress(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(ROOT / "examples" / "notebook.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(SLOW_CELL))
    messages = []

    class Listening(NotebookClient):
        def process_message(self, message, *rest):
            messages.append(str(message["content"].get("data")))
            return super().process_message(message, *rest)

    Listening(notebook, timeout=300, resources={"metadata": {"path": str(tmp_path)}}).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    (table,) = (data["text/html"] for data in shown if "text/html" in data)
    assert sum("image/png" in data or "image/svg+xml" in data for data in shown) == 4
    assert any(re.search(r"\d s: solving \d+ of 15", message) for message in messages)

    # Given the strength and the diameter, the probability is the tail of the pull.
    z = np.random.default_rng(0).standard_normal((2, 10**6))
    strength = 400 / np.sqrt(1 + 0.07**2) * np.exp(np.sqrt(np.log1p(0.07**2)) * z[0])
    scale = 18 * np.sqrt(6) / np.pi
    capacity = strength * np.pi * (30 + 0.3 * z[1]) ** 2 / 4000
    exact = stats.gumbel_r.sf(capacity, 120 - np.euler_gamma * scale, scale).mean()
    assert float(re.search(r"\d\.\d+e-\d+", table)[0]) == pytest.approx(exact, rel=0.15)
