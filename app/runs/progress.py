"""A run's progress as a line of text, and that line in a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from app.reliability.run import Progress
from app.support.text import counted

#: A notebook's line appears after this long, and then changes no more often.
_NOTEBOOK_SECONDS = 1.0


class ProgressLine:
    """An observer that also hears of the solves within a batch, which may last for hours.

    Args:
        show: Takes each new text, and whether it tells of a finished level.
    """

    def __init__(self, show: Callable[[str, bool], None]):
        self._show = show
        self._so_far = ""

    def __call__(self, progress: Progress) -> None:
        calls = progress.calls
        self._so_far = (
            f"{counted(calls.limit_state, 'value')}, {counted(calls.gradient, 'gradient')}"
        )
        if calls.failed:
            self._so_far += f"; {calls.failed:,} failed"
        if progress.level:
            cells = (
                f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}"
                for key, value in progress.level.items()
                if value is not None
            )
            self._show(f"{self._so_far}; {', '.join(cells).replace('_', ' ')}", True)
            return
        if progress.probability is not None:
            spread = "" if progress.cv is None else f", cv {progress.cv:.1%}"
            self._so_far += f"; pf {progress.probability:.3e}{spread}"
        self._show(self._so_far, False)

    def within_batch(self, step: str | None, row: int, rows: int) -> None:
        """Rank 0 is about to solve this `row` of a batch, for the run itself or a later `step`."""
        context = f"step {step}" if step else self._so_far
        self._show(f"{context}{context and '; '}solving {row + 1:,} of {rows:,}", False)


@contextmanager
def notebook_progress() -> Iterator[ProgressLine | None]:
    """In a notebook, a line in the cell's output for as long as the context lasts; else None."""
    ipython: Any = sys.modules.get("IPython")
    if not hasattr(ipython and ipython.get_ipython(), "kernel"):
        yield None
        return
    handle, started = ipython.display.DisplayHandle(), time.monotonic()
    shown = started

    def show(text: str, is_level: bool) -> None:
        nonlocal shown
        if (now := time.monotonic()) - shown >= _NOTEBOOK_SECONDS:
            send = handle.display if shown == started else handle.update
            send({"text/plain": f"{now - started:.0f} s: {text}"}, raw=True)
            shown = now

    try:
        yield ProgressLine(show)
    finally:
        if shown != started:
            handle.update({"text/plain": ""}, raw=True)
