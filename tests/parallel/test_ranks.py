"""Ranks under a real mpirun. One launch plays many scenarios, so each also tests the recovery."""

from pathlib import Path

import pytest

from app.parallel.ranks import Ranks

SCENARIOS = Path(__file__).with_name("scenarios.py")
SAME_ON_ALL = {
    "error_in_build": "InputError: key: is wrong.",
    "error_on_root": "ZeroDivisionError: on root",
    "error_on_another_rank": "KeyError: 5",
    "exit_in_a_solve": "SystemExit: 9",
    "error_in_drive": "ZeroDivisionError: division by zero",
    "unpicklable_value": "TypeError: cannot pickle '_thread.lock' object",
    "ctrl_c_on_an_idle_rank": "KeyboardInterrupt: ",
    "signal_is_forgotten": None,
    "groups": [1, 5],
    "first_group": 21,
    "extras_of_any_width": [True, True],
    "widths_differ": "SettingError: value: returned rows of shape (1,) for some points and (2,) "
    "for others. All must have one shape.",
    "group_fails_together": "InputError: failed before the collective call",
    "follower_fails_late": "InputError: failed after the collective call",
    "order_is_kept": [True, [0, 1, 2, 3]],
    "large_batch": True,
    "jobs": [[item**2, 1] for item in range(9)],
}


@pytest.mark.parametrize("nodes", [1, 2])
def test_every_rank_gets_the_same_value_or_error(python, nodes):
    names = ["unpicklable_error", "wrong_shape", *SAME_ON_ALL]
    # MPICH then treats one machine as several, with a network between them.
    seen = python(SCENARIOS, *names, ranks=4, env={"MPIR_CVAR_NUM_CLIQUES": str(nodes)}).json
    assert all("holds a lock" in text for text in seen.pop("unpicklable_error"))
    assert all("returned shape (1000,)" in text for text in seen.pop("wrong_shape"))
    assert seen == {name: [value] * 4 for name, value in SAME_ON_ALL.items()}


def test_free_ranks_take_the_work_and_waiting_ones_sleep(python):
    seen = python(SCENARIOS, "root_holds_the_gil", "waiting_cpu_share", ranks=2).json
    assert seen["root_holds_the_gil"] == [1, 1]
    assert max(seen["waiting_cpu_share"]) < 0.25


def test_a_rank_that_leaves_its_group_stuck_ends_the_program(python):
    done = python(SCENARIOS, "follower_fails_alone", ranks=2, timeout=120)
    assert done.returncode == 2
    assert done.stderr.count("failed before the collective call") == 1


def test_an_error_that_no_one_catches_is_printed_once(python):
    code = "from tests.parallel.scenarios import *; error_on_root()"
    done = python("-c", code, ranks=3)
    assert done.returncode == 1
    assert done.stderr.count("ZeroDivisionError: on root") == 1


def test_one_process_has_the_same_interface():
    alone = Ranks()
    assert (alone.rank, alone.size, alone.is_root) == (0, 1, True)
    assert alone.map(abs, [-1, 2]) == [1, 2]
    assert alone.on_root(list) == []
