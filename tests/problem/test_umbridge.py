"""Models behind a real UM-Bridge server."""

import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from app import InputError, Problem, RunError, estimate, load_problem

PROBLEM = """
[constants]
area = 2
[variables]
strength = {{ distribution = "normal", mean = 10, std = 1 }}
loads = {{ distribution = "normal", mean = 5, std = 1, size = 2 }}
[model]
umbridge = "{url}"
name = "bar"
inputs = ["loads", "area"]
outputs = ["stress", {{ name = "squares", size = 2 }}]
[failure]
g = "strength - stress"
"""
EXACT = norm.cdf(-5 / np.sqrt(1.5))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    command = [sys.executable, Path(__file__).with_name("served.py")]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield f"http://127.0.0.1:{int(process.stdout.readline())}", folder
        finally:
            process.kill()


@pytest.fixture
def folder(server):
    """The server's, with no calls and no fault."""
    (server[1] / "calls").write_text("")
    (server[1] / "fault").unlink(missing_ok=True)
    return server[1]


@pytest.fixture
def path(server, folder, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("app.problem.umbridge._PAUSES", (0, 0, 0))
    (tmp_path / "bar.toml").write_text(PROBLEM.format(url=server[0]))
    return tmp_path / "bar.toml"


@pytest.mark.parametrize("name", ["bar", "values-only"])
def test_the_probability_is_the_closed_forms(path, name):
    result = estimate(load_problem(path, {"model.name": name}), seed=1)
    assert result.failure_probability == pytest.approx(EXACT, rel=max(4 * result.cv, 0.01))


def test_values_and_gradients_are_those_of_the_same_formula(path, folder):
    area = {"distribution": "lognormal", "mean": 2, "cv": 0.1}
    tables = load_problem(path).document | {"constants": {}}
    tables["variables"]["area"] = area
    tables["model"]["config"] = {"factor": 3}
    served = tables | {"failure": {"g": "strength * area - stress**2 + squares[1]"}}
    g = "strength * area - (3 * sum(loads) / area)**2 + loads[1]**2"
    plain = {"variables": tables["variables"], "failure": {"g": g}}
    served, plain = (Problem.from_dict(each).limit_state for each in (served, plain))
    points = np.random.default_rng(1).normal(size=(5, 4))
    assert served.value(points) == pytest.approx(plain.value(points), rel=1e-12)
    assert served.gradient(points) == pytest.approx(plain.gradient(points), rel=1e-12)
    assert len((folder / "calls").read_text()) == 5


def test_nan_is_a_failed_solve_and_one_error_is_tried_again(path, folder):
    limit_state = load_problem(path).limit_state
    (folder / "fault").write_text("once 1")
    assert limit_state.value(np.zeros((1, 3))) == [5]
    (folder / "fault").write_text("nan 1")
    assert np.isnan(limit_state.value(np.ones((1, 3)))).all()
    assert np.isnan(limit_state.gradient(np.ones((1, 3)))).all()


@pytest.mark.parametrize(
    ("fault", "words"),
    [("raise", "status 500"), ("slow", "model.timeout"), ("text", "against the protocol")],
)
def test_a_faulty_server_is_named(path, folder, fault, words):
    limit_state = load_problem(path, {"model.timeout": 0.3 if fault == "slow" else 60}).limit_state
    (folder / "fault").write_text(f"{fault} 1")
    with pytest.raises(RunError, match=words):
        limit_state.value(np.zeros((1, 3)))


def test_a_server_that_is_down_is_named(path):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unheard.getsockname()[1]}"
        with pytest.raises(RunError, match=f"{url} cannot be reached"):
            load_problem(path, {"model.umbridge": url}).build()


@pytest.mark.slow
def test_ranks_resume_after_the_server_failed(path, folder, icered):
    run = "run", path, "--seed", 1, "--method", "subset", "--samples", 50, "--target-cv", 0.99
    run += "--no-report", "--json"
    whole = icered(*run, "--output", "whole").json
    (folder / "calls").write_text("")
    (folder / "fault").write_text("raise 120")
    failed = icered(*run, "--output", "run", ranks=2)
    assert failed.returncode == 1
    assert "UM-Bridge" in failed.stderr and "Traceback" not in failed.stderr
    (folder / "calls").write_text("")
    (folder / "fault").unlink()
    resumed = icered(*run, "--output", "run", "--resume", "--set", "model.timeout=99").json
    assert resumed["failure_probability"] == whole["failure_probability"]
    assert len((folder / "calls").read_text()) < whole["calls"]["limit_state"] - 90


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ('model.umbridge="localhost:4242"', "must be a URL"),
        ('model.name="value-only"', "Did you mean 'values-only'"),
        ('model.inputs=["loads"]', "has 3 input values"),
        ('model.inputs=["load", "area"]', "Did you mean 'loads'"),
        ('model.inputs=["area", "area"]', "twice"),
        ('model.outputs=["stress"]', "has 3 output values"),
        ('model.outputs=["stress", "area"]', "is in use"),
        ('model.outputs=["stress", "a b"]', "cannot be used in a formula"),
        ('model.physics="heat"', "does not apply"),
        ('failure.g="strength - 1"', "must use an output"),
    ],
)
def test_a_mistake_names_its_key(path, override, words):
    with pytest.raises(InputError, match=words) as caught:
        load_problem(path, [override]).build()
    assert override.partition("=")[0] in str(caught.value)
