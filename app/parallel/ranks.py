"""The MPI ranks of this program, or the one process, behind one interface.

All methods are collective. On every rank they return the same value or raise the same exception,
and a rank that has nothing to do sleeps.
"""

import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.parallel import signals
from app.parallel.launcher import Comm, launched_world, one_thread
from app.parallel.layout import Layout, arrange, check_group_size, together
from app.parallel.messages import Failure, anyone, meet
from app.parallel.pool import ChunkObserver, Jobs, Pool, Worker
from app.reliability.errors import SettingError
from app.reliability.limit_state import Array, BatchFunction, LimitState

_on_its_own = ContextVar("on_its_own", default=False)


def world() -> "Ranks":
    """All ranks; but this rank alone inside a function that `Ranks` calls, such as a job of `map`.

    Raises:
        InputError: If several processes were launched that do not form one MPI world.
    """
    return Ranks() if _on_its_own.get() else _launched()


@cache
def _launched() -> "Ranks":
    comm = launched_world()
    if comm is None:
        return Ranks()
    if comm.rank:
        sys.excepthook = partial(_print_unless_shared, sys.excepthook)
    meet(comm)
    return Ranks(comm.Dup())


def _print_unless_shared(hook: Callable[..., Any], *exception: Any) -> None:
    """An exception that all ranks raise and no one catches is printed by rank 0 alone."""
    if not hasattr(exception[1], "_on_all_ranks"):
        hook(*exception)


class Ranks:
    """The ranks of a communicator that nothing else uses; with none, this process."""

    def __init__(self, comm: Comm = None):
        self._comm = comm
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self._layouts: dict[int, Layout] = {}

    @property
    def is_root(self) -> bool:
        """Whether this is rank 0."""
        return self.rank == 0

    def on_root[T](self, function: Callable[[], T]) -> T:
        """Call `function` on rank 0, while the others sleep."""
        if self._comm is None:
            return function()
        with self._collective():
            return self._from_root(function)

    def everywhere[T](self, function: Callable[[], T]) -> T:
        """Each rank's own value of `function`, or on all of them the first rank's exception."""
        with self._collective():
            return self._everywhere(function)

    def map[I, T](self, function: Callable[[I], T], items: Iterable[I]) -> list[T]:
        """Call `function` on each item, which every rank must give. Free ranks take the next."""
        listed = list(items)
        if self._comm is None or not listed:
            return [function(item) for item in listed]

        def job(index: NDArray[np.intp]) -> NDArray[Any]:
            return np.array([pickle.dumps(function(listed[index[0]]))], dtype=object)

        def drive(pool: Pool) -> NDArray[Any]:
            return pool.evaluate("job", np.arange(len(listed)))

        results = self.groups().serve({"job": job}, drive, singly=True)
        return [pickle.loads(result) for result in results]

    def groups(self, ranks_per_solve: int = 1) -> "Groups":
        """The ranks in groups of this many neighbours."""
        size = check_group_size(ranks_per_solve, self.size)
        if size not in self._layouts:
            self._layouts[size] = arrange(self._comm, size) if self._comm else Layout()
        return Groups(self, self._layouts[size])

    def _collective(self) -> AbstractContextManager[None]:
        return _apart() if self._comm else nullcontext()

    def _everywhere[T](self, function: Callable[[], T]) -> T:
        """Each rank's own value of `function`; or on all of them, the lowest rank's exception."""
        if self._comm is None:
            return function()
        try:
            value = function()
        except BaseException as error:
            anyone(self._comm, True)
            shared = self._first_error(error)
        else:
            if not anyone(self._comm, False):
                return value
            shared = self._first_error(None)
        vars(shared)["_on_all_ranks"] = True
        raise shared

    def _first_error(self, own: BaseException | None) -> BaseException:
        failure = None if own is None else Failure.of(own, self.rank)
        failures, numbers = zip(*self._comm.allgather((failure, signals.received())), strict=True)
        for number in numbers:
            signals.adopt(number)
        first: Failure = next(filter(None, failures))
        return own if own is not None and first.rank == self.rank else first.error()

    def _from_root[T](self, function: Callable[[], T]) -> T:
        values: list[T] = []

        def pickled() -> bytes:
            values.append(function())
            return pickle.dumps(values[0], pickle.HIGHEST_PROTOCOL)

        data = self._everywhere(pickled if self.is_root else bytes)
        data, number = self._comm.bcast((data, signals.received()))
        signals.adopt(number)
        return values[0] if self.is_root else pickle.loads(data)


