"""When levels that move towards failure should give up."""

from collections.abc import Sequence

import numpy as np

from app.reliability.limit_state import Array
from app.reliability.run import Run

#: Values that agree to this share of their size are equal: the rest is a solver's noise.
TIE = 1e-8
#: How often fresh samples may all give one value before g is taken for a constant.
FLAT_TRIES = 5
_WINDOW = 3
_PATIENCE = 100


def is_flat(values: Array) -> bool:
    """Whether g is the same at all samples, so that they point nowhere."""
    return bool(np.ptp(values) <= TIE * np.abs(values).max())


def is_mostly_flat(values: Array) -> bool:
    """Whether g is the same at the middle half of the samples."""
    return is_flat(np.quantile(values, [0.25, 0.75]))


def is_out_of_reach(lows: Sequence[float]) -> bool:
    """Whether a low value of g, one for each level, falls ever more slowly and far short of 0."""
    if len(lows) <= 2 * _WINDOW:
        return False
    first, middle, last = np.minimum.accumulate(lows)[-2 * _WINDOW - 1 :: _WINDOW]
    return bool(middle - last <= min(first - middle + TIE * last, last / _PATIENCE) and last > 0)


def warn_of_plateau(run: Run) -> None:
    """Say that nothing showed the way to failure."""
    run.warn(
        "flat",
        "g had one value at most of the points that were tried, so little showed the way to "
        "failure. If g is capped, remove the cap; otherwise try more --samples, or --method mc.",
    )
