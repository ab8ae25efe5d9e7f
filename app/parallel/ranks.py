"""The MPI ranks of this program, or the one process, behind one interface.

All methods are collective. On every rank they return the same value or raise the same exception,
and a rank that has nothing to do sleeps.
"""

import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.parallel import signals
from app.parallel.environment import one_thread
from app.parallel.launcher import Comm, launched_world
from app.parallel.layout import Layout, arrange, check_group_size
from app.parallel.messages import Failure, anyone, meet
from app.parallel.pool import Pool
from app.parallel.worker import Jobs, Worker, together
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
            return pool.evaluate("job", np.arange(len(listed)), singly=True)

        return [pickle.loads(result) for result in self.serve(lambda _: {"job": job}, drive)]

    def run[T](
        self,
        build: Callable[[Comm], LimitState],
        drive: Callable[[LimitState], T],
        *,
        ranks_per_solve: int = 1,
    ) -> T:
        """Build a limit state on every solve group, and let rank 0 `drive` all of them as one.

        Here a limit state's `value` may return rows of any fixed width, of shape (n, k).
        """
        built: list[LimitState] = []

        def build_jobs(comm: Comm) -> Jobs:
            built.append(build(comm))
            return limit_state_jobs(built[0], value_shape=None)

        def drive_pool(pool: Pool) -> T:
            def spread(job: str, points: Array) -> Array:
                return pool.evaluate(job, points) if len(points) else pool.call(job, points)

            gradient = built[0].gradient and partial(spread, "gradient")
            return drive(LimitState(built[0].dimension, partial(spread, "value"), gradient))

        return self.serve(build_jobs, drive_pool, ranks_per_solve=ranks_per_solve)

    def serve[T](
        self, build: Callable[[Comm], Jobs], drive: Callable[[Pool], T], *, ranks_per_solve: int = 1
    ) -> T:
        """Build named jobs on every solve group, and let rank 0 `drive` the pool of them."""
        layout = self._layout(check_group_size(ranks_per_solve, self.size))
        with self._collective():
            with signals.excusing():
                jobs = self._everywhere(lambda: together(layout, build, layout.model_comm))
            signals.renew()
            with one_thread(), closing(Worker(layout, jobs)) as worker:
                if self._comm is None:
                    return drive(Pool(worker))
                if not self.is_root:
                    worker.serve()
                return self._from_root(partial(_lead, worker, drive))

    def _layout(self, group_size: int) -> Layout:
        if group_size not in self._layouts:
            self._layouts[group_size] = arrange(self._comm, group_size) if self._comm else Layout()
        return self._layouts[group_size]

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


def limit_state_jobs(limit_state: LimitState, value_shape: tuple[int, ...] | None) -> Jobs:
    """A limit state's functions as jobs, which check that each point gets a row of its shape."""
    jobs = {"value": partial(_checked, limit_state.value, "value", value_shape)}
    if limit_state.gradient:
        shape = (int(limit_state.dimension),)
        jobs["gradient"] = partial(_checked, limit_state.gradient, "gradient", shape)
    return jobs


def _checked(
    function: BatchFunction, name: str, row_shape: tuple[int, ...] | None, points: Array
) -> Array:
    given = points.shape
    results = np.array(function(points), dtype=float)
    shape = (given[0], *(results.shape[1:] if row_shape is None else row_shape))
    if results.shape != shape:
        raise SettingError(
            f"returned shape {results.shape} for points of shape {given}. "
            f"It must return shape {shape}.",
            name,
        )
    return results


def _lead[T](worker: Worker, drive: Callable[[Pool], T]) -> T:
    pool = Pool(worker)
    try:
        return drive(pool)
    finally:
        pool.dismiss()


@contextmanager
def _apart() -> Iterator[None]:
    """While ranks go separate ways: `world` is this rank alone, and signals wait for the end."""
    token = _on_its_own.set(True)
    try:
        with signals.catching():
            yield
    finally:
        _on_its_own.reset(token)
