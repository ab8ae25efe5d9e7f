"""One batch on many ranks: rank 0 shares it out, each group works, and rank 0 gathers."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.parallel import signals
from app.parallel.layout import Layout, together
from app.parallel.messages import Failure, poll, send, wait
from app.parallel.pace import Pace
from app.reliability.errors import Interrupted, SettingError

#: What a solve group can be asked to call, by name. Each job maps n rows to n rows.
type Jobs = Mapping[str, Callable[[Any], Any]]
type ChunkObserver = Callable[[int, int], None]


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
    """One rank's side of a batch, alone or as one of a solve group."""

    def __init__(self, layout: Layout, jobs: Jobs):
        self.layout = layout
        self.jobs = jobs
        self.paces: defaultdict[str, Pace] = defaultdict(Pace)
        self.error: BaseException | None = None
        self._alarmed = False

    def serve(self) -> None:
        """On the ranks other than 0: do what is asked, until rank 0 says that it is over."""
        while (message := wait(self._listen)) != END:
            if isinstance(message, Order):
                reply = self.work(message, halted=lambda: self._listen() == HALT)
                self._raise_alarm()
                send(self.layout.comm, [(reply, [0])])
            elif isinstance(message, Call):
                with suppress(BaseException), together(self.layout):  # The leader reports it.
                    self.jobs[message.job](message.argument)
        self._raise_alarm()
        send(self.layout.comm, [(END, [0])])

    def work(
        self,
        order: Order,
        halted: Callable[[], bool],
        on_chunk: Callable[[int], None] | None = None,
    ) -> Reply:
        """Take chunks of `order` until none is left, one fails, or a stop is asked for."""
        reply, pace = Reply(self.layout.rank), self.paces[order.job]
        members, rows = len(order.team), len(order.points)
        start, size = order.team.index(reply.rank) * order.first, order.first
        taken = members * order.first
        try:
            while start < rows and not halted() and not signals.received():
                if on_chunk:
                    on_chunk(start)
                started = time.perf_counter()
                chunk = order.points[start : start + size].copy()
                with signals.excusing(), self.with_group(order.job, chunk):
                    reply.chunks[start] = self.jobs[order.job](chunk)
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

    def with_group(self, job: str, argument: Any) -> AbstractContextManager[None]:
        """Have the rest of this leader's group make the call that it makes in the context."""
        if self.layout.followers:
            send(self.layout.comm, [(Call(job, argument), self.layout.followers)])
        return together(self.layout)

    def _listen(self) -> Any:
        self._raise_alarm()
        return poll(self.layout.comm)

    def _raise_alarm(self) -> None:
        if not self._alarmed and (number := signals.received()):
            self._alarmed = True
            send(self.layout.comm, [(Alarm(number), [0])])


