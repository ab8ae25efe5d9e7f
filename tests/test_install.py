"""Each way of installing gives a program that runs: set-up in a clone, and pip outside one."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import ROOT

CONDAS = ("micromamba", "mamba", "conda")


def run(*words, cwd, **env):
    env = os.environ | {"XDG_CACHE_HOME": str(cwd / "cache"), "PYTHONPATH": "", "PYTHON": ""} | env
    words = [str(word) for word in words]
    done = subprocess.run(words, cwd=cwd, env=env, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_main_job(tmp_path, source):
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    tools = tmp_path / "env/bin"
    url = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(tools / "pip", "wheel", "--no-deps", ROOT, cwd=tmp_path)
        url = next(tmp_path.glob("icered-*.whl")).as_uri()
    lock = ROOT / "requirements.lock"
    run(tools / "pip", "install", "-c", lock, f"icered[solver] @ {url}", cwd=tmp_path)

    job = tools / "mpirun", "-n", 8, tools / "python", "-m", "app.plate", "--seed", 1, "--json"
    result = json.loads(run(*job, cwd=tmp_path).stdout)
    assert result["failure_probability"] == pytest.approx(3.575e-6, rel=4 * result["cv"])
    assert list(tmp_path.glob("results/*/report.html"))
    run(tools / "python", "-c", "from icered import Problem", cwd=tmp_path)
    typed = tmp_path.glob("env/lib/*/site-packages/*/py.typed")
    assert {"app", "icered"} <= {path.parent.name for path in typed}
    run(tools / "icered", "init", "seepage", cwd=tmp_path)
    run(tools / "icered", "check", "seepage.toml", cwd=tmp_path)


def without_conda(folder):
    """A PATH with this Python, and with all the programs of the present one but the condas."""
    folder.mkdir()
    (folder / "python3.13").symlink_to(Path(sys.executable).resolve())
    for entry in os.get_exec_path():
        for program in Path(entry).absolute().glob("*"):
            if program.name not in CONDAS and not (folder / program.name).is_symlink():
                (folder / program.name).symlink_to(program)
    return str(folder)


@pytest.mark.slow
def test_set_up_takes_the_wheel_without_conda_and_replaces_it_with_conda(tmp_path):
    clone, no_conda = tmp_path / "clone", without_conda(tmp_path / "bin")
    run("git", "clone", ROOT, clone, cwd=tmp_path)
    (clone / ".venv/bin").mkdir(parents=True)  # What an interrupted set-up leaves.

    def check_the_programs():
        solve = "icered solve problems/seepage.toml"
        run(".venv/bin/mpirun", "-n", 2, *f".venv/bin/{solve}".split(), cwd=clone)
        run("bash", "-ec", f"source .venv/bin/activate; mpirun -n 2 {solve}", cwd=clone)

    assert run("scripts/setup.sh", cwd=clone, PATH=no_conda).stderr.count("community's wheel") == 1
    assert not (clone / ".venv/conda-meta").exists()
    check_the_programs()

    if not any(map(shutil.which, CONDAS)):
        pytest.skip("the rest needs micromamba, mamba or conda")
    with (clone / "conda.lock").open("a") as lock:
        lock.write("python=2.7\n")
    assert "solved afresh" in run("scripts/setup.sh", cwd=clone).stderr
    assert list(clone.glob(".venv/conda-meta/fenics-dolfinx-*"))
    check_the_programs()
    assert run("scripts/setup.sh", cwd=clone, PATH=no_conda).stderr == ""
