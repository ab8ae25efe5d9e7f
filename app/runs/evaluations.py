"""The limit state that an estimator gets: served from the journal, or else by the ranks."""

from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from app.parallel.journal import next_prefix
from app.parallel.pool import Pool
from app.parallel.replay import load_replays
from app.reliability.limit_state import Array, LimitState
from app.runs.failed_solves import FailedSolves

#: The responses of the latest solves are kept for the sensitivities, within both of these limits.
_KEPT_ROWS, _KEPT_NUMBERS = 200_000, 4_000_000


class Evaluations:
    """One run's calls to the model, and what is worth remembering of them.

    Args:
        pool: What makes the solves.
        journal: Its folder, if the run is stored.
        failed: Where the inputs of failed solves go.
        check: Shown the points and outputs that come from the journal.

    Attributes:
        stored: How many results the journal held at the start.
        slots: For each batch that was solved, its points or the groups, whichever are more; summed.
        idle_slots: How many of those were groups with no point to solve.
    """

    def __init__(
        self,
        pool: Pool,
        journal: Path | None,
        failed: FailedSolves,
        check: Callable[[Array, Array], None] | None,
    ):
        self._pool = pool
        self._failed = failed
        self._check = check
        self._prefix = next_prefix(journal) if journal else None
        self._replays = load_replays(journal) if journal else {}
        self._outputs: deque[Array] = deque()
        self._kept_rows = 0
        self.stored = self.unused
        self.slots = self.idle_slots = 0

    @property
    def unused(self) -> int:
        """How many of the stored results have not been asked for."""
        return sum(replay.left for replay in self._replays.values())

    def limit_state(self, dimension: int) -> LimitState:
        """What the estimator calls."""
        has_gradient = "gradient" in self._pool.jobs
        return LimitState(dimension, self._values, self._gradients if has_gradient else None)

    def responses_by_g(self) -> dict[float, Array]:
        """The responses (m,) that went with each recent value of g; empty if there are none."""
        return {float(row[0]): row[1:] for outputs in self._outputs for row in outputs}

    def _values(self, points: Array) -> Array:
        outputs = self._results("value", points)
        self._failed.add("value", points[np.isnan(outputs[:, 0])])
        if outputs.shape[1] > 1:
            self._keep(outputs)
        return outputs[:, 0]

    def _gradients(self, points: Array) -> Array:
        gradients = self._results("gradient", points)
        self._failed.add("gradient", points[~np.isfinite(gradients).all(axis=1)])
        return gradients

    def _results(self, job: str, points: Array) -> Array:
        solve = partial(self._solve, job)
        if not self._replays:
            return solve(points)
        return self._replays[job].serve(points, solve, self._check if job == "value" else None)

    def _solve(self, job: str, points: Array) -> Array:
        self.slots += max(len(points), self._pool.groups)
        self.idle_slots += max(0, self._pool.groups - len(points))
        return self._pool.evaluate(job, points, journal=self._prefix).reshape(len(points), -1)

    def _keep(self, outputs: Array) -> None:
        limit = min(_KEPT_ROWS, _KEPT_NUMBERS // outputs.shape[1])
        self._outputs.append(outputs[-limit:])
        self._kept_rows += len(self._outputs[-1])
        while self._kept_rows > limit and len(self._outputs) > 1:
            self._kept_rows -= len(self._outputs.popleft())
