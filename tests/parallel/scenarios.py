"""Programs for `test_ranks` to start under mpirun. Rank 0 prints what every rank saw, as JSON."""

import ctypes
import json
import os
import signal
import sys
import threading
import time

import numpy as np

from app.parallel import signals
from app.parallel.ranks import checked, world
from app.reliability.limit_state import LimitState
from app.support.errors import InputError

ranks = world()


def spread(build, drive, ranks_per_solve=1):
    groups = ranks.groups(ranks_per_solve)
    with groups.spread(checked(groups.build(build))) as limit_state:
        value = limit_state and drive(limit_state)
    return ranks.on_root(lambda: value)


def run(value, drive):
    return spread(lambda comm: LimitState(2, value), drive)


def numbered(count):
    return np.column_stack([np.arange(count), np.zeros(count)])


def with_rank(points):
    return np.column_stack([points[:, 0], np.full(len(points), ranks.rank)])


def outcome(function):
    try:
        return function()
    except BaseException as error:
        return f"{type(error).__name__}: {error}"


def order_is_kept():
    def uneven(points):
        time.sleep(2e-4 * len(points) * (1 + ranks.rank))
        return with_rank(points)

    def drive(limit_state):
        sizes = (1, 2, 0, 7, 1000, 3, 500, 41)
        rows = [limit_state.value(numbered(size)) for size in sizes]
        in_order = all(r[:, 0].tolist() == list(range(n)) for r, n in zip(rows, sizes, strict=True))
        return [in_order, sorted(set(rows[4][:, 1]))]

    return run(uneven, drive)


def large_batch():
    points = np.random.default_rng(0).standard_normal((40, 50_000))
    return spread(
        lambda comm: LimitState(50_000, with_rank, np.negative),
        lambda limit_state: bool((limit_state.gradient(points) == -points).all()),
    )


def root_holds_the_gil():
    """Rank 0's first solve lasts until the others could have done all the rest, many times over."""

    def value(points):
        if ranks.is_root:
            ctypes.PyDLL(None).usleep(1_500_000)
        return with_rank(points)

    return run(value, lambda limit_state: int((limit_state.value(numbered(30))[:, 1] == 0).sum()))


def waiting_cpu_share():
    started = time.process_time()
    ranks.on_root(lambda: time.sleep(0.5))
    run(with_rank, lambda limit_state: time.sleep(0.5))
    return time.process_time() - started


def jobs():
    return ranks.map(lambda item: (item**2, world().size), range(9))


def error_in_build():
    def build(comm):
        if ranks.rank == 2:
            raise InputError("is wrong.", "key")
        return LimitState(2, with_rank)

    return spread(build, lambda limit_state: 0)


def raising(error, rank):
    def value(points):
        if ranks.rank == rank:
            raise error
        return points[:, 0]

    return run(value, lambda limit_state: limit_state.value(numbered(50)))


def error_on_root():
    return raising(ZeroDivisionError("on root"), 0)


def error_on_another_rank():
    return raising(KeyError(5), 1)


def unpicklable_error():
    return raising(ValueError("holds a lock", threading.Lock()), 2)


def exit_in_a_solve():
    return raising(SystemExit(9), 1)


def error_in_drive():
    return run(with_rank, lambda limit_state: 1 / 0)


def unpicklable_value():
    return ranks.on_root(threading.Lock)


def wrong_shape():
    return run(lambda points: np.zeros(1000), lambda limit_state: limit_state.value(numbered(9)))


def ctrl_c_on_an_idle_rank():
    def build(comm):
        if ranks.rank == 2:
            threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        return LimitState(2, with_rank)

    def drive(limit_state):
        for _ in range(3000):
            limit_state.value(numbered(1))
            time.sleep(0.01)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    return spread(build, drive)


def signal_is_forgotten():
    return signals.received()


def in_groups(fails):
    def build(comm):
        def value(points):
            if fails("before"):
                raise InputError("failed before the collective call")
            total = comm.allreduce(ranks.rank)
            if fails("after"):
                raise InputError("failed after the collective call")
            return np.full(len(points), total)

        return LimitState(2, value)

    return spread(build, lambda g: sorted(set(g.value(numbered(20)))), ranks_per_solve=2)


def groups():
    return in_groups(lambda when: False)


def first_group():
    groups = ranks.groups(2)
    comm = groups.build(lambda comm: comm)
    return groups.on_first(lambda: comm.allreduce(ranks.rank + 10))


def extras_of_any_width():
    def drive(limit_state):
        job = limit_state.extras["twice"]
        return [bool((job(rows) == np.tile(rows, 2)).all()) for rows in (np.eye(9), np.eye(5, 99))]

    extras = {"twice": lambda rows: np.tile(rows, 2)}
    return spread(lambda comm: LimitState(2, with_rank, extras=extras), drive)


def widths_differ():
    def value(points):
        return np.ones((len(points), 1 + ranks.is_root))

    return run(value, lambda limit_state: limit_state.value(numbered(9)))


def group_fails_together():
    return in_groups(lambda when: when == "before" and ranks.rank >= 2)


def follower_fails_late():
    return in_groups(lambda when: when == "after" and ranks.rank == 3)


def follower_fails_alone():
    return in_groups(lambda when: when == "before" and ranks.rank == 1)


if __name__ == "__main__":
    from mpi4py import MPI

    seen = {name: outcome(globals()[name]) for name in sys.argv[1:]}
    everyone = MPI.COMM_WORLD.gather(seen)
    if ranks.is_root:
        print(json.dumps({name: [one[name] for one in everyone] for name in seen}))
