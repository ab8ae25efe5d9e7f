"""TERM, USR1 and Ctrl-C as requests to stop, which the work looks at between solves.

This module does not import NumPy, so that the command line can catch them from its start.
"""

import atexit
import math
import os
import signal
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from app.reliability.errors import Interrupted

STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


@dataclass
class _State:
    catching: bool = False
    received: list[int] = field(default_factory=list)
    abandon_at: dict[int, int] = field(default_factory=dict)


_state = _State()


def received() -> int | None:
    """The signal that asked for a stop, if one has. Ctrl-C goes before the others."""
    return min(_state.received, default=None)


def adopt(number: int | None) -> None:
    """Take a signal that another rank received as this one's."""
    if number and _state.catching and number not in _state.received:
        _state.received.append(number)


def stop_if_asked() -> None:
    """Raise `Interrupted` if a signal has come."""
    if _state.received:
        raise Interrupted


def catch() -> None:
    """Catch the signals for the rest of the process: for a program that exits when it stops."""
    _state.catching = True
    renew()
    # Python puts the default handlers back before MPI ends, but leaves ignored signals alone.
    for number in STOPS:
        atexit.register(signal.signal, number, signal.SIG_IGN)


@contextmanager
def catching() -> Iterator[set[int]]:
    """Catch the signals for a while. Then put the old handlers back, and pass a signal on to them.

    Inside `catch` or another `catching`, and outside the main thread, this does nothing.

    Yields:
        A set for the signals that the caller has dealt with, which must not end the process.
    """
    absorbed: set[int] = set()
    if _state.catching or not _in_main_thread():
        yield absorbed
        return
    handlers = {number: signal.getsignal(number) or signal.SIG_DFL for number in STOPS}
    _state.catching = True
    try:
        renew()
        yield absorbed
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        caught = received()
        _state.catching, _state.received = False, []
        if caught and (caught not in absorbed or callable(signal.getsignal(caught))):
            signal.raise_signal(caught)


def renew() -> None:
    """Take the signals back from a library that set its own handlers, and keep PETSc off them."""
    if _state.catching and _in_main_thread():
        options = os.environ.get("PETSC_OPTIONS", "")
        if "-no_signal_handler" not in options:
            os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {options}".strip()
        for number in STOPS:
            signal.signal(number, _handle)


@contextmanager
def abandoning(numbers: Collection[int] = STOPS, *, repeat: int = 1) -> Iterator[None]:
    """Raise `Interrupted` at once when one of these signals comes for the `repeat`-th time.

    This is for work that can be dropped at any point, and so makes no collective call.
    """
    outer = _state.abandon_at
    if _in_main_thread():
        _state.abandon_at = dict.fromkeys(numbers, repeat)
    try:
        yield
    finally:
        if _in_main_thread():
            _state.abandon_at = outer


@contextmanager
def excusing() -> Iterator[None]:
    """Turn an error into `Interrupted` once a signal has come. A true error comes again on resume.

    A signal to a job also ends the programs that it runs, such as gmsh and the form compiler.
    """
    try:
        yield
    except Exception as error:
        if _state.received:
            raise Interrupted("The run was stopped by a signal.") from error
        raise


def _handle(number: int, _frame: object) -> None:
    _state.received.append(number)
    if _state.received.count(number) >= _state.abandon_at.get(number, math.inf):
        _state.abandon_at = {}
        raise Interrupted


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
