"""Taking turns, medians with their spread, and the rows of the report."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from benchmarks.tables import ROOT, Row


def take_turns(jobs: Mapping[str, Callable[[int], float]], turns: int) -> dict[str, np.ndarray]:
    """Run each job once a turn, so that a slow spell of the machine meets all of them."""
    figures = [[job(turn) for job in jobs.values()] for turn in range(turns)]
    return dict(zip(jobs, np.array(figures).swapaxes(0, 1), strict=True))


def seconds(work: Callable[[], object]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def spread(values: Sequence[float], unit: str = "") -> str:
    """The median, and the least and the greatest."""

    def figure(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    text = f"{figure(np.median(values))} {unit}".strip()
    if min(values) == max(values):
        return text
    return f"{text} ({figure(min(values))} to {figure(max(values))})"


def ratio_row(measure: str, over: np.ndarray, under: np.ndarray, unit: str) -> Row:
    """The ratio of two figures, turn by turn."""
    ratios = np.asarray(over) / np.asarray(under)
    cells = {
        "Measure": measure,
        "Medians": f"{spread([np.median(over)])} / {spread([np.median(under)], unit)}",
        "Ratio": spread(ratios),
        "Turns": str(len(ratios)),
    }
    return Row("Time and memory", cells)


def python_command(*arguments: object, ranks: int = 1) -> list[str]:
    """The words that run Python, under mpirun for several ranks."""
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", ranks] if ranks > 1 else []
    return [str(word) for word in (*launcher, sys.executable, *arguments)]


def run_python(*arguments: object, ranks: int = 1, cache: str | None = None) -> dict:
    """Run Python in a new process, and read the JSON that it prints."""
    done = subprocess.run(
        python_command(*arguments, ranks=ranks),
        cwd=ROOT,
        env=os.environ | ({"XDG_CACHE_HOME": cache} if cache else {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    if done.returncode not in (0, 3):  # 3: stopped by the cap on calls.
        raise RuntimeError(f"{done.args} failed:\n{done.stderr}")
    return json.loads(done.stdout)
