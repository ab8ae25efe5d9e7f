"""Shared set-up: one BLAS thread, a cache of the tests' own, and the command line as a fixture."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["XDG_CACHE_HOME"] = str(ROOT / ".test_cache")


class Finished(subprocess.CompletedProcess):
    @property
    def json(self):
        return json.loads(self.stdout)


@pytest.fixture
def python(tmp_path):
    """Run Python with these arguments in a scratch folder, under mpirun if `ranks` is given."""

    def run(*arguments, ranks=None, env=None, timeout=300):
        launcher = [Path(sys.executable).parent / "mpirun", "-n", ranks] if ranks else []
        done = subprocess.run(
            [str(word) for word in (*launcher, sys.executable, *arguments)],
            cwd=tmp_path,
            env={**os.environ, "PYTHONPATH": str(ROOT), **(env or {})},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=timeout,
        )
        return Finished(done.args, done.returncode, done.stdout, done.stderr)

    return run


@pytest.fixture
def icered(python):
    """Run the command line: ``icered("run", path, "--json", ranks=2).json``."""
    return lambda *arguments, **options: python("-m", "app", *arguments, **options)
