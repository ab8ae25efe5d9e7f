"""Where a command's words go: printed once, as text, and apart from its JSON."""

import fcntl
import io
import json
import os
import sys
import termios
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

from rich.console import Console

from app.parallel.messages import wait
from app.parallel.ranks import world
from app.reliability.result import Doubt, plain
from app.report.files import replacing
from app.support.text import printable

_LAUNCHERS = {"mpirun", "mpiexec", "mpiexec.hydra", "orterun", "prterun"}
_LOG_WIDTH = 100


@dataclass(frozen=True)
class Terminal:
    """A command's output. Under ``--json``, `console` is standard error."""

    console: Console
    _document: TextIO | None

    @property
    def wants_json(self) -> bool:
        """Whether the answer is a JSON document rather than a summary."""
        return self._document is not None

    def say(self, text: str = "", style: str | None = None) -> None:
        """Print one paragraph as plain text."""
        self.console.print(printable(text), style=style)

    def heading(self, title: str) -> None:
        """Print a problem's title."""
        self.say(title, style="bold")

    def warn(self, doubt: Doubt) -> None:
        """Print a reason for doubt."""
        self.say(f"Warning ({doubt.code}): {doubt.message}", style="bold yellow")

    def line(self, text: str) -> None:
        """Print one line without wrapping it: a path, a command or a line of the log."""
        self.console.print(printable(text), soft_wrap=True)

    def answer(self, document: dict[str, Any]) -> None:
        """Give the JSON document, if one was asked for. It is printed when the command ends."""
        if self._document is not None:
            self._document.write(_as_json(document))


def store_document(folder: Path | None, name: str, document: dict[str, Any]) -> None:
    """Write a command's JSON into `folder`, if there is one. Collective."""

    def write(path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_text(_as_json(document), encoding="utf-8")

    if folder is not None:
        world().on_root(lambda: write(folder / name))


def _as_json(document: dict[str, Any]) -> str:
    """Strict JSON: what does not exist is null, never NaN."""
    return json.dumps(plain(document), indent=2, allow_nan=False) + "\n"


@contextmanager
def open_terminal(*, json_output: bool) -> Iterator[Terminal]:
    """The output of one command. Ranks other than the root print nothing through it."""
    is_root = world().is_root
    if not json_output:
        yield Terminal(_console(sys.stdout, is_root), None)
        return
    # What a user's model or PETSc prints must not end up in the document.
    sys.stdout.flush()
    document = io.StringIO()
    with os.fdopen(os.dup(1), "w") as standard_output:
        os.dup2(2, 1)
        try:
            yield Terminal(_console(sys.stderr, is_root), document)
        finally:
            if is_root:
                _await_standard_error()
                standard_output.write(document.getvalue())


def _under_open_mpi() -> bool:
    return "OMPI_COMM_WORLD_RANK" in os.environ


def _await_standard_error() -> None:
    """Open MPI 5.0 moves parts of a long output to standard error, if that is read meanwhile."""
    if _under_open_mpi():
        nothing_unread = bytes(4)
        with suppress(OSError):
            wait(lambda: fcntl.ioctl(2, termios.FIONREAD, bytes(4)) == nothing_unread, seconds=5)


def _console(stream: TextIO, is_root: bool) -> Console:
    plain_text: dict[str, Any] = {"markup": False, "highlight": False, "emoji": False}
    if not is_root:
        return Console(quiet=True, force_terminal=False, **plain_text)
    # Open MPI gives its ranks a terminal of its own, even where mpirun writes to a log.
    if stream.isatty() and not _under_open_mpi():
        return Console(file=stream, **plain_text)
    width = _launcher_width(stream.fileno())
    return Console(file=stream, force_terminal=bool(width), width=width or _LOG_WIDTH, **plain_text)


def _launcher_width(descriptor: int) -> int | None:
    """The width of the terminal that ``mpirun`` writes to; None if it writes to none."""
    with suppress(OSError, ValueError, IndexError):
        parent = Path(f"/proc/{os.getppid()}")
        if _name(parent).startswith("hydra_pmi"):
            parent = Path("/proc") / (parent / "stat").read_text().rpartition(")")[2].split()[1]
        target = (parent / "fd" / str(descriptor)).readlink()
        if _name(parent) in _LAUNCHERS and target.parent == Path("/dev/pts"):
            terminal = os.open(target, os.O_WRONLY | os.O_NOCTTY)
            try:
                return os.get_terminal_size(terminal).columns or _LOG_WIDTH
            finally:
                os.close(terminal)
    return None


def _name(process: Path) -> str:
    return (process / "comm").read_text().strip()
