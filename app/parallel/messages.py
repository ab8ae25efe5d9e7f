"""Python objects between ranks, with waits that sleep: MPI's own waits spin."""

import math
import os
import pickle
import time
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from app.parallel.launcher import Comm
from app.support.errors import RunError

#: A wait only yields the core at first, since a sleep takes longer than a short wait.
_YIELDING_SECONDS = 5e-4
#: After that it sleeps for this share of the time so far, which bounds the delay that it adds.
_SLEEP_SHARE = 0.05
_LONGEST_SLEEP = 0.01
#: A large message moves only while its sender is awake.
_LONGEST_SLEEP_OF_SENDER = 0.001


def wait(
    ready: Callable[[], Any], *, seconds: float = math.inf, longest_sleep: float = _LONGEST_SLEEP
) -> Any:
    """Ask `ready` until its answer is true, and return that; or None after `seconds`."""
    started = time.monotonic()
    while not (answer := ready()):
        waited = time.monotonic() - started
        if waited > seconds:
            return None
        if waited < _YIELDING_SECONDS:
            os.sched_yield()
        else:
            time.sleep(min(_SLEEP_SHARE * waited, longest_sleep))
    return answer


def send(comm: Comm, letters: Iterable[tuple[object, Iterable[int]]]) -> None:
    """Send each message to its ranks, and return once none of them depends on this rank."""
    requests = []
    for message, ranks in letters:
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        requests += [comm.Isend(data, rank) for rank in ranks]
    for request in requests:
        wait(request.Test, longest_sleep=_LONGEST_SLEEP_OF_SENDER)


def poll(comm: Comm) -> Any:
    """The next message from any rank, or None if none has come."""
    # MPI may look first and fetch afterwards, so a second look can find what the first did not.
    found = comm.improbe() or comm.improbe()
    return found.recv() if found else None


def meet(comm: Comm) -> None:
    """Sleep until all ranks are here, so that a collective call after it has no long wait."""
    wait(comm.Ibarrier().Test)


def anyone(comm: Comm, flag: bool, *, seconds: float = math.inf) -> bool | None:
    """Whether any rank gives a true `flag`; None if not all of them came within `seconds`."""
    count = np.zeros(1, dtype=np.int64)
    request = comm.Iallreduce(np.array([flag], dtype=np.int64), count)
    return bool(count[0]) if wait(request.Test, seconds=seconds) else None


@dataclass(frozen=True)
class Failure:
    """An exception in a form that reaches any rank, whether or not it can be pickled."""

    rank: int
    summary: str
    trace: str
    pickled: bytes

    @classmethod
    def of(cls, error: BaseException, rank: int) -> "Failure":
        """Pack `error`, which was raised on `rank`."""
        try:
            pickled = pickle.dumps(error)
            if str(pickle.loads(pickled)) != str(error):
                pickled = b""
        except Exception:
            pickled = b""
        trace = "".join(traceback.format_exception(error))
        return cls(rank, f"{type(error).__name__}: {error}", trace, pickled)

    def error(self) -> BaseException:
        """The exception itself, or else a `RunError` with its text."""
        try:
            error: BaseException = pickle.loads(self.pickled)
        except Exception:
            error = RunError(self.summary)
        error.__cause__ = RaisedOnRank(f"{self.rank}\n{self.trace}")
        return error


class RaisedOnRank(Exception):
    """Holds the traceback of an exception that came from another rank, as its cause."""
