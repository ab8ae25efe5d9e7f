"""Stopping a run in one process, and going on with it."""

import os
import resource
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import app
from app.reliability.methods import METHODS
from tests.runs.models import PROBLEM, SPOT_CHECKS, Counted, answer, contents, curved, problem_file

SAMPLES = Path(__file__).parent / "samples"


def signal_after(calls, *numbers):
    def before(solved):
        for number in numbers if solved >= calls else ():
            os.kill(os.getpid(), number)

    return before


@pytest.fixture
def ctrl_c_raises():
    """A test runner in the background starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("options", [*({"method": name} for name in METHODS), {"preset": "paper"}])
@pytest.mark.parametrize("gradient", [{}, {"gradient": None}], ids=["adjoint", "differences"])
def test_every_method_resumes_to_the_same_result(tmp_path, options, gradient):
    options = {**options, "seed": 2, "target_cv": 0.2}
    whole = Counted(**gradient).estimate(**options)
    first = Counted(signal_after(whole.calls.total // 8, signal.SIGUSR1), **gradient)
    assert first.estimate(output=tmp_path, **options).status == "interrupted"
    second = Counted(**gradient)
    assert answer(second.estimate(output=tmp_path, resume=True)) == answer(whole)
    assert 0 < first.solved + second.solved - whole.calls.total <= SPOT_CHECKS


def test_both_passes_after_failed_solves_resume(tmp_path):
    def holed(points):
        return np.where(points[:, 3] > 2, np.nan, curved(points))

    options = {"method": "subset", "seed": 1, "target_cv": 0.3, "output": tmp_path, "resume": True}
    whole = Counted(value=holed).estimate(**options | {"output": tmp_path / "whole"})
    stop = signal_after(0.7 * whole.calls.total, signal.SIGTERM)
    assert Counted(stop, value=holed).estimate(**options).status == "interrupted"
    second = Counted(value=holed)
    assert answer(second.estimate(**options)) == answer(whole)
    assert whole.bounds and second.solved <= 0.3 * whole.calls.total + 2


@pytest.mark.parametrize("method", ["icered", "subset", "mc", "line"])
@pytest.mark.parametrize("loose", [{"target_cv": 0.3}, {"max_calls": 60}], ids=["cv", "cap"])
def test_a_finished_run_is_tightened_without_repeating_a_solve(tmp_path, method, loose):
    tight = {"method": method, "seed": 1, "target_cv": 0.1, "max_calls": 200_000}
    model = Counted()
    model.estimate(output=tmp_path, **tight | loose)
    result = model.estimate(output=tmp_path, resume=True, **tight)
    assert answer(result) == answer(Counted().estimate(**tight))
    assert 0 <= model.solved - result.calls.total <= SPOT_CHECKS
    assert answer(model.estimate(output=tmp_path, resume=True)) == answer(result)


@pytest.mark.parametrize("version", [1, 2])
def test_the_sample_of_each_format_is_given_and_extended(tmp_path, version):
    run, model = shutil.copytree(SAMPLES / f"run-format-{version}", tmp_path / "run"), Counted()
    result = model.estimate(output=run, resume=True)
    assert (result.method, result.seed, result.calls.total) == ("mc", 7, 50) and model.solved <= 1
    assert model.estimate(output=run, resume=True, max_calls=80).calls.total == 80
    assert 30 < model.solved <= 30 + 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 2}, "seed was 1, and is now 2"),
        ({"method": "mc"}, "method was 'subset', and is now 'mc'"),
        ({"samples": 300}, "samples was 200, and is now 300"),
        ({"resume": False}, "--resume"),
    ],
)
def test_a_changed_run_is_refused_and_the_folder_stays(tmp_path, options, message):
    Counted().estimate(output=tmp_path, method="subset", samples=200, seed=1, target_cv=0.5)
    before = contents(tmp_path)
    with pytest.raises(app.InputError, match=message):
        Counted().estimate(output=tmp_path, **{"resume": True, **options})
    assert contents(tmp_path) == before


def test_another_kind_of_run_is_refused(tmp_path):
    options = {"output": tmp_path / "run", "resume": True, "method": "form"}
    Counted().estimate(**options)
    with pytest.raises(app.InputError, match="dimension was 4, and is now 5"):
        Counted(dimension=5).estimate(**options)
    with pytest.raises(app.InputError, match="made for a LimitState"):
        app.estimate(problem_file(tmp_path), **options)
    with pytest.raises(app.InputError, match="without --repeat"):
        app.estimate_repeatedly(Counted().limit_state, 2, **options)


def test_edits_to_the_problem_file_are_told_apart(tmp_path):
    def resume(method, text=PROBLEM, **options):
        problem = problem_file(tmp_path, f'name = "subset"\n{method}', text)
        return app.estimate(problem, output=tmp_path / "run", resume=True, report=False, **options)

    first = resume("samples = 100\ntarget_cv = 0.5", samples=200)
    assert answer(resume("samples = 100\ntarget_cv = 0.5", f'title = "New"\n{PROBLEM}')) == (
        answer(first)
    )
    assert resume("samples = 100\ntarget_cv = 0.2").settings == first.settings | {"target_cv": 0.2}
    with pytest.raises(app.InputError, match="samples was 200, and is now 400"):
        resume("samples = 400")
    with pytest.raises(app.InputError, match=r"variables\.r\.mean was 10(\.0)?, and is now 11"):
        resume("", PROBLEM.replace("mean = 10", "mean = 11"))


def test_repeated_runs_resume_and_can_be_added_to(tmp_path):
    options = {
        "output": tmp_path,
        "report": False,
        "resume": True,
        "method": "mc",
        "max_calls": 500,
    }
    first = Counted(signal_after(10, signal.SIGUSR1))
    stopped = app.estimate_repeatedly(first.limit_state, 3, **options)
    assert stopped[-1].status == "interrupted"
    second = Counted()
    results = app.estimate_repeatedly(second.limit_state, 4, **options)
    assert [result.seed - stopped[0].seed for result in results] == [0, 1, 2, 3]
    assert first.solved + second.solved == 4 * 500 + 1


def test_a_full_disk_leaves_the_run_resumable(tmp_path):
    options = {"method": "subset", "seed": 1, "target_cv": 0.2}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        with pytest.raises(app.RunError, match=r"cannot be written.*--resume"):
            Counted().estimate(output=tmp_path, **options)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    model = Counted()
    result = model.estimate(output=tmp_path, resume=True)
    assert answer(result) == answer(Counted().estimate(**options))
    assert model.solved < result.calls.total - 500


def test_ctrl_c_stores_the_work_and_then_stops_the_callers_loop(tmp_path, ctrl_c_raises):
    handlers = [signal.getsignal(number) for number in range(1, 16)]
    with pytest.raises(KeyboardInterrupt):
        Counted(signal_after(10, signal.SIGINT)).estimate(output=tmp_path, method="mc")
    assert '"interrupted"' in (tmp_path / "result.json").read_text()
    assert [signal.getsignal(number) for number in range(1, 16)] == handlers


def test_a_signal_that_no_status_tells_of_is_passed_on(python):
    code = """