class Pool:
    """The solve groups as rank 0 sees them, its own among them.

    Args:
        worker: Rank 0's.
        on_chunk: Told of each chunk that rank 0 begins: its first row, and the batch's rows. With
            it, even a process on its own works in chunks, and looks for signals between them.
        singly: Whether each row is a job of its own, whose cost says nothing of the others'.
    """

    def __init__(
        self, worker: Worker, *, on_chunk: ChunkObserver | None = None, singly: bool = False
    ):
        self._on_chunk = on_chunk
        self._singly = singly
        self._turns = self._idle_turns = 0
        self._worker = worker
        self._layout = worker.layout
        self._widest = 0
        self._replies: list[Reply] = []
        self._busy: set[int] = set()
        self._halted = False
        self._ended = 0

    @property
    def groups(self) -> int:
        """How many solves can be under way at once."""
        return len(self._layout.nodes)

    @property
    def idle_share(self) -> float:
        """The share of the groups' turns so far in which a batch had no row for them."""
        return self._idle_turns / max(1, self._turns)

    def evaluate(self, job: str, points: NDArray[Any]) -> NDArray[Any]:
        """The job's replies to all rows of `points`, in order. Raises `Interrupted` on a signal."""
        self._read_messages()
        signals.stop_if_asked()
        if self._layout.comm is None and not self._on_chunk:
            return self._worker.jobs[job](points)
        if not len(points):
            with self._worker.with_group(job, points):
                return self._worker.jobs[job](points)
        self._turns += max(len(points), self.groups)
        self._idle_turns += max(0, self.groups - len(points))
        shares = self._share_out(job, points)
        orders = [order for _, order in shares]
        self._replies, self._halted = [], False
        self._busy = {rank for order in orders for rank in order.team} - {0}
        letters = ((order, self._busy.intersection(order.team)) for order in orders)
        send(self._layout.comm, (letter for letter in letters if letter[1]))
        own = self._worker.work(
            orders[0], self._must_halt, partial(self._tell, shares[0][0], len(points))
        )
        self._replies.insert(0, own)
        wait(self._all_replied)
        for reply in self._replies:
            self._account(job, reply)
        return self._collect(job, shares, len(points))

    def dismiss(self) -> None:
        """End the other ranks' service, and hear the last of each."""
        if comm := self._layout.comm:
            send(comm, [(END, range(1, comm.size))])
            wait(self._all_ended)

    def _share_out(self, job: str, points: NDArray[Any]) -> list[tuple[NDArray[np.intp], Order]]:
        """Each team's rows and its order, rank 0's team first."""
        layout, pace, count = self._layout, self._worker.paces[job], len(points)
        singly = self._singly
        groups = min(count, self.groups) if singly else self._groups_for(job, points)
        first = 1 if singly else pace.chunk(count, groups)
        nothing_to_claim = first * groups >= count
        crowding = max(1.0, groups / layout.cores)
        teams = defaultdict(list)
        for place, leader in enumerate(list(layout.nodes)[:groups]):
            teams[leader if nothing_to_claim else layout.nodes[leader]].append((place, leader))
        shares = []
        for members in teams.values():
            places, team = zip(*members, strict=True)
            rounds = groups * np.arange(math.ceil(count / groups))
            rows = (rounds[:, None] + places).ravel()
            rows = rows[rows < count]
            base = layout.counted.get(layout.nodes[team[0]], 0)
            own_points = points if len(teams) == 1 else points[rows]
            order = Order(job, own_points, team, first, base, singly, crowding)
            shares.append((rows, order))
        return shares

    def _groups_for(self, job: str, points: NDArray[Any]) -> int:
        """As many groups as save time; but each is tried once, and all until a cost is known."""
        paces, groups = self._worker.paces, min(len(points), self.groups)
        known = next((pace for pace in (paces[job], *paces.values()) if pace.settled), None)
        if known and groups <= self._widest:
            return min(groups, known.groups_worth(len(points), points.nbytes, self._layout.cores))
        self._widest = max(self._widest, groups)
        return groups

    def _tell(self, rows: NDArray[np.intp], count: int, start: int) -> None:
        if self._on_chunk:
            self._on_chunk(int(rows[start]), count)

    def _read_messages(self) -> None:
        while self._layout.comm and (message := poll(self._layout.comm)):
            if isinstance(message, Alarm):
                signals.adopt(message.number)
            elif isinstance(message, Reply):
                self._replies.append(message)
                self._busy.remove(message.rank)
            else:
                self._ended += 1

    def _all_ended(self) -> bool:
        self._read_messages()
        return self._ended == self._layout.comm.size - 1

    def _must_halt(self) -> bool:
        """Whether the batch is lost to a failure or a signal. The others are told so, once."""
        self._read_messages()
        if not self._halted and (signals.received() or any(r.failure for r in self._replies)):
            self._halted = True
            send(self._layout.comm, [(HALT, self._busy)])
        return self._halted

    def _all_replied(self) -> bool:
        self._must_halt()
        return not self._busy

    def _account(self, job: str, reply: Reply) -> None:
        counted, node = self._layout.counted, self._layout.nodes[reply.rank]
        counted[node] = counted.get(node, 0) + reply.claimed
        if reply.rank and reply.cost:
            rows = sum(map(len, reply.chunks.values()))
            self._worker.paces[job].add(rows, rows * reply.cost, reply.crowding)

    def _collect(
        self, job: str, shares: list[tuple[NDArray[np.intp], Order]], count: int
    ) -> NDArray[Any]:
        errors = [
            reply.failure.error() if reply.rank else self._worker.error
            for reply in self._replies
            if reply.failure
        ]
        for error in errors:
            if error and not isinstance(error, Interrupted):
                raise error
        rows_of = {rank: rows for rows, order in shares for rank in order.team}
        pieces = [
            (rows_of[reply.rank][start : start + len(chunk)], chunk)
            for reply in self._replies
            for start, chunk in reply.chunks.items()
        ]
        if sum(len(rows) for rows, _ in pieces) < count:
            raise Interrupted
        return gather(job, pieces)


def gather(job: str, pieces: Sequence[tuple[NDArray[np.intp], NDArray[Any]]]) -> NDArray[Any]:
    """The replies to a whole batch, from pieces that each give their rows' numbers and replies.

    A piece whose solves all failed may give a single NaN for each, not knowing the width.
    """
    shapes = sorted({piece.shape[1:] for _, piece in pieces if not _is_single_nans(piece)})
    shapes = shapes or [pieces[0][1].shape[1:]]
    if len(shapes) > 1:
        raise SettingError(
            f"returned rows of shape {shapes[0]} for some points and {shapes[1]} for others. All "
            "must have one shape.",
            job,
        )
    whole = np.empty((sum(len(rows) for rows, _ in pieces), *shapes[0]), dtype=pieces[0][1].dtype)
    for rows, replies in pieces:
        whole[rows] = np.nan if _is_single_nans(replies) else replies
    return whole


def _is_single_nans(replies: NDArray[Any]) -> bool:
    return replies.dtype == float and replies.size == len(replies) and bool(np.isnan(replies).all())
