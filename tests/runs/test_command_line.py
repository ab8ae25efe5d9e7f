"""Stopping and resuming as a user does it: the command line on a small mesh, under mpirun."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest
from scipy.stats import norm

from app.reliability.methods import METHODS
from tests.conftest import ROOT
from tests.runs.launches import MPIRUN, launched, stored, tear, wait_until
from tests.runs.models import PROBLEM, contents

# -(k u')' = q on (0, 1), with u(0) = 0 and no flux at 1, so that u(1) = q / (2 k).
INPUTS = """
[variables]
k = { distribution = "lognormal", mean = 1, std = 0.2 }
q = { distribution = "normal", mean = 1, std = 0.2 }

[mesh]
file = "bar.geo"
parameters = { cells = 4 }

[failure]
g = "0.85 - end"
"""
BUILT_IN = """
[model]
physics = "heat"

[[materials]]
conductivity = "k"

[[supports]]
on = "left"
temperature = 0

[[loads]]
source = "q"

[responses]
end = { quantity = "temperature", at = [1] }
"""
OWN_MODEL = """
import ufl
from dolfinx import fem
from factors import SOURCE

def build(model):
    u, v = model.unknown()
    k, q = model.inputs["k"], model.inputs["q"] * fem.Constant(model.mesh, SOURCE)
    return {
        "unknown": u,
        "residual": (k * ufl.dot(ufl.grad(u), ufl.grad(v)) - q * v) * model.dx(),
        "supports": [model.fix(u, 0, "left")],
        "responses": {"end": model.at(u, [1])},
    }
