"""Rank 0's side of a batch: share it out, do a share, and put the results together."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.parallel import signals
from app.parallel.messages import poll, send, wait
from app.parallel.worker import END, HALT, Alarm, Order, Reply, Worker
from app.reliability.errors import Interrupted


class Pool:
    """The solve groups as rank 0 sees them, its own among them."""

    def __init__(self, worker: Worker):
        self.jobs = worker.jobs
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

    def evaluate(
        self, job: str, points: NDArray[Any], *, journal: Path | None = None, singly: bool = False
    ) -> NDArray[Any]:
        """The job's results for all rows of `points`, in order. Raises `Interrupted` on a signal.

        Args:
            job: The name of a function from n rows to n rows.
            points: At least one row.
            journal: How the names of the journal's files begin, if results are to be stored.
            singly: Whether each row is a job of its own, whose cost says nothing of the others'.
        """
        self.stop_if_asked()
        if self._layout.comm is None and journal is None and not singly:
            return self._worker.jobs[job](points)
        shares = self._share_out(job, points, journal, singly)
        orders = [order for _, order in shares]
        self._replies, self._halted = [], False
        self._busy = {rank for order in orders for rank in order.team} - {0}
        letters = ((order, self._busy.intersection(order.team)) for order in orders)
        send(self._layout.comm, (letter for letter in letters if letter[1]))
        own = self._worker.work(orders[0], halted=self._must_halt)
        self._replies.insert(0, own)
        wait(self._all_replied)
        for reply in self._replies:
            self._account(job, reply)
        return self._collect(shares, len(points))

    def call(self, job: str, argument: Any) -> Any:
        """Call a job once, on rank 0's solve group."""
        self.stop_if_asked()
        return self._worker.call(job, argument)

    def stop_if_asked(self) -> None:
        """Raise `Interrupted` if a signal has come to any rank."""
        self._read_messages()
        signals.stop_if_asked()

    def dismiss(self) -> None:
        """End the other ranks' service, and hear the last of each."""
        if comm := self._layout.comm:
            send(comm, [(END, range(1, comm.size))])
            wait(self._all_ended)

    def _share_out(
        self, job: str, points: NDArray[Any], journal: Path | None, singly: bool
    ) -> list[tuple[NDArray[np.intp], Order]]:
        """Each team's rows and its order, rank 0's team first."""
        layout, pace, count = self._layout, self._worker.paces[job], len(points)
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
            order = Order(job, own_points, team, first, base, journal, singly, crowding)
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

    def _collect(self, shares: list[tuple[NDArray[np.intp], Order]], count: int) -> NDArray[Any]:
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
        results = np.empty((count, *pieces[0][1].shape[1:]), dtype=pieces[0][1].dtype)
        for rows, chunk in pieces:
            results[rows] = chunk
        return results
