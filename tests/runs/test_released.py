"""Runs that the first release stored: the finished give their result, and the others go on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import app
from app.support.bundled import bundled_problems
from tests.runs.models import Counted, contents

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


def copy_of(sample, tmp_path):
    return shutil.copytree(SAMPLES / sample, tmp_path / "run")


def target_of(name):
    kind = name.partition("-")[0]
    if kind == "function":
        return Counted().limit_state
    return app.load_problem((bundled_problems() if kind == "plate" else SAMPLES) / f"{kind}.toml")


def runs_in(folder, *left_out):
    return sorted({path.name for path in (SAMPLES / folder).iterdir()} - {*left_out})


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


@pytest.mark.parametrize("name", runs_in("unfinished", "repeats", "patch-ice"))
def test_an_unfinished_run_goes_on_to_the_right_answer_and_deletes_nothing(tmp_path, name):
    run = copy_of(f"unfinished/{name}", tmp_path)
    journal = contents(run / "journal")
    result = app.estimate(target_of(name), output=run, resume=True, report=False)
    assert (result.status, result.seed) == ("converged", 1)
    exact = EXACT[name.partition("-")[0]]
    assert result.failure_probability == pytest.approx(exact, rel=max(3 * (result.cv or 0), 0.01))
    assert contents(run / "journal").items() >= journal.items()
