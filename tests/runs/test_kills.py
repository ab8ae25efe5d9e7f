"""Runs under a real mpirun that are signalled or killed, and resumed on other rank counts."""

import json
import random
import signal

import pytest

from tests.runs.launches import launched, stored, wait_until
from tests.runs.models import SPOT_CHECKS, Counted, answer

OPTIONS = {
    "icered": {"method": "icered", "seed": 3, "target_cv": 0.005},
    "subset": {"method": "subset", "seed": 3, "samples": 200, "target_cv": 0.25},
    "mc": {"method": "mc", "seed": 3, "samples": 2000, "max_calls": 2000},
}


def started(folder, ranks, options, seconds_a_solve):
    arguments = json.dumps({**options, "seconds_a_solve": seconds_a_solve})
    return launched("-m", "tests.runs.slow_run", folder, arguments, ranks=ranks)


def solves(folder):
    """A name for each solve that ended."""
    return [line for log in folder.glob("solves-*") for line in log.read_text().split("\n")[:-1]]


def wait_for_solves(folder, count, process):
    wait_until(lambda: len(solves(folder)) >= count, process)


def finish(folder, ranks, options):
    """Run to the end, and return the result that each rank got."""
    for stale in folder.glob("result-*"):
        stale.unlink()
    with started(folder, ranks, options, 0) as process:
        assert process.wait(120) == 0
    return [json.loads(path.read_text()) for path in folder.glob("result-*")]


@pytest.mark.parametrize(
    ("method", "kills"),
    [
        *[("icered", 2), ("subset", 2), ("mc", 1)],
        *[pytest.param(method, 20, marks=pytest.mark.slow) for method in ("icered", "subset")],
    ],
)
def test_a_kill_loses_only_the_chunks_under_way(tmp_path, method, kills):
    options, chance = OPTIONS[method], random.Random(kills)
    whole = Counted().estimate(**options)
    total, seconds_a_solve = whole.calls.total, 0.001 * max(2, kills)
    for moment in sorted(chance.sample(range(1, int(0.85 * total)), kills)):
        ranks, before = chance.choice([1, 2, 3]), solves(tmp_path)
        with started(tmp_path, ranks, options, seconds_a_solve) as process:
            new = max(1, moment - len(set(before)))
            wait_for_solves(tmp_path, len(before) + new, process)
        lost = len(set(solves(tmp_path))) - stored(tmp_path / "run")
        print(f"{lost * seconds_a_solve:.2f} s of solves are not stored after a kill of {ranks}")
        assert lost * seconds_a_solve <= 3 * 0.25
    assert [answer(result) for result in finish(tmp_path, 4, options)] == [answer(whole)] * 4
    assert stored(tmp_path / "run") == total
    assert len(solves(tmp_path)) - total <= kills * (3 * 0.25 / seconds_a_solve + SPOT_CHECKS)


@pytest.mark.parametrize(
    ("number", "receivers"),
    [(signal.SIGTERM, "launcher"), (signal.SIGUSR1, "all"), (signal.SIGINT, "last")],
)
def test_a_signal_to_anyone_stops_all_and_loses_nothing(tmp_path, number, receivers):
    options = OPTIONS["subset"]
    with started(tmp_path, 3, options, 0.05) as process:
        wait_for_solves(tmp_path, 10, process)
        ranks = [child for child in process.children(recursive=True) if "python" in child.name()]
        targets = {"launcher": [process], "all": ranks, "last": ranks[-1:]}[receivers]
        for target in targets * (1 if number == signal.SIGINT else 3):
            target.send_signal(number)
        assert process.wait(60) == 75
    assert json.loads((tmp_path / "run" / "result.json").read_text())["status"] == "interrupted"
    whole = Counted().estimate(**options)
    assert answer(finish(tmp_path, 1, options)[0]) == answer(whole)
    assert len(solves(tmp_path)) == whole.calls.total + 1  # The spot check.


def test_all_ranks_get_one_fresh_seed_and_hear_of_idle_ranks(tmp_path):
    results = finish(tmp_path, 3, {"method": "form"})
    assert results == [results[0]] * 3
    assert any("more ranks than samples" in note for note in results[0]["notes"])


def test_two_runs_cannot_write_to_one_folder(tmp_path):
    with started(tmp_path, 1, OPTIONS["subset"], 0.05) as process:
        wait_for_solves(tmp_path, 1, process)
        with pytest.raises(ValueError, match="in use by a run"):
            Counted().estimate(output=tmp_path / "run", resume=True)
