"""Installed outside the checkout, the main job runs in any folder."""

import json
import os
import subprocess
import sys

import pytest

from tests.conftest import ROOT


def run(*words, cwd):
    env = {**os.environ, "XDG_CACHE_HOME": str(cwd / "cache"), "PYTHONPATH": ""}
    words = [str(word) for word in words]
    done = subprocess.run(words, cwd=cwd, env=env, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return done.stdout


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
    result = json.loads(run(*job, cwd=tmp_path))
    assert result["failure_probability"] == pytest.approx(3.575e-6, rel=4 * result["cv"])
    assert list(tmp_path.glob("results/*/report.html"))
    run(tools / "icered", "init", "seepage", cwd=tmp_path)
    run(tools / "icered", "check", "seepage.toml", cwd=tmp_path)
