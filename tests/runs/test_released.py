"""Runs that the first release stored: the finished give their result, and the others go on."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import app
from app.runs.replay import load_journal
from app.support.bundled import bundled_problems
from tests.runs.models import Counted, contents, curved

SAMPLES = Path(__file__).parent / "samples" / "released"
_LOG_VARIANCE = np.log1p(0.2**2)
_RESISTANCE = stats.lognorm(np.sqrt(np.log1p(0.1**2)), scale=10 / np.sqrt(1.01))
_POINTS = np.random.default_rng(0).standard_normal((2, 100_000))
EXACT = {
    "formula": integrate.quad(lambda s: _RESISTANCE.cdf(s) * stats.norm.pdf(s, 6), 0, 16)[0],
    "function": stats.norm.sf(3 + 0.1 * _POINTS[0] ** 2 + 0.05 * np.sin(_POINTS[1])).mean(),
    "bar": stats.norm.sf(np.log(2) / np.sqrt(2 * _LOG_VARIANCE)),
    "plate": 3.575e-6,
}
EXACT["patch"] = EXACT["bar"]
SAME_DRAWS_AND_VALUES = ("formula-subset", "formula-paper", "function-ice")


def copy_of(sample, tmp_path):
    return shutil.copytree(SAMPLES / sample, tmp_path / "run")


def target_of(name):
    kind = name.partition("-")[0]
    if kind == "function":
        return Counted().limit_state
    return app.load_problem((bundled_problems() if kind == "plate" else SAMPLES) / f"{kind}.toml")


def resume(name, run, **options):
    return app.estimate(target_of(name), output=run, resume=True, **{"report": False} | options)


def runs_in(folder, *left_out):
    return sorted({path.name for path in (SAMPLES / folder).iterdir()} - {*left_out})


def stored_solves(run):
    return sum(job.unused for job in load_journal(run / "journal").values())


def holds(new, old):
    """Whether a document has all that an old one has."""
    if isinstance(old, dict):
        return all(holds(new[key], value) for key, value in old.items())
    return new == old


@pytest.mark.parametrize("name", runs_in("finished", "repeats", "converge"))
def test_a_finished_result_opens_whole_and_gives_its_report(tmp_path, name):
    from app.cli.main import dispatch

    run = copy_of(f"finished/{name}", tmp_path)
    stored = json.loads((run / "result.json").read_text())
    assert holds(app.Result.from_dict(stored).to_dict(), stored)
    (run / "report.html").unlink(missing_ok=True)
    assert dispatch(["report", str(run)]) == 0 and (run / "report.html").exists()


@pytest.mark.parametrize("name", runs_in("unfinished", "repeats"))
def test_an_unfinished_run_goes_on_to_the_right_answer_and_deletes_nothing(tmp_path, name):
    run = copy_of(f"unfinished/{name}", tmp_path)
    journal, stored = contents(run / "journal"), stored_solves(run)
    result = resume(name, run)
    assert (result.status, result.seed) == ("converged", 1)
    exact = EXACT[name.partition("-")[0]]
    assert result.failure_probability == pytest.approx(exact, rel=max(3 * (result.cv or 0), 0.01))
    assert contents(run / "journal").items() >= journal.items()
    unused = re.findall(
        rf"(\d+) of the {stored} stored solves could not be used", str(result.notes)
    )
    if name in SAME_DRAWS_AND_VALUES:
        assert not unused and stored_solves(run) == result.calls.total
    elif name == "patch-ice":  # The first release left out the part of the source in a cut cell.
        assert unused == [str(stored)] and "other values" in str(result.notes)
    assert result.failure_probability == resume(name, run).failure_probability


@pytest.mark.parametrize("name", runs_in("finished", "repeats", "converge"))
def test_a_finished_run_is_resumed_with_no_model_and_no_change(tmp_path, monkeypatch, name):
    run, model = copy_of(f"finished/{name}", tmp_path), Counted()
    before = contents(run)
    monkeypatch.setattr(app.Problem, "build", pytest.fail)
    target = model.limit_state if name == "function" else target_of(name)
    result = app.estimate(target, output=run, resume=True, report=False)
    stored = json.loads(before[run / "result.json"])
    assert holds(replace(result, notes=stored["notes"]).to_dict(), stored) and not model.solved
    assert ("not held against the model" in str(result.notes)) == (name == "function")
    assert contents(run).items() >= before.items() and stored_solves(run) == result.calls.total


@pytest.mark.parametrize(
    ("name", "samples"), [("formula", True), ("formula-paper", True), ("function", False)]
)
def test_a_finished_run_gets_its_missing_report(tmp_path, name, samples):
    """The samples are those stored, or else drawn again if the method still draws them."""
    run = copy_of(f"finished/{name}", tmp_path)
    before = contents(run)
    resume(name, run, report=True)
    assert (run / "report.html").exists() and (run / "samples.csv").exists() == samples
    assert contents(run).items() >= before.items() and len(contents(run / "journal")) == 1


def test_a_finished_run_of_a_model_since_corrected_is_tightened_to_the_right_answer(tmp_path):
    result = resume("patch", copy_of("finished/patch-ice", tmp_path), target_cv=0.1)
    assert result.failure_probability == pytest.approx(EXACT["patch"], rel=3 * result.cv)


@pytest.mark.parametrize("state", ["finished", "unfinished"])
def test_repeated_runs_are_resumed(tmp_path, state):
    run = copy_of(f"{state}/repeats", tmp_path)
    before = json.loads((run / "result.json").read_text())
    results = app.estimate_repeatedly(
        target_of("formula"), 2, output=run, resume=True, report=False
    )
    assert holds(results[0].to_dict(), before["runs"][0])
    assert results[1].failure_probability == pytest.approx(EXACT["formula"], rel=0.15)
    assert (json.loads((run / "result.json").read_text()) == before) == (state == "finished")


@pytest.mark.parametrize("state", ["finished", "unfinished"])
def test_a_change_by_the_user_is_still_refused(tmp_path, state):
    edited = target_of("formula").with_overrides({"constants.load": 1.1})
    with pytest.raises(app.InputError, match=r"constants\.load was 1"):
        app.estimate(edited, output=copy_of(f"{state}/formula", tmp_path), resume=True)


def test_an_unfinished_run_of_a_function_since_edited_is_refused(tmp_path):
    model = Counted(value=lambda points: curved(points) + 0.1)
    with pytest.raises(app.InputError, match="has changed"):
        model.estimate(output=copy_of("unfinished/function", tmp_path), resume=True)


def test_a_finished_run_whose_model_cannot_be_built_still_gets_its_page(tmp_path, monkeypatch):
    def refuse(*_):
        raise app.InputError("is no longer accepted.")

    monkeypatch.setattr(app.Problem, "build", refuse)
    run = copy_of("finished/patch-ice", tmp_path)
    assert resume("patch", run, report=True).status == "converged"
    assert (run / "report.html").exists()
