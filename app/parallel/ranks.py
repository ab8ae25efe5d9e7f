"""The MPI ranks of this program, or the one process, behind one interface.

All methods are collective. On every rank they return the same value or raise the same exception,
and a rank that has nothing to do sleeps.
"""

import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, cast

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
        with self.collective():
            value = function() if self.is_root else None
            data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        data = self._comm.bcast(data)
        return cast(T, value) if self.is_root else pickle.loads(data)

    def everywhere[T](self, function: Callable[[], T]) -> T:
        """Each rank's own value of `function`, or on all of them the first rank's exception."""
        with self.collective():
            return function()

    def map[I, T](self, function: Callable[[I], T], items: Iterable[I]) -> list[T]:
        """Call `function` on each item, which every rank must give. Free ranks take the next."""
        listed = list(items)
        if self._comm is None or not listed:
            return [function(item) for item in listed]

        def job(index: NDArray[np.intp]) -> NDArray[Any]:
            return np.array([pickle.dumps(function(listed[index[0]]))], dtype=object)

        with self.groups().serving({"job": job}, singly=True) as pool:
            results = list(pool.evaluate("job", np.arange(len(listed)))) if pool else []
        return [pickle.loads(result) for result in self.on_root(lambda: results)]

    def groups(self, ranks_per_solve: int = 1) -> "Groups":
        """The ranks in groups of this many neighbours."""
        size = check_group_size(ranks_per_solve, self.size)
        if size not in self._layouts:
            self._layouts[size] = arrange(self._comm, size) if self._comm else Layout()
        return Groups(self, self._layouts[size])

    @contextmanager
    def collective(self) -> Iterator[None]:
        """While the ranks go separate ways. All leave it together, or raise the first exception.

        Within it, `world` is this rank alone, and a signal to any rank reaches all at its end.
        """
        if self._comm is None:
            yield
            return
        token = _on_its_own.set(True)
        with signals.catching():
            own = None
            try:
                yield
            except BaseException as error:
                own = error
            _on_its_own.reset(token)
            if anyone(self._comm, own is not None or bool(signals.received())):
                self._share(own)

    def _share(self, own: BaseException | None) -> None:
        failure = None if own is None else Failure.of(own, self.rank)
        failures, numbers = zip(*self._comm.allgather((failure, signals.received())), strict=True)
        for number in numbers:
            signals.adopt(number)
        if first := next(filter(None, failures), None):
            shared = own if own is not None and first.rank == self.rank else first.error()
            vars(shared)["_on_all_ranks"] = True
            raise shared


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
        with signals.excusing(), self._ranks.collective():
            with together(self._layout):
                built = function(self._layout.model_comm)
            signals.renew()
        return built

    def on_first[T](self, function: Callable[[], T]) -> T:
        """Call `function` on the ranks of the first group, and give rank 0's value to all."""
        with self._ranks.collective():
            if self._layout.rank < self._ranks.size // self.count:
                with one_thread(), together(self._layout):
                    value = function()
        return self._ranks.on_root(lambda: value)

    @contextmanager
    def spread(
        self, limit_state: LimitState, on_chunk: ChunkObserver | None = None
    ) -> Iterator[LimitState | None]:
        """Give rank 0 one limit state, whose batches are shared among the groups' own.

        The other ranks serve it until rank 0 leaves the context, and then get None. With
        `on_chunk`, even a process on its own is asked for a fraction of a second at a time.
        """
        jobs = limit_state.jobs()
        with self.serving(jobs, on_chunk=on_chunk) as pool:
            if pool is None:
                yield None
            else:
                yield limit_state.with_jobs({job: partial(pool.evaluate, job) for job in jobs})

    @contextmanager
    def serving(self, jobs: Jobs, **manner: Any) -> Iterator[Pool | None]:
        """As `spread` for any jobs: rank 0 gets their `Pool`, made in this `manner`."""
        worker = Worker(self._layout, jobs)
        with self._ranks.collective(), one_thread():
            if not self._ranks.is_root:
                worker.serve()
                yield None
                return
            pool = Pool(worker, **manner)
            try:
                yield pool
            finally:
                pool.dismiss()
                self.idle_share = pool.idle_share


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