class Groups:
    """The ranks as solve groups, each of which holds a model of its own.

    Attributes:
        count: How many solves can be under way at once.
        leads: Whether this rank is the first of its group.
        idle_share: On rank 0, `Pool.idle_share` of the latest `spread`.
    """

    def __init__(self, ranks: Ranks, layout: Layout):
        self._ranks = ranks
        self._layout = layout
        self.count = len(layout.nodes)
        self.leads = layout.rank in layout.nodes
        self.idle_share = 0.0

    def build[T](self, function: Callable[[Comm], T]) -> T:
        """Each rank's own value of `function`, which is called with its group's communicator."""
        layout = self._layout
        with self._ranks._collective():
            with signals.excusing():
                built = self._ranks._everywhere(
                    partial(together, layout, function, layout.model_comm)
                )
            signals.renew()
        return built

    def on_first[T](self, function: Callable[[], T]) -> T:
        """Call `function` on the ranks of the first group, and give rank 0's value to all."""
        layout = self._layout
        member = layout.rank < self._ranks.size // self.count

        def call() -> Any:
            with one_thread():
                return together(layout, lambda _: function(), None) if member else None

        value = self._ranks.everywhere(call)
        return self._ranks.on_root(lambda: value)

    def spread[T](
        self,
        limit_state: LimitState,
        drive: Callable[[LimitState], T],
        on_chunk: ChunkObserver | None = None,
    ) -> T:
        """Let rank 0 `drive` one limit state, whose batches are shared among the groups' own.

        With `on_chunk`, even a process on its own is asked for a fraction of a second at a time.
        """
        jobs = limit_state.jobs()

        def lead(pool: Pool) -> T:
            return drive(limit_state.with_jobs({job: partial(pool.evaluate, job) for job in jobs}))

        return self.serve(jobs, lead, on_chunk=on_chunk)

    def serve[T](self, jobs: Jobs, drive: Callable[[Pool], T], **manner: Any) -> T:
        """Serve `jobs` for as long as rank 0 `drive`s their `Pool`, made in this `manner`."""
        ranks, worker = self._ranks, Worker(self._layout, jobs)
        with ranks._collective(), one_thread():
            pool = Pool(worker, **manner)
            if self._layout.comm is None:
                return drive(pool)
            if not ranks.is_root:
                worker.serve()

            def lead() -> T:
                try:
                    return drive(pool)
                finally:
                    pool.dismiss()
                    self.idle_share = pool.idle_share

            return ranks._from_root(lead)


def checked(limit_state: LimitState) -> LimitState:
    """A user's limit state, whose replies are copied and refused if they have the wrong shape."""
    jobs = limit_state.jobs()
    return limit_state.with_jobs({name: partial(_checked, jobs[name], name) for name in jobs})


def _checked(function: BatchFunction, job: str, points: Array) -> Array:
    count = len(points)
    replies = np.array(function(points), dtype=float)
    if job == "gradient":
        fits, wanted = replies.shape == points.shape, f"{points.shape}"
    else:
        fits = replies.ndim in (1, 2) and len(replies) == count and replies.size >= count
        wanted = f"({count},), or ({count}, m) for m margins"
    if not fits:
        raise SettingError(
            f"returned shape {replies.shape} for points of shape {points.shape}. "
            f"It must return shape {wanted}.",
            job,
        )
    return replies


@contextmanager
def _apart() -> Iterator[None]:
    """While ranks go separate ways: `world` is this rank alone, and signals wait for the end."""
    token = _on_its_own.set(True)
    try:
        with signals.catching():
            yield
    finally:
        _on_its_own.reset(token)