"""
STORED = ("--seed", 1, "--no-report", "--no-mesh-check", "--json", "--output", "run", "--resume")


@pytest.fixture
def bar(tmp_path):
    shutil.copy(ROOT / "meshes" / "interval.geo", tmp_path / "bar.geo")
    (tmp_path / "bar.toml").write_text(INPUTS + BUILT_IN)
    return tmp_path / "bar.toml"


def assert_same(result, reference):
    assert (result["status"], result["calls"]) == (reference["status"], reference["calls"])
    assert result["failure_probability"] == pytest.approx(reference["failure_probability"], 1e-6)


def total(result):
    return result["calls"]["limit_state"] + result["calls"]["gradient"]


@pytest.mark.parametrize(
    "method",
    [pytest.param(name, marks=() if name == "icered" else pytest.mark.slow) for name in METHODS],
)
def test_a_torn_run_is_resumed_and_tightened_on_other_rank_counts(icered, bar, method):
    run, command = bar.with_name("run"), ("run", bar, "--method", method, *STORED)
    if method == "icered":  # Else it finds that the bar needs only one solve.
        command += ("--set", "method.lines=false")
    whole = icered(*command, "--target-cv", 0.2, ranks=3).json
    tear(run)
    assert stored(run) < total(whole)
    assert_same(icered(*command, ranks=2).json, whole)
    tightened = icered(*command, "--target-cv", 0.1).json
    assert stored(run) == total(tightened)
    assert_same(tightened, icered(*command, "--target-cv", 0.1, "--output", "fresh").json)


def test_repeats_resume_after_a_signal(icered, tmp_path):
    options = ["--method", "mc", "--max-calls", 20_000, "--repeat", 3, *STORED]
    command = ("run", ROOT / "problems" / "linear.toml", *options, "--output", tmp_path / "run")
    with launched("-m", "app", *command, ranks=2) as process:
        wait_until(lambda: stored(tmp_path / "run" / "seed-2"), process)
        process.send_signal(signal.SIGUSR1)
        assert process.wait(60) == 75
    runs = icered(*command, ranks=3).json["runs"]
    for resumed, whole in zip(runs, icered(*command, "--output", "b").json["runs"], strict=True):
        assert_same(resumed, whole)
        assert stored(tmp_path / "run" / f"seed-{whole['seed']}") == total(whole)


def meshing(process):
    with suppress(psutil.Error):
        return any("gmsh_worker" in str(c.cmdline()) for c in process.children(recursive=True))
    return False


@pytest.mark.parametrize("ranks", [None, 2])
def test_ctrl_c_that_also_ends_gmsh_is_a_stop_and_not_bad_input(bar, ranks):
    with bar.with_name("bar.geo").open("a") as script:
        script.write(f"// Not in the cache: {os.urandom(8).hex()}\nFor i In {{1:100000}}\nEndFor\n")
    options = ("--method", "mc", "--target-cv", 0.001, "--output", bar.with_name("run"))
    with launched("-m", "app", "run", bar, *options, ranks=ranks) as process:
        wait_until(lambda: meshing(process), process)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(120) == 75


def test_a_mesh_that_one_rank_cannot_read_ends_all_with_one_message(python, bar):
    bar.with_name("broken.msh").write_text("not a mesh")
    command = ("-m", "app", "run", bar, "--no-report")
    other = (":", "-n", 1, sys.executable, *command, "--set", 'mesh={file="broken.msh"}')
    done = python(*command, *other, ranks=2, timeout=120)
    assert done.returncode == 2
    assert done.stderr.count("Error:") == 1 and "broken.msh" in done.stderr


def test_ranks_with_different_meshes_are_refused(python, bar):
    command = ("-m", "app", "run", bar, "--no-report")
    other = (":", "-n", 1, sys.executable, *command, "--set", "mesh.parameters.cells=5")
    done = python(*command, *other, ranks=1, timeout=120)
    assert done.returncode == 1 and done.stderr.count("has another mesh") == 1


def test_the_warnings_of_converge_reach_the_runs_report(icered, bar):
    stored = ("--set", "mesh.order=1", "--set", "responses.end.at=[0.5]", "--output", "run")
    coarse = (*stored, "--set", "mesh.parameters.cells=1", "--set", 'failure.g="0.55 - end"')
    assert not icered("run", bar, *coarse, "--no-mesh-check", "--json").json["warnings"]
    page = bar.with_name("run") / "report.html"
    before = page.read_text()
    doubts = icered("converge", bar, *coarse, "--resume", "--json").json["warnings"]
    assert doubts and all(d["code"] in page.read_text() and d["code"] not in before for d in doubts)


def test_a_changed_problem_is_refused_by_name_and_the_run_stays(icered, bar, tmp_path):
    def refusal(*options):
        done = icered("run", bar, *options)
        assert done.returncode == 2 and contents(tmp_path / "run") == before
        return done.stderr

    bar.write_text(INPUTS + '[model]\npython = "model.py:build"\n')
    (tmp_path / "model.py").write_text(OWN_MODEL)
    (tmp_path / "factors.py").write_text("SOURCE = 1.0")
    first = icered("run", bar, "--method", "form", *STORED).json
    assert_same(icered("run", bar, *STORED).json, first)
    before = contents(tmp_path / "run")

    assert "already holds a run" in refusal("--output", "run")
    (tmp_path / "factors.py").write_text("SOURCE = 1.01")
    assert "something that the model depends on has changed" in refusal(*STORED)
    for name, comment in (("model.py", "#"), ("bar.geo", "//")):
        with (tmp_path / name).open("a") as file:
            file.write(f"{comment} edited\n")
    message = refusal(*STORED, "--set", "mesh.parameters.cells=8")
    assert "the contents of model.python have changed" in message
    assert "the contents of mesh.file have changed" in message
    assert "mesh.parameters.cells was 4" in message


def test_failed_solves_are_stored_and_bound_the_probability(icered, bar):
    normal = 'variables.k={distribution="normal", mean=1, std=0.5}'
    changes = ("--set", normal, "--set", "loads[0].source=1", "--set", 'failure.g="2 - end"')
    done = icered("run", bar, "--method", "mc", "--target-cv", 0.1, *changes, *STORED, ranks=2)
    result = done.json
    unsolvable, failing = norm.cdf([0, 0.25], 1, 0.5)
    exact = {"failed_as_safe": failing - unsolvable, "failed_as_failure": failing}
    assert result["bounds"] == pytest.approx(exact, rel=0.35)
    assert "failed-solves" in done.stderr
    with (bar.parent / "run" / "failed-solves.csv").open() as file:
        conductivities = [float(row["k"]) for row in csv.DictReader(file)]
    assert len(conductivities) == result["calls"]["failed"] and max(conductivities) <= 0


@pytest.mark.parametrize("size", ["4k", "64k"])
def test_a_full_disk_is_one_message_and_the_run_goes_on_elsewhere(icered, tmp_path, size):
    private = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    mount = f"mount -t tmpfs -o size={size} small disk"
    (tmp_path / "disk").mkdir()
    if not shutil.which("unshare") or subprocess.run([*private, mount], cwd=tmp_path).returncode:
        pytest.skip("this user cannot mount a small file system")
    (tmp_path / "p.toml").write_text(PROBLEM)
    command = ["run", "p.toml", "--method", "mc", "--target-cv", "0.2", *map(str, STORED)]
    script = f'{mount}; "$@" --output disk/run; status=$?; cp -r disk/. .; exit $status'
    done = subprocess.run(
        [*private, script, "sh", MPIRUN, "-n", "2", sys.executable, "-m", "app", *command],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert done.stderr.count("No space left") == 1 and "--resume" in done.stderr
    assert bool(stored(tmp_path / "run")) == (size == "64k")
    resumed = icered(*command).json
    assert_same(resumed, icered(*command, "--output", "whole").json)
    assert stored(tmp_path / "run") == total(resumed)


def test_idle_ranks_are_named_with_the_options_that_use_them(icered, bar):
    options = ("--method", "subset", "--samples", 10, "--target-cv", 0.9)  # One chain.
    notes = icered("run", bar, *options, *STORED, ranks=3).json["notes"]
    assert any("--samples" in note and "--ranks-per-solve" in note for note in notes)


@pytest.mark.slow
def test_eight_ranks_on_an_empty_cache_compile_no_more_than_one(icered, bar, tmp_path):
    compiler = tmp_path / "cc"
    compiler.write_text('#!/bin/sh\necho >>"$XDG_CACHE_HOME.log"\nexec gcc "$@"\n')
    compiler.chmod(0o755)
    counts = []
    for ranks in (1, 8):
        variables = {"CC": str(compiler), "XDG_CACHE_HOME": str(tmp_path / f"cache-{ranks}")}
        done = icered("run", bar, *STORED, "--output", f"run-{ranks}", ranks=ranks, env=variables)
        assert json.loads(done.stdout)["status"] == "converged"
        counts.append((tmp_path / f"cache-{ranks}.log").read_text().count("\n"))
    assert counts[0] == counts[1] > 0
