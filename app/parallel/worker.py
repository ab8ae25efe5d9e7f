"""What every rank does with its share of a batch, alone or as one of a solve group."""

import math
import signal
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.parallel import signals
from app.parallel.journal import Writer
from app.parallel.layout import Layout
from app.parallel.messages import Failure, anyone, poll, send, wait
from app.parallel.pace import Pace
from app.reliability.errors import Interrupted
from app.support.errors import InputError, RunError

#: What a solve group can be asked to call, by name.
type Jobs = Mapping[str, Callable[[Any], Any]]

#: How long a rank that failed waits for the rest of its group, before it takes them to be stuck.
_PATIENCE = 5.0


@dataclass(frozen=True)
class Order:
    """Rows of a batch, for a team of groups on one node.

    Member i of the team starts with the i-th chunk of `first` rows. The rest are claimed through
    the node's counter, which stands at `base` until the first claim. In this batch,
    `crowding` groups share a core.
    """

    job: str
    points: NDArray[Any]
    team: tuple[int, ...]
    first: int
    base: int = 0
    journal: Path | None = None
    singly: bool = False
    crowding: float = 1.0


@dataclass
class Reply:
    """What one group did of an order.

    Attributes:
        chunks: The results, by each chunk's first row in the order.
        cost: The group's seconds for a row, once it knows them.
        crowding: How many groups shared a core while that was measured.
        claimed: What it added to the node's counter.
    """

    rank: int
    chunks: dict[int, NDArray[Any]] = field(default_factory=dict)
    cost: float | None = None
    crowding: float = 1.0
    claimed: int = 0
    failure: Failure | None = None


@dataclass(frozen=True)
class Call:
    """From a leader to its group: call this job together."""

    job: str
    argument: Any


@dataclass(frozen=True)
class Alarm:
    """To rank 0: this signal has come."""

    number: int


HALT, END = "halt", "end"


class Worker:
    """One rank's jobs, with its own file of the journal."""

    def __init__(self, layout: Layout, jobs: Jobs):
        self.layout = layout
        self.jobs = jobs
        self.paces: defaultdict[str, Pace] = defaultdict(Pace)
        self.error: BaseException | None = None
        self._writer: Writer | None = None
        self._alarmed = False

    def serve(self) -> None:
        """On the ranks other than 0: do what is asked, until rank 0 says that it is over."""
        while (message := wait(self._listen)) != END:
            if isinstance(message, Order):
                reply = self.work(message, halted=lambda: self._listen() == HALT)
                self._raise_alarm()
                send(self.layout.comm, [(reply, [0])])
            elif isinstance(message, Call):
                try:
                    together(self.layout, self.jobs[message.job], message.argument)
                except BaseException:  # The leader has it too, and reports it.
                    continue
        self._raise_alarm()
        send(self.layout.comm, [(END, [0])])

    def work(self, order: Order, halted: Callable[[], bool]) -> Reply:
        """Take chunks of `order` until none is left, one fails, or a stop is asked for."""
        reply, pace = Reply(self.layout.rank), self.paces[order.job]
        members, rows = len(order.team), len(order.points)
        start, size = order.team.index(reply.rank) * order.first, order.first
        taken = members * order.first
        try:
            while start < rows and not halted() and not signals.received():
                started = time.perf_counter()
                reply.chunks[start] = self._evaluate(order, order.points[start : start + size])
                pace.add(len(reply.chunks[start]), time.perf_counter() - started, order.crowding)
                reply.cost, reply.crowding = pace.cost if pace.settled else None, pace.crowding
                size = 1 if order.singly else pace.chunk(rows - taken, members)
                if members > 1:
                    taken = members * order.first + self.layout.counter.add(size) - order.base
                    reply.claimed += size
                start, taken = taken, taken + size
        except BaseException as error:
            self.error = error
            reply.failure = Failure.of(error, reply.rank)
        return reply

    def call(self, job: str, argument: Any) -> Any:
        """Call a job on all ranks of the group that this rank leads."""
        if self.layout.followers:
            send(self.layout.comm, [(Call(job, argument), self.layout.followers)])
        return together(self.layout, self.jobs[job], argument)

    def close(self) -> None:
        """Close the journal's file."""
        if self._writer:
            self._writer.close()
            self._writer = None

    def _evaluate(self, order: Order, points: NDArray[Any]) -> NDArray[Any]:
        with signals.excusing():
            results = self.call(order.job, points.copy())
        if order.journal is None:
            return results
        if self._writer is None or self._writer.prefix != order.journal:
            self.close()
            self._writer = Writer(order.journal, self.layout.rank)
        if signals.received():  # It may be what made a solve fail, so that one is made again.
            sound = ~np.isnan(results.reshape(len(points), -1)).any(axis=1)
            if not sound.all():
                self._writer.append(order.job, points[sound], results[sound])
                raise Interrupted
        self._writer.append(order.job, points, results)
        return results

    def _listen(self) -> Any:
        self._raise_alarm()
        return poll(self.layout.comm)

    def _raise_alarm(self) -> None:
        if not self._alarmed and (number := signals.received()):
            self._alarmed = True
            send(self.layout.comm, [(Alarm(number), [0])])


def together[T](layout: Layout, function: Callable[[Any], T], argument: Any) -> T:
    """Call a function that is collective over a solve group: all return, or all raise.

    A rank that fails alone may leave the others waiting for it inside the model, where nothing can
    reach them. It then prints its error and aborts the whole program.
    """
    group = layout.group_comm
    if group is None:
        with signals.abandoning([signal.SIGINT], repeat=2):
            return function(argument)
    try:
        value = function(argument)
    except BaseException as error:
        failure = Failure.of(error, layout.rank)
        # Higher ranks wait a little longer, so that only one of them speaks.
        if anyone(group, True, seconds=_PATIENCE + math.log2(1 + layout.rank)) is None:
            _abort(layout, error, failure)
        group.allgather(failure)
        raise
    if anyone(group, False):
        raise next(filter(None, group.allgather(None))).error()
    return value


def _abort(layout: Layout, error: BaseException, failure: Failure) -> None:
    text = str(error) if isinstance(error, InputError | RunError) else failure.trace
    sys.stderr.write(f"Rank {layout.rank} failed apart from its solve group, so all end: {text}\n")
    sys.stderr.flush()
    time.sleep(0.1)  # The launcher drops what it has not yet passed on.
    layout.comm.Abort(2 if isinstance(error, InputError) else 1)
