"""Where each of many lines enters the failure domain, searched in batches."""

from dataclasses import dataclass, field

import numpy as np

from app.reliability.limit_state import Array
from app.reliability.run import Run

#: Lines are followed this far beyond the guess: Phi(-t) has fallen by a factor of 1e9 or more.
_REACH = 6.0
#: A line that fails this far behind the origin fails all along.
_BEHIND = -6.0
_LONGEST_STEP = 3.0
#: A secant is believed when its slope is within this factor of the one before.
_SLOPE_FACTOR = 2.0
_MOST_CALLS = 40


@dataclass(frozen=True)
class Crossings:
    """What the search found on each line. Every array has shape (n,).

    Attributes:
        roots: +inf where the line stays safe; its lower limit where it fails even there.
        errors: A bound on each root's error, 0 where there is no root.
        slopes: dg/dt at the root: negative, or NaN where there is no root or g jumps.
        values: g at the evaluated point that is nearest to the root.
    """

    roots: Array
    errors: Array
    slopes: Array
    values: Array


def find_roots(
    run: Run,
    base_points: Array,
    direction: Array,
    guess: float | Array,
    slope: float | Array,
    *,
    lower: float | Array = -np.inf,
    tolerance: float = 2e-3,
    first_step: float = 0.02,
) -> Crossings:
    """Solve ``g(base_points[i] + t * direction) = 0`` by secants, with bisection where they misbehave.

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
        first_step: The least distance between a line's first two points. A short one saves a call
            where the guess is close, but lets more of the solver's noise into the slope.
    """
    directions = np.broadcast_to(direction, base_points.shape)
    columns = (np.broadcast_to(given, len(base_points)).tolist() for given in (guess, slope, lower))
    lines = [
        _Line(
            max(start, limit),
            expected,
            limit,
            max(start, limit, 0.0) + _REACH,
            tolerance,
            first_step,
        )
        for start, expected, limit in zip(*columns, strict=True)
    ]
    while unsolved := [index for index, line in enumerate(lines) if line.answer is None]:
        distances = np.array([lines[index].next for index in unsolved])
        values = run.values(base_points[unsolved] + distances[:, None] * directions[unsolved])
        for index, value in zip(unsolved, values.tolist(), strict=True):
            lines[index].take(value)
    return Crossings(*np.array([line.answer for line in lines]).reshape(-1, 4).T)


@dataclass
class _Line:
    """One line's search. `safe` and `failed` bracket the root; `seen` holds each (t, g)."""

    next: float
    slope: float
    lower: float
    upper: float
    tolerance: float
    first_step: float
    safe: float = -np.inf
    failed: float = np.inf
    seen: list[tuple[float, float]] = field(default_factory=list)
    answer: tuple[float, float, float, float] | None = None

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
        if steady and abs(root - nearest) <= self.tolerance:
            self.answer = (max(root, self.lower), abs(root - nearest), self.slope, least)
        elif self.safe >= self.upper:
            self.answer = (np.inf, 0.0, np.nan, value)
        elif self.failed <= self._floor:
            self.answer = (self.lower, 0.0, np.nan, value)
        elif width <= self.tolerance or (len(self.seen) >= _MOST_CALLS and width < np.inf):
            self.answer = (self.safe + width / 2, abs(width) / 2, np.nan, least)
        else:
            self.next = self._choose(root, steady)

    @property
    def _floor(self) -> float:
        return max(self.lower, min(_BEHIND, self.seen[0][0] - _REACH))

    def _update_slope(self) -> bool:
        """Take the newest secant's slope, and say whether it confirms the one before."""
        if len(self.seen) < 2:
            return False
        (before, old), (here, new) = self.seen[-2:]
        expected, self.slope = self.slope, (new - old) / (here - before)
        return _SLOPE_FACTOR * expected < self.slope < expected / _SLOPE_FACTOR

    def _choose(self, root: float, steady: bool) -> float:
        here, value = self.seen[-1]
        if len(self.seen) == 1 and abs(root - here) < self.first_step:
            return here + self.first_step
        inside = self.safe < root < self.failed
        if self.failed - self.safe < np.inf:
            promising = len(self.seen) <= 4 or (steady and len(self.seen) % 3)
            return root if inside and promising else (self.safe + self.failed) / 2
        edge, sign = (self.safe, 1) if value > 0 else (self.failed, -1)
        # The least step grows, so that a line that only creeps towards zero still ends.
        least = self.tolerance * 3 ** (len(self.seen) - 1)
        step = min(max(abs(root - edge), least), _LONGEST_STEP) if inside else _LONGEST_STEP
        return min(max(edge + sign * step, self._floor), self.upper)
