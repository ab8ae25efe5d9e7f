"""How the ranks form solve groups, which groups share a node, and how a group acts as one."""

import math
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from app.parallel import signals
from app.parallel.launcher import Comm
from app.parallel.messages import Failure, anyone, meet
from app.support.errors import InputError, RunError

#: How long a rank that failed waits for the rest of its group, before it takes them to be stuck.
_PATIENCE = 5.0


class Counter:
    """A number in a node's shared memory, to which any of its ranks can add.

    No rank has to answer, so work can be claimed while every other rank is inside a solve.
    """

    def __init__(self, node: Comm):
        from mpi4py import MPI

        self._window = MPI.Win.Allocate_shared(8 if node.rank == 0 else 0, 8, comm=node)
        self._window.Lock_all(MPI.MODE_NOCHECK)
        if node.rank == 0:
            np.frombuffer(self._window.tomemory(), dtype=np.int64)[0] = 0
        self._window.Sync()
        node.Barrier()

    def add(self, amount: int) -> int:
        """Add `amount`, and return the number as it was before."""
        before = np.zeros(1, dtype=np.int64)
        self._window.Fetch_and_op(np.array([amount], dtype=np.int64), before, 0)
        self._window.Flush(0)
        return int(before[0])


@dataclass(frozen=True)
class Layout:
    """One rank's place among the others. The defaults describe a process on its own.

    Attributes:
        comm: All ranks.
        model_comm: This rank's solve group, for the model's use.
        group_comm: The same ranks, for agreeing on how a solve ended; None for a group of one.
        followers: If this rank leads a group, the other ranks in it.
        nodes: For each group's first rank, its leader: the lowest rank of its node.
        cores: How many groups can run at once on the cores that the ranks may use.
        counter: That of this rank's node.
        counted: On rank 0, the value of each node's counter between batches.
    """

    comm: Comm = None
    rank: int = 0
    model_comm: Comm = None
    group_comm: Comm = None
    followers: range = range(0)
    nodes: dict[int, int] = field(default_factory=lambda: {0: 0})
    cores: int = 1
    counter: Any = None
    counted: dict[int, int] = field(default_factory=dict)


def check_group_size(ranks_per_solve: object, size: int) -> int:
    """`ranks_per_solve`, if `size` ranks can be split into groups of that many."""
    divisors = [number for number in range(1, size + 1) if size % number == 0]
    whole = isinstance(ranks_per_solve, Integral) and not isinstance(ranks_per_solve, bool)
    if whole and ranks_per_solve in divisors:
        return divisors[divisors.index(ranks_per_solve)]
    raise InputError(
        f"must divide the number of ranks, {size}, and {ranks_per_solve!r} does not. Use "
        f"{' or '.join(map(str, divisors))}, or start a multiple of it with mpirun -n.",
        "--ranks-per-solve",
    )


def arrange(comm: Comm, group_size: int) -> Layout:
    """Split `comm` into groups of neighbouring ranks. Collective."""
    from mpi4py import MPI

    meet(comm)
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    first_on_node = node.group.Translate_ranks([0], comm.group)[0]
    places = comm.allgather((first_on_node, _usable_cores()))
    cores = {(node_name, core) for node_name, usable in places for core in usable}
    group = comm.Split(comm.rank // group_size) if group_size > 1 else None
    leads = comm.rank % group_size == 0
    return Layout(
        comm=comm,
        rank=comm.rank,
        model_comm=group.Dup() if group else MPI.COMM_SELF,
        group_comm=group,
        followers=range(comm.rank + 1, comm.rank + group_size) if leads else range(0),
        nodes={leader: places[leader][0] for leader in range(0, comm.size, group_size)},
        cores=max(1, len(cores) // group_size),
        counter=Counter(node),
    )


def _usable_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


@contextmanager
def together(layout: Layout) -> Iterator[None]:
    """Around work that is collective over a solve group: all of its ranks finish, or all raise.

    A rank that fails alone may leave the others waiting for it inside the model, where nothing can
    reach them. It then prints its error and aborts the whole program.
    """
    group = layout.group_comm
    if group is None:
        with signals.abandoning([signal.SIGINT], repeat=2):
            yield
        return
    try:
        yield
    except BaseException as error:
        failure = Failure.of(error, layout.rank)
        # Higher ranks wait a little longer, so that only one of them speaks.
        if anyone(group, True, seconds=_PATIENCE + math.log2(1 + layout.rank)) is None:
            _abort(layout, error, failure)
        group.allgather(failure)
        raise
    if anyone(group, False):
        raise next(filter(None, group.allgather(None))).error()


def _abort(layout: Layout, error: BaseException, failure: Failure) -> None:
    text = str(error) if isinstance(error, InputError | RunError) else failure.trace
    sys.stderr.write(f"Rank {layout.rank} failed apart from its solve group, so all end: {text}\n")
    sys.stderr.flush()
    time.sleep(0.1)  # The launcher drops what it has not yet passed on.
    layout.comm.Abort(2 if isinstance(error, InputError) else 1)
