"""Programs under a real mpirun that a test watches, signals and kills."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from app.runs.replay import load_journal
from tests.conftest import ROOT

MPIRUN = Path(sys.executable).with_name("mpirun")


@contextmanager
def launched(*arguments, ranks):
    """Python with these arguments, in a process group of its own, as a shell's job is."""
    launcher = [MPIRUN, "-n", ranks] if ranks else []
    process = psutil.Popen(
        [str(word) for word in (*launcher, sys.executable, *arguments)],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        stdin=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        yield process
    finally:
        if process.poll() is None:
            members = [*process.children(recursive=True)[::-1], process]
            for member in members:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
            process.wait()


def wait_until(condition, process):
    """Return once `condition` holds, which must be before `process` ends."""
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.03)


def stored(run):
    """The number of rows in the journal of a run's folder."""
    return sum(job.unused for job in load_journal(run / "journal").values())


def tear(run):
    """Leave the folder as a kill would, with each file of the journal torn in the middle."""
    (run / "result.json").unlink()
    for path in (run / "journal").iterdir():
        os.truncate(path, path.stat().st_size // 2)
