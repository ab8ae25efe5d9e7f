"""The command line, run as a user runs it."""

import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest
from scipy.special import ndtr

from app.support.bundled import bundled_problems
from tests.conftest import ROOT

PROBLEM = """
title = "[bold]R[/bold] - S \\u001b[2J :smile:"
[constants]
k = 1
[variables]
r = { distribution = "normal", mean = 7, std = 1 }
s = { distribution = "normal", mean = 2, std = 1 }
[failure]
g = "r - k*s"
"""
EXACT = ndtr(-5 / 2**0.5)
COMMANDS = ["run", "solve", "check", "converge", "report", "reproduce", "init"]


@pytest.fixture(autouse=True)
def problem(tmp_path):
    (tmp_path / "rs.toml").write_text(PROBLEM)


def test_the_main_job(python, tmp_path):
    done = python("-m", "app.plate", "--seed", 1, ranks=8)
    assert done.returncode == 0, done.stderr
    (stored,) = tmp_path.glob("results/plate-*/result.json")
    result = json.loads(stored.read_text())
    assert result["failure_probability"] == pytest.approx(3.575e-6, rel=4 * result["cv"])
    assert (result["dimension"], result["warnings"]) == (869, [])
    assert (result["settings"]["preset"], result["settings"]["samples"]) == ("paper", 250)
    assert stored.with_name("report.html").exists()
    text = " ".join(done.stdout.split())
    assert text.count(f"Failure probability {result['failure_probability']:.3e}") == 1
    for words in ["smoothing", "95% interval", "0.160941", "plate_edge.toml", "app converge"]:
        assert words in text
    assert "the paper's mean 3.60e-06 4.6% 2,416 1,612 4" in text and "--method icered" in text
    assert text.count("; smoothing") == len(result["levels"]) >= 4
    assert "\x1b" not in done.stdout + done.stderr


def test_json_is_one_document_and_the_stored_result(icered, tmp_path):
    done = icered("run", "rs.toml", "--json", "--no-report", "--output", "out", ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.json == json.loads((tmp_path / "out/result.json").read_text())
    assert "values" in done.stderr
    assert not (tmp_path / "out/report.html").exists()
    again = icered("run", "rs.toml", "--json", "--no-report", "--seed", done.json["seed"]).json
    assert again["failure_probability"] == pytest.approx(done.json["failure_probability"], rel=1e-9)

    assert icered("report", "out").returncode == 0
    assert (tmp_path / "out/report.html").exists()


def test_repeats_take_consecutive_seeds(icered):
    arguments = "run", "rs.toml", "--repeat", 3, "--seed", 5, "--method", "is", "--no-report"
    document = icered(*arguments, "--json").json
    assert [run["seed"] for run in document["runs"]] == [5, 6, 7]
    assert document["summary"]["mean"] == pytest.approx(EXACT, rel=4 * 0.05 / 3**0.5)
    assert f"{document['summary']['mean']:.3e}" in icered(*arguments).stdout


def test_a_missed_target_is_status_3_with_a_warning(icered):
    done = icered("run", "rs.toml", "--method", "mc", "--max-calls", 500, "--no-report")
    assert done.returncode == 3
    assert "Warning (" in done.stdout


def test_numbers_may_be_written_as_engineers_do(icered):
    options = "--max-calls", "1e4", "--target-cv", "7.5%", "--seed", 2**63 - 1, "--samples", "1_000"
    settings = icered("run", "rs.toml", *options, "--no-report", "--json").json["settings"]
    names = "max_calls", "target_cv", "seed", "samples"
    assert [settings[name] for name in names] == [10_000, 0.075, 2**63 - 1, 1000]


def test_a_target_cv_of_5_is_asked_about(icered):
    assert "0.05" in icered("run", "rs.toml", "--target-cv", 5, "--no-report").stdout


def test_a_title_stays_text(icered):
    assert icered("solve", "rs.toml").stdout.startswith("[bold]R[/bold] - S \\x1b[2J :smile:\n")


def test_solve_takes_overrides(icered):
    assert icered("solve", "rs.toml", "--set", "constants.k=2", "--json").json["g"] == 3


def test_check_lists_groups_and_inputs_and_tests_the_gradient(icered):
    plate = bundled_problems() / "plate.toml"
    done = icered("check", plate, "--json", ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.json["responses"]["stress"] == pytest.approx(152.85, rel=1e-3)
    assert done.json["gradient_error"] < 1e-6
    assert {"left", "right"} <= {group["name"] for group in done.json["groups"]}
    assert [(row["name"], row["size"]) for row in done.json["inputs"]] == [("q", 1), ("E", 868)]
    assert "The check passed." in icered("check", plate).stdout


def test_check_fails_where_g_has_no_value(icered):
    done = icered("check", "rs.toml", "--set", 'failure.g="sqrt(s - r)"', "--json")
    assert done.returncode == 3
    assert (done.json["g"], done.json["gradient_error"]) == (None, None)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run missing.toml", "missing.toml"),
        ("run rs.toml --methd mc", "--method"),
        ("run rs.toml --method subst", "--method: 'subst' is not a method. Did you mean 'subset'"),
        ("run rs.toml --target-cv 0", "--target-cv"),
        ("run rs.toml --max-calls 1.5", "'--max-calls': must be a whole number"),
        ("run rs.toml --mesh-tolerance 5%", "--mesh-tolerance: has no use here"),
        ("run rs.toml --set variables.r.std=-1", "Error: --set variables.r.std"),
        ("run rs.toml --resume", "--output"),
        ("check rs.toml --set variables.r.stdd=1", "--set variables.r.stdd"),
        ("report nowhere", "nowhere"),
        ("init plat", "Did you mean 'plate'"),
    ],
)
def test_bad_input_is_one_message_and_status_2(icered, tmp_path, arguments, words):
    done = icered(*arguments.split(), ranks=2)
    assert done.returncode == 2
    assert done.stderr.count("Error:") == 1
    assert words in done.stderr
    assert "Traceback" not in done.stderr
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["rs.toml"]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_an_example(command, capsys):
    from app.cli.main import dispatch

    assert dispatch([command, "-h"]) == 0
    assert f"icered {command} " in capsys.readouterr().out.partition("Examples:")[2]


