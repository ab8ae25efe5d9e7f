"""The example that drives CalculiX agrees with our own solver on the same deck."""

import os
import runpy
import shutil
import subprocess

import numpy as np
import pytest

from app import estimate, load_problem
from tests.conftest import ROOT

EXAMPLE = ROOT / "examples/calculix"


@pytest.fixture
def ccx(tmp_path, monkeypatch):
    """CalculiX on the PATH: the machine's, or else conda-forge's."""
    if not shutil.which("ccx"):
        conda = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
        if conda is None:
            pytest.skip("needs CalculiX, or a conda to install it")
        options = "--yes", "--quiet", "--override-channels", "--channel", "conda-forge"
        command = [conda, "create", *options, "--prefix", tmp_path / "ccx", "calculix"]
        subprocess.run(command, check=True, timeout=900)
        monkeypatch.setenv("PATH", f"{os.environ['PATH']}{os.pathsep}{tmp_path}/ccx/bin")


@pytest.mark.slow
def test_calculix_and_our_solver_agree(ccx):
    theirs = runpy.run_path(str(EXAMPLE / "run.py"))["problem"]
    ours = load_problem(EXAMPLE / "beam.toml")
    points = 2 * np.random.default_rng(1).normal(size=(5, 3))
    # CalculiX prints seven digits of a sag of about 1 mm.
    assert theirs.limit_state.value(points) == pytest.approx(
        ours.limit_state.value(points), abs=1e-6
    )
    result, reference = estimate(theirs, seed=1), estimate(ours, seed=2, target_cv=0.01)
    spread = np.hypot(result.cv, reference.cv)
    assert result.failure_probability == pytest.approx(
        reference.failure_probability, rel=4 * spread
    )
