"""Where lines cross into failure, by safeguarded secant steps taken in batches."""

from dataclasses import dataclass

import numpy as np

from app.reliability.limit_state import Array
from app.reliability.run import Run

_TOLERANCE = 0.004
_MAX_STEPS = 12
_LONGEST_STEP = 2.0


@dataclass(frozen=True)
class Roots:
    """For each of n lines: its root, dg/dt there, the last value, and the last step's length.

    A root is -inf where the line fails at its lower end, +inf where it is safe at its upper end,
    and NaN where the search did not settle.
    """

    positions: Array
    slopes: Array
    values: Array
    errors: Array


def find_roots(
    run: Run,
    feet: Array,
    directions: Array,
    starts: Array,
    slopes: Array,
    ends: tuple[Array, Array],
) -> Roots:
    """Search ``feet + t * directions`` between `ends`, from guesses of the roots and slopes."""
    count = len(feet)
    lower, upper = ends
    position, slopes = np.clip(starts, lower, upper), slopes.copy()
    safe, failed = np.full(count, -np.inf), np.full(count, np.inf)
    before, values = np.full(count, np.nan), np.full(count, np.nan)
    roots, errors = np.full(count, np.nan), np.zeros(count)
    for _ in range(_MAX_STEPS):
        live = np.flatnonzero(np.isnan(roots))
        if not len(live):
            break
        here = position[live]
        new = run.values(feet[live] + here[:, None] * directions[live])
        secants = (new - values[live]) / (here - before[live])
        slopes[live] = np.where(secants < 0, secants, slopes[live] / np.where(secants >= 0, 4, 1))
        before[live], values[live] = here, new
        safe[live] = np.where(new > 0, here, safe[live])
        failed[live] = np.where(new > 0, failed[live], here)

        target = here - np.clip(new / slopes[live], -_LONGEST_STEP, _LONGEST_STEP)
        astray = (target < safe[live]) | (target > failed[live])
        target[astray] = (safe[live][astray] + failed[live][astray]) / 2
        settled = np.abs(target - here) < _TOLERANCE
        errors[live] = np.where(settled, np.abs(target - here), 0.0)
        roots[live] = np.select(
            [settled, failed[live] <= lower[live], safe[live] >= upper[live]],
            [target, -np.inf, np.inf],
            np.nan,
        )
        position[live] = np.clip(target, lower[live], upper[live])
    return Roots(roots, slopes, values, errors)
