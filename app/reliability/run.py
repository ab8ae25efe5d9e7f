"""An estimator's view of its run: counted calls, random numbers, and where to report."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from app.reliability.errors import BudgetExhausted, SettingError
from app.reliability.evidence import Estimate
from app.reliability.limit_state import Array, BatchFunction, LimitState
from app.reliability.replies import Replies
from app.reliability.result import Calls, Doubt, Solves

#: Above this dimension, finite differences cost more than a method that needs no gradient.
MAX_DIFFERENCED_DIMENSION = 50
_DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True)
class Progress:
    """The state of a run after a batch. `level` is set when a level has just ended."""

    calls: Calls
    probability: float | None
    cv: float | None
    level: dict[str, Any] | None = None


type Observer = Callable[[Progress], None]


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
        self._max_calls = max_calls
        self._observer = observer
        self._failed_sign = failed_sign
        self._scale: float | None = None
        self._replies = Replies()
        self._earlier: Replies = earlier._replies if earlier else Replies()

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

    def values(self, points: Array) -> Array:
        """g at points of shape (n, d), as one batch. Past the cap, raises `BudgetExhausted`."""
        values = self._raw_values(points)
        for value in values[~points.any(axis=1) & np.isfinite(values)]:
            self.median_value = float(value)
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if self._scale is None and sizes.size:
            self._scale = float(np.median(sizes))
        scale = self._scale or 1.0
        return np.nan_to_num(values, nan=self.stand_in, posinf=1e6 * scale, neginf=-1e6 * scale)

    def gradients(self, points: Array) -> Array:
        """The gradients at points of shape (n, d), as one batch. Raises like `values`."""
        gradient = self.limit_state.gradient
        if gradient is None:
            gradients = self._differences(points)
        else:
            gradients = self._ask(gradient, "gradient", points, points.shape)
            failed = int((~np.isfinite(gradients).all(axis=1)).sum())
            self.solves += Solves(adjoint=len(points), batches=min(len(points), 1))
            self._count(gradient=len(points), failed=failed)
        broken = ~np.isfinite(gradients).all(axis=1)
        return np.where(broken[:, None], 0.0, gradients) if broken.any() else gradients

    def ask(self, job: str, rows: Array, cost: Calls) -> Array:
        """One of the limit state's `extras`, as one batch that counts as `cost`.

        The reply is raw, of shape (n, k), and the caller adds what it took to `solves`.
        """
        if cost.total > self._max_calls - self.calls.total:
            raise BudgetExhausted
        reply = np.reshape(self.limit_state.extras[job](rows), (len(rows), -1))
        self.solves += Solves(batches=1)
        self._count(limit_state=cost.limit_state, gradient=cost.gradient)
        return reply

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

    def warn(self, code: str, message: str) -> None:
        """Record a reason to doubt the estimate, once for each code."""
        if all(doubt.code != code for doubt in self.warnings):
            self.warnings.append(Doubt(code, message))

    def note(self, message: str) -> None:
        """Record a remark that is no reason for doubt."""
        if message not in self.notes:
            self.notes.append(message)

    def _raw_values(self, points: Array) -> Array:
        if (known := self._earlier.take(points)) is not None:
            return known
        reply = self._ask(self.limit_state.value, "value", points, (len(points),))
        if reply.ndim == 2:
            reply = reply[:, : reply.shape[1] - self.limit_state.responses].min(axis=1)
        values = reply
        self.solves += Solves(forward=len(points), batches=min(len(points), 1))
        self._replies.add(points, values)
        failed = int(np.isnan(values).sum())
        self.failed_values += failed
        self._count(limit_state=len(points), failed=failed)
        return values

    def _differences(self, points: Array) -> Array:
        shifts = np.vstack([np.zeros(self.dimension), _DIFFERENCE_STEP * np.eye(self.dimension)])
        shifted = (points[:, None, :] + shifts).reshape(-1, self.dimension)
        values = self._raw_values(shifted).reshape(len(points), len(shifts))
        with np.errstate(invalid="ignore"):
            return (values[:, 1:] - values[:, :1]) / _DIFFERENCE_STEP

    def _ask(
        self, function: BatchFunction, name: str, points: Array, shape: tuple[int, ...]
    ) -> Array:
        if len(points) > self._max_calls - self.calls.total:
            raise BudgetExhausted
        if not len(points):
            return np.empty(shape)
        # Copies both ways: the user's function may write to its argument, or reuse its reply.
        reply = np.array(function(np.array(points, dtype=float, order="C")), dtype=float)
        if (reply.shape[:1] if name == "value" and reply.ndim == 2 else reply.shape) != shape:
            raise SettingError(
                f"returned shape {reply.shape} for points of shape {points.shape}. "
                f"It must return shape {shape}.",
                name,
            )
        return reply

    def _count(self, *, limit_state: int = 0, gradient: int = 0, failed: int = 0) -> None:
        old = self.calls
        self.calls = Calls(
            old.limit_state + limit_state, old.gradient + gradient, old.failed + failed
        )
        self._tell()

    def _tell(self, level: dict[str, Any] | None = None) -> None:
        if self._observer:
            self._observer(Progress(self.calls, self.offered.probability, self.offered.cv, level))