import os, signal, app
def g(points):
    os.kill(os.getpid(), signal.SIGTERM)
    return points[:, 0]
app.estimate(app.LimitState(1, g), method="mc", max_calls=1, output="run", report=False)
"""
    assert python("-c", code).returncode == -signal.SIGTERM


def test_a_second_ctrl_c_gives_up_the_solve_under_way(tmp_path, ctrl_c_raises):
    model = Counted(signal_after(0, signal.SIGINT, signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        model.estimate(output=tmp_path)
    assert model.solved == 0


@pytest.mark.parametrize("broken", [lambda points: points[:, 0] * np.nan, lambda points: 1 / 0])
def test_a_solve_that_the_signal_broke_is_made_again(tmp_path, broken):
    stop = signal_after(0, signal.SIGTERM, signal.SIGTERM)
    assert Counted(stop, value=broken).estimate(output=tmp_path, seed=1).status == "interrupted"
    assert Counted().estimate(output=tmp_path, resume=True).calls.failed == 0


def test_a_signal_in_the_report_leaves_the_estimate(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        send = signal_after(0, signal.SIGUSR1)
        patch.setattr("app.report.report.write_report", lambda *_: send(0))
        stopped = Counted().estimate(output=tmp_path, seed=1, report=True)
    model = Counted()
    result = model.estimate(output=tmp_path, resume=True, report=True)
    assert (stopped.status, result.status, model.solved) == ("interrupted", "converged", 1)
    assert stopped.failure_probability == result.failure_probability
    assert (tmp_path / "report.html").exists()