@pytest.mark.parametrize("example", sorted(bundled_problems().glob("*.toml")), ids=lambda p: p.stem)
def test_a_copied_example_is_the_same_problem(example, tmp_path):
    import app
    from app.cli.main import dispatch

    assert dispatch(["init", example.stem, "--output", str(tmp_path / "new")]) == 0
    copy = app.load_problem(tmp_path / "new" / example.name)
    assert copy.fingerprint() == app.load_problem(example).fingerprint()
    assert all(file.resolve().parent == tmp_path / "new" for file in copy.files())


def test_init_never_overwrites(icered, tmp_path):
    (tmp_path / "plate.geo").write_text("mine")
    assert icered("init", "plate").returncode == 2
    assert (tmp_path / "plate.geo").read_text() == "mine"
    assert not (tmp_path / "plate.toml").exists()


@pytest.mark.parametrize("ranks", [None, 2])
def test_progress_is_live_on_a_terminal(tmp_path, ranks):
    launcher = [Path(sys.executable).parent / "mpirun", "-n", str(ranks)] if ranks else []
    reader, terminal = pty.openpty()
    process = subprocess.Popen(
        [*launcher, sys.executable, "-m", "app", "run", "rs.toml", "--no-report"],
        cwd=tmp_path,
        env={**os.environ, "TERM": "xterm", "PYTHONPATH": str(ROOT)},
        stdin=subprocess.DEVNULL,
        stdout=terminal,
        stderr=terminal,
    )
    os.close(terminal)
    screen = b""
    with os.fdopen(reader, "rb", buffering=0) as file, pytest.raises(OSError):
        while True:  # Until the last writer closes the terminal.
            screen += file.read(4096)
    assert process.wait(60) == 0
    assert b"\x1b[2K" in screen  # The live line is erased.
    assert b"\x1b[2J" not in screen
    assert b" s] " not in screen
