"""`estimate` in one process: its options, its files and its notes."""

import csv
import json
import statistics

import numpy as np
import pytest
import threadpoolctl

import app
from app.parallel import launcher
from app.runs.result import summarise_runs
from tests.runs.models import PROBLEM, Counted, answer, curved, problem_file


def test_no_file_is_written_without_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = Counted().estimate(seed=1, report=True)
    assert result.status == "converged" and not list(tmp_path.iterdir())
    assert result.versions["numpy"] == np.__version__ and "dolfinx" not in result.versions


def test_a_limit_state_needs_no_mpi_and_no_solver(python):
    code = """
import sys
sys.modules.update(dict.fromkeys(["mpi4py", "dolfinx", "gmsh", "petsc4py", "basix", "ufl"]))
import app
result = app.estimate(app.LimitState(2, lambda u: 2 - u[:, 0]), seed=1, output="run")
print(result.status, result.notes)
"""
    output = python("-c", code).stdout
    assert output.startswith("converged") and "could not" not in output


def test_the_stored_result_is_the_returned_one(tmp_path):
    result = Counted().estimate(seed=1, output=tmp_path)
    assert json.loads((tmp_path / "result.json").read_text()) == result.to_dict()
    assert answer(result) == answer(Counted().estimate(seed=1))


def test_options_beat_the_file(tmp_path):
    problem = problem_file(tmp_path, 'name = "subset"\nsamples = 300\nseed = 4\ntarget_cv = 0.5')
    settings = app.estimate(problem, samples=200).settings
    assert (settings["method"], settings["samples"], settings["seed"]) == ("subset", 200, 4)


@pytest.mark.parametrize(
    ("table", "options", "dropped"),
    [
        ('name = "form"\nstarts = 2', {"method": "mc"}, "starts"),
        ('name = "form"\nstarts = 2', {"preset": "paper"}, "starts"),
        ('preset = "paper"', {"method": "subset"}, "preset"),
    ],
)
def test_another_method_drops_the_settings_of_the_files_own(tmp_path, table, options, dropped):
    result = app.estimate(problem_file(tmp_path, f"seed = 3\n{table}"), target_cv=0.5, **options)
    assert result.seed == 3 and result.settings.items() >= options.items()
    assert any(f"method.{dropped}" in note for note in result.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampels": 10}, "Did you mean 'samples'"),
        ({"method": "subsets"}, "Did you mean 'subset'"),
        ({"target_cv": -1}, "target_cv: must be"),
        ({"ranks_per_solve": 2}, "must divide the number of ranks"),
    ],
)
def test_bad_options_are_refused_and_leave_no_folder(tmp_path, options, message):
    with pytest.raises(app.InputError, match=message):
        Counted().estimate(output=tmp_path / "run", **options)
    assert not list(tmp_path.iterdir())


def test_a_bad_setting_of_the_file_names_the_file(tmp_path):
    with pytest.raises(app.InputError, match=r"problem\.toml: method\.target_cv"):
        app.estimate(problem_file(tmp_path, "target_cv = -1"))


def test_a_path_is_not_a_target():
    with pytest.raises(app.InputError, match="load_problem"):
        app.estimate("plate.toml")


def test_a_model_of_the_wrong_shape_does_not_block_its_folder(tmp_path):
    with pytest.raises(app.InputError, match="value: returned shape"):
        Counted(value=lambda points: points.T).estimate(output=tmp_path)
    assert Counted().estimate(output=tmp_path, seed=1).status == "converged"


def test_a_model_may_write_to_its_argument(tmp_path):
    def destructive(points):
        values = curved(points)
        points[:] = 0
        return values

    first = Counted(value=destructive).estimate(seed=1, output=tmp_path)
    again = Counted(value=destructive)
    assert answer(again.estimate(output=tmp_path, resume=True)) == answer(first)
    assert again.solved == 1


@pytest.mark.parametrize("chosen", [{}, {"OPENBLAS_NUM_THREADS": "1"}])
def test_blas_has_one_thread_inside_an_estimate(monkeypatch, chosen):
    for name in launcher._THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    for name, value in chosen.items():
        monkeypatch.setenv(name, value)
    seen = set()

    def threads():
        return {library["num_threads"] for library in threadpoolctl.threadpool_info()}

    Counted().estimate(method="form")
    with threadpoolctl.threadpool_limits(2):
        Counted(lambda solved: seen.update(threads())).estimate(method="form")
        assert seen == {1} and 2 in threads()


def test_the_inputs_of_failed_solves_are_stored(tmp_path):
    text = PROBLEM.replace('"r - s"', '"r - s + 0 * sqrt(12 - r)"')
    problem = problem_file(tmp_path, text=text)
    options = {"method": "mc", "seed": 1, "target_cv": 0.3, "report": False}
    for _ in range(2):
        result = app.estimate(problem, output=tmp_path / "run", resume=True, **options)
        with (tmp_path / "run" / "failed-solves.csv").open() as file:
            rows = list(csv.DictReader(file))
        assert len(rows) == result.calls.failed > 0
    r, u = np.array([[row["r"], row["standard normal[0]"]] for row in rows], dtype=float).T
    assert r.min() > 12
    np.testing.assert_allclose(r, 10 + u)
    assert any("failed-solves.csv" in note for note in result.notes)


def test_a_report_that_fails_leaves_the_result(tmp_path, monkeypatch):
    monkeypatch.setattr("app.report.report.write_report", lambda *_: 1 / 0)
    result = Counted().estimate(seed=1, output=tmp_path, report=True)
    assert result.status == "converged" and "ZeroDivisionError" in result.notes[-1]
    assert json.loads((tmp_path / "result.json").read_text()) == result.to_dict()
    monkeypatch.undo()
    again = Counted().estimate(output=tmp_path, resume=True, report=True)
    assert again.notes == result.notes[:-1] and (tmp_path / "samples.csv").exists()


def test_repeated_runs_have_consecutive_seeds_and_one_report(tmp_path):
    seen = []
    results = app.estimate_repeatedly(
        Counted().limit_state, 3, seed=5, output=tmp_path, on_result=seen.append
    )
    assert [answer(r) for r in results] == [answer(Counted().estimate(seed=s)) for s in (5, 6, 7)]
    assert seen == results
    assert [path.parent.name for path in tmp_path.glob("*/report.html")] == ["seed-5"]
    document = json.loads((tmp_path / "result.json").read_text())
    assert document == summarise_runs(results)
    values = [run["failure_probability"] for run in document["runs"]]
    assert document["summary"]["mean"] == pytest.approx(sum(values) / 3)
    assert document["summary"]["standard_error"] == pytest.approx(statistics.stdev(values) / 3**0.5)
