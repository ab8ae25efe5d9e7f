"""Where each of many lines enters the failure domain, searched in batches."""

from dataclasses import dataclass, field

import numpy as np

from app.reliability.limit_state import Array
from app.reliability.run import Run

#: The error in t that is accepted. It bounds a line's relative error at index 4 to 2%, and the
#: secant's last step leaves far less.
TOLERANCE = 0.004
#: Lines are followed this far beyond the guess, and behind the origin: Phi(-6) is 1e-9.
_REACH = 6.0
#: A secant is believed when its slope is within this factor of the one before.
_SLOPE_FACTOR = 2.0
#: More than bisection needs over the whole reach, even with two secants between its steps.
_MOST_CALLS = 40


@dataclass(frozen=True)
class Crossings:
    """What the search found on each line. Every array has n rows.

    Attributes:
        roots: +inf where the line stays safe; its lower limit where it fails even there.
        errors: A bound on each root's error, 0 where there is no root.
        slopes: dg/dt at the root: negative, or NaN where there is no root or g jumps.
        nearest: The t at which the least |g| was seen.
        values: g there.
        responses: There too, shape (n, r).
    """

    roots: Array
    errors: Array
    slopes: Array
    nearest: Array
    values: Array
    responses: Array


def find_roots(
    run: Run,
    base_points: Array,
    direction: Array,
    guess: float | Array,
    slope: float | Array,
    *,
    lower: float | Array = -np.inf,
    tolerance: float = TOLERANCE,
    trusted: float = 0.0,
) -> Crossings:
    """Solve ``g(base_points[i] + t * direction) = 0`` by secants, safeguarded by bisection.

    Each line is taken to be safe before its root and failed beyond it. A nearly straight one takes
    two calls. All lines that are still open are evaluated together.

    Args:
        run: Pays for the calls.
        base_points: Shape (n, d).
        direction: A unit vector towards failure, shape (d,); or one a line, shape (n, d).
        guess: Where to begin: one number, or one a line.
        slope: The expected dg/dt, which is negative: one number, or one a line.
        lower: The search stays at or above this t: one number, or one a line.
        tolerance: The largest error in t that is accepted.
        trusted: A first step below this, by the expected slope, is taken for the root unchecked.
    """
    directions = np.broadcast_to(direction, base_points.shape)
    columns = (np.broadcast_to(given, len(base_points)).tolist() for given in (guess, slope, lower))
    lines = [
        _Line(max(start, low), expected, low, max(start, low, 0.0) + _REACH, tolerance, trusted)
        for start, expected, low in zip(*columns, strict=True)
    ]
    nearest, values = np.zeros(len(lines)), np.full(len(lines), np.inf)
    responses = np.empty((len(lines), run.limit_state.responses))
    while len(rows := np.flatnonzero([line.answer is None for line in lines])):
        distances = np.array([lines[row].next for row in rows])
        samples = run.evaluate(base_points[rows] + distances[:, None] * directions[rows])
        for row, value in zip(rows, samples.values.tolist(), strict=True):
            lines[row].take(value)
        better = np.abs(samples.values) <= np.abs(values[rows])
        nearest[rows[better]], values[rows[better]] = distances[better], samples.values[better]
        responses[rows[better]] = samples.responses[better]
    roots, errors, slopes = np.array([line.answer for line in lines]).reshape(-1, 3).T
    return Crossings(roots, errors, slopes, nearest, values, responses)


@dataclass
class _Line:
    """One line's search. `safe` and `failed` bracket the root; `seen` holds each (t, g).

    The `answer` is the root, a bound on its error, and the slope there.
    """

    next: float
    slope: float
    lower: float
    upper: float
    tolerance: float
    trusted: float
    safe: float = -np.inf
    failed: float = np.inf
    seen: list[tuple[float, float]] = field(default_factory=list)
    answer: tuple[float, float, float] | None = None

    def take(self, value: float) -> None:
        """Learn g at `next`; then give the answer, or choose the next point."""
        here = self.next
        self.seen.append((here, value))
        if value > 0:
            self.safe = max(self.safe, here)
        else:
            self.failed = min(self.failed, here)
        steady = self._update_slope()
        nearest, least = min(self.seen[-2:], key=lambda point: abs(point[1]))
        root = nearest - least / self.slope if self.slope < 0 else np.nan
        width = self.failed - self.safe
        step = abs(root - nearest)
        if (steady and step <= self.tolerance) or (len(self.seen) == 1 and step < self.trusted):
            self.answer = (max(root, self.lower), step, self.slope)
        elif self.safe >= self.upper:
            self.answer = (np.inf, 0.0, np.nan)
        elif self.failed <= self._floor:
            self.answer = (self.lower, 0.0, np.nan)
        elif width <= self.tolerance or (len(self.seen) >= _MOST_CALLS and width < np.inf):
            self.answer = (self.safe + width / 2, abs(width) / 2, np.nan)
        else:
            self.next = self._choose(root, steady)

    @property
    def _floor(self) -> float:
        return max(self.lower, min(0.0, self.seen[0][0]) - _REACH)

    def _update_slope(self) -> bool:
        """Take the newest secant's slope, and say whether it confirms the one before."""
        if len(self.seen) < 2:
            return False
        (before, old), (here, new) = self.seen[-2:]
        expected, self.slope = self.slope, (new - old) / (here - before)
        return _SLOPE_FACTOR * expected < self.slope < expected / _SLOPE_FACTOR

    def _choose(self, root: float, steady: bool) -> float:
        here, value = self.seen[-1]
        if len(self.seen) == 1 and abs(root - here) < self.tolerance:
            return here + self.tolerance
        inside = self.safe < root < self.failed
        if self.failed - self.safe < np.inf:
            promising = len(self.seen) <= 4 or (steady and len(self.seen) % 3)
            return root if inside and promising else (self.safe + self.failed) / 2
        edge, sign = (self.safe, 1) if value > 0 else (self.failed, -1)
        # The least step grows, so that a line that only creeps towards zero still ends.
        least = self.tolerance * 3 ** (len(self.seen) - 1)
        step = min(max(abs(root - edge), least), _REACH / 2) if inside else _REACH / 2
        return min(max(edge + sign * step, self._floor), self.upper)
