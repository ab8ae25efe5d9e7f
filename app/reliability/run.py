"""An estimator's view of its run: counted calls, random numbers, and where to report."""

import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from app.reliability.errors import BudgetExhausted, SettingError
from app.reliability.evidence import KEPT_COORDINATES, Estimate, Samples
from app.reliability.limit_state import Array, BatchFunction, LimitState
from app.reliability.result import Calls, Doubt, Solves

#: Above this dimension, finite differences cost more than a method that needs no gradient.
MAX_DIFFERENCED_DIMENSION = 50
#: In standard normal units: far above a solver's noise, and far below any curvature's scale.
_DIFFERENCE_STEP = 1e-5
#: A gradient counts as a forward solve too, unless its point was in one of so many last batches.
_REMEMBERED_BATCHES = 64


@dataclass(frozen=True)
class Progress:
    """The state of a run after a batch. `level` is set when a level has just ended."""

    calls: Calls
    probability: float | None
    cv: float | None
    level: dict[str, Any] | None = None


type Observer = Callable[[Progress], None]


def pieces(count: int, width: int) -> Iterator[slice]:
    """Slices that split `count` rows of this width into pieces of bounded size."""
    rows = max(1, KEPT_COORDINATES // width)
    for start in range(0, count, rows):
        yield slice(start, min(start + rows, count))


def margin_table(reply: Array, points: Array, responses: int = 0) -> Array:
    """A reply of `LimitState.value` at `points`, checked, with shape (n, margins + responses)."""
    count, table = len(points), reply[:, None] if reply.ndim == 1 else reply
    if table.ndim != 2 or len(table) != count or table.shape[1] <= responses:
        raise _wrong_shape("value", reply, points, f"({count},), or ({count}, m) for m margins")
    return table


def forward_differences(function: BatchFunction, points: Array) -> tuple[Array, Array]:
    """The values (n, m) and slopes (n, d, m) of a function from rows to m columns, in one batch."""
    count, dimension = points.shape
    shifts = np.vstack([np.zeros(dimension), _DIFFERENCE_STEP * np.eye(dimension)])
    shifted = (points[:, None, :] + shifts).reshape(-1, dimension)
    values = function(shifted).reshape(count, len(shifts), -1)
    with np.errstate(invalid="ignore"):
        return values[:, 0], (values[:, 1:] - values[:, :1]) / _DIFFERENCE_STEP


class Run:
    """One pass of an estimator over a limit state.

    An estimator never sees NaN or infinity. A failed solve stands in as a value of the usual size,
    on the side that `failed_sign` gives, and as a zero gradient.

    So that a run can be resumed and extended, the points that an estimator asks for may depend on
    `rng` and on the values so far. `target_cv` and `remaining` may only decide where it stops.

    A second pass gets the `earlier` one's values for nothing, while it asks for the same points.
    """

    def __init__(
        self,
        limit_state: LimitState,
        *,
        seed: int,
        target_cv: float = 0.05,
        max_calls: int = 100_000,
        observer: Observer | None = None,
        failed_sign: float = -1.0,
        calls: Calls | None = None,
        earlier: "Run | None" = None,
    ):
        self.dimension = limit_state.dimension
        self.rng = np.random.default_rng(seed)
        self.target_cv = target_cv
        self.calls: Calls = calls or Calls()
        self.solves: Solves = earlier.solves if earlier else Solves()
        self.limit_state = limit_state
        self.levels: list[dict[str, Any]] = []
        self.warnings: list[Doubt] = []
        self.notes: list[str] = []
        self.history: list[dict[str, Any]] = []
        self.offered = Estimate(None)
        self.failed_values = 0
        self.median_value: float | None = None
        self.margin_count: int | None = earlier.margin_count if earlier else None
        self._max_calls = max_calls
        self._observer = observer
        self._failed_sign = failed_sign
        self._scale: float | None = None
        self._replies = _Replies()
        self._earlier: _Replies = earlier._replies if earlier else _Replies()
        self._solved: deque[Array] = deque([np.empty(0)], maxlen=_REMEMBERED_BATCHES)

    @property
    def remaining(self) -> int:
        """The calls that are left under the cap, and those that an earlier pass has paid for."""
        return self._max_calls - self.calls.total + self._earlier.count

    @property
    def stand_in(self) -> float:
        """The value that a failed solve gets. It differs from the model's own by a trace."""
        return self._failed_sign * (self._scale or 1.0) * (1 + 1e-12)

    @property
    def gradient_cost(self) -> int:
        """The calls that one gradient takes: more than 1 where it comes from differences."""
        return 1 if self.limit_state.gradient else self.dimension + 1

    def evaluate(self, points: Array, log_ratios: Array | None = None) -> Samples:
        """Solve at points (n, d), as one batch. Past the cap, raises `BudgetExhausted`."""
        replies = np.empty((len(points), 1 + self.limit_state.responses))
        for rows in pieces(*points.shape):
            replies[rows] = self._replies_at(points[rows])
            values = replies[rows, 0]
            for value in values[~points[rows].any(axis=1) & np.isfinite(values)]:
                self.median_value = float(value)
            replies[rows, 0] = self.with_stand_ins(values)
        log_ratios = np.zeros(len(points)) if log_ratios is None else log_ratios
        return Samples(points, replies[:, 0].copy(), replies[:, 1:].copy(), log_ratios)

    def values(self, points: Array) -> Array:
        """g at points (n, d), shape (n,). Raises like `evaluate`."""
        return self.evaluate(points).values

    def gradients(self, points: Array) -> Array:
        """The gradients at points (n, d), as one batch. Raises like `evaluate`."""
        gradients = np.empty(points.shape)
        for rows in pieces(len(points), self.dimension * self.gradient_cost):
            gradients[rows] = self._gradients_at(points[rows])
        gradients[~np.isfinite(gradients).all(axis=1)] = 0
        return gradients

    def ask(self, job: str, rows: Array, cost: Calls, solves: Solves | None = None) -> Array:
        """One of the limit state's `extras`, as one batch that counts as `cost` and `solves`.

        The reply is raw, of shape (n, k).
        """
        if (known := self._earlier.take(rows)) is not None:
            return known
        if cost.total > self._max_calls - self.calls.total:
            raise BudgetExhausted
        reply = np.reshape(self.limit_state.extras[job](rows), (len(rows), -1))
        self._replies.add(rows, reply, cost.total)
        self.solves += (solves or Solves()) + Solves(batches=min(cost.total, 1))
        self._count(limit_state=cost.limit_state, gradient=cost.gradient)
        return reply

    def with_stand_ins(self, values: Array, failed: int = 0) -> Array:
        """Raw values of g, of any shape, with NaN and infinity replaced. The first set the scale.

        `failed` is how many failed solves among them have not been counted yet.
        """
        if failed:
            self.failed_values += failed
            self._count(failed=failed)
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if self._scale is None and sizes.size:
            self._scale = float(np.median(sizes))
        huge = 1e6 * (self._scale or 1.0)
        return np.nan_to_num(values, nan=self.stand_in, posinf=huge, neginf=-huge)

    @contextmanager
    def probing(self) -> Iterator[None]:
        """Within this, points are far-out trials that no estimate rests on.

        Failed solves among them are counted, but are no reason for a warning and a second pass.
        """
        failed_values = self.failed_values
        try:
            yield
        finally:
            self.failed_values = failed_values

    def offer(self, estimate: Estimate) -> None:
        """Give the best estimate so far, which stands if the budget or a signal ends the run."""
        self.offered = estimate
        if estimate.probability is not None:
            row = {"failure_probability": estimate.probability, "cv": estimate.cv}
            self.history.append({"calls": self.calls.total, **row})
        self._tell()

    def level(self, **row: Any) -> None:
        """Record a finished level or iteration, as a row of plain numbers and words."""
        self.levels.append(row)
        self._tell(row)

    @contextmanager
    def stage(self, name: str) -> Iterator[dict[str, Any]]:
        """Record the calls made within this as a row, with whatever is put into the one given."""
        before, row = self.calls, dict[str, Any]()
        try:
            yield row
        finally:
            if self.calls != before:
                samples = self.calls.limit_state - before.limit_state
                gradients = self.calls.gradient - before.gradient
                self.level(stage=name, samples=samples, gradients=gradients, **row)

    def warn(self, code: str, message: str) -> None:
        """Record a reason to doubt the estimate, once for each code."""
        if all(doubt.code != code for doubt in self.warnings):
            self.warnings.append(Doubt(code, message))

    def note(self, message: str) -> None:
        """Record a remark that is no reason for doubt."""
        if message not in self.notes:
            self.notes.append(message)

    def _replies_at(self, points: Array) -> Array:
        """Shape (n, 1 + responses): the lowest margin as the model gave it, and the responses."""
        if (known := self._earlier.take(points)) is not None:
            return known
        count, responses = len(points), self.limit_state.responses
        table = margin_table(self._call(self.limit_state.value, points), points, responses)
        margins = self.margin_count = table.shape[1] - responses
        replies = np.column_stack([table[:, :margins].min(axis=1), table[:, margins:]])
        self._replies.add(points, replies, count)
        self._solved.append(_fingerprints(points))
        failed = int(np.isnan(replies[:, 0]).sum())
        self.failed_values += failed
        self.solves += Solves(forward=count, batches=1)
        self._count(limit_state=count, failed=failed)
        return replies

    def _gradients_at(self, points: Array) -> Array:
        if self.limit_state.gradient is None:
            return forward_differences(self._replies_at, points)[1][:, :, 0]
        gradients = self._call(self.limit_state.gradient, points)
        if gradients.shape != points.shape:
            raise _wrong_shape("gradient", gradients, points, str(points.shape))
        unsolved = np.isin(_fingerprints(points), np.concatenate(self._solved), invert=True)
        self.solves += Solves(forward=int(unsolved.sum()), adjoint=len(points), batches=1)
        self._count(gradient=len(points), failed=int((~np.isfinite(gradients).all(axis=1)).sum()))
        return gradients

    def _call(self, function: BatchFunction, points: Array) -> Array:
        if len(points) > self._max_calls - self.calls.total:
            raise BudgetExhausted
        # Copies both ways: the user's function may write to its argument, or reuse its reply.
        return np.array(function(np.array(points, dtype=float, order="C")), dtype=float)

    def _count(self, *, limit_state: int = 0, gradient: int = 0, failed: int = 0) -> None:
        old = self.calls
        self.calls = Calls(
            old.limit_state + limit_state, old.gradient + gradient, old.failed + failed
        )
        self._tell()

    def _tell(self, level: dict[str, Any] | None = None) -> None:
        if self._observer:
            self._observer(Progress(self.calls, self.offered.probability, self.offered.cv, level))


class _Replies:
    """One pass's replies in order, for a second that asks for the same. They cost `count` calls."""

    def __init__(self) -> None:
        self.count = 0
        self._size = 0
        self._batches: deque[tuple[int, Array, int]] = deque()

    def add(self, points: Array, replies: Array, calls: int) -> None:
        """Keep a batch while there is room. Later ones are solved again."""
        if self._size < KEPT_COORDINATES:
            self._batches.append((_checksum(points), replies, calls))
            self._size += replies.size
            self.count += calls

    def take(self, points: Array) -> Array | None:
        """The next batch's replies if it had these points; if not, all the rest is dropped."""
        if not self._batches:
            return None
        checksum, replies, calls = self._batches.popleft()
        self.count -= calls
        if len(replies) == len(points) and checksum == _checksum(points):
            return replies
        self._batches.clear()
        self.count = 0
        return None


def _checksum(points: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(points).data)


def _fingerprints(points: Array) -> Array:
    """One number for each point, which does not depend on the batch that it is in."""
    return np.sum(np.ascontiguousarray(points) * np.sqrt(np.arange(points.shape[1]) + np.pi), 1)


def _wrong_shape(name: str, reply: Array, points: Array, wanted: str) -> SettingError:
    return SettingError(
        f"returned shape {reply.shape} for points of shape {points.shape}. "
        f"It must return shape {wanted}.",
        name,
    )
