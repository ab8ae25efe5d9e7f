"""Progress of a run: one live line on a terminal, plain lines in a log."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from app.cli.tables import shown
from app.cli.terminal import Terminal
from app.reliability.run import Observer, Progress

#: A log gets a line for each level, and otherwise one in this many seconds.
_LOG_INTERVAL = 10.0


@contextmanager
def watching(terminal: Terminal, *, each_level: bool = True) -> Iterator[Observer]:
    """An observer that shows a run's progress for as long as the context lasts."""
    started = last_line = time.monotonic()

    def log(progress: Progress) -> None:
        nonlocal last_line
        now = time.monotonic()
        if (each_level and progress.level is not None) or now - last_line > _LOG_INTERVAL:
            last_line = now
            terminal.line(f"[{now - started:7.1f} s] {_describe(progress)}")

    if not terminal.console.is_interactive:
        yield log
        return

    from rich import progress as live

    columns = live.SpinnerColumn(), live.TimeElapsedColumn(), live.TextColumn("{task.description}")
    with live.Progress(*columns, console=terminal.console, transient=True) as display:
        task = display.add_task("Setting up", total=None)
        yield lambda progress: display.update(task, description=_describe(progress))


def _describe(progress: Progress) -> str:
    calls = progress.calls
    words = [f"{calls.limit_state:,} values, {calls.gradient:,} gradients"]
    if calls.failed:
        words.append(f"{calls.failed:,} failed")
    if progress.level:
        cells = (
            f"{key} {shown(value)}" for key, value in progress.level.items() if value is not None
        )
        words.append(", ".join(cells).replace("_", " "))
    elif progress.probability is not None:
        spread = "" if progress.cv is None else f", cv {progress.cv:.1%}"
        words.append(f"pf {progress.probability:.3e}{spread}")
    return "; ".join(words)
