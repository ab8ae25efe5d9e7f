"""Any continuous distribution, accurate in both tails, from its density alone.

Many of SciPy's families take an upper tail as 1 - cdf, which has no digits left where rare
failures lie, and some search for each quantile, which is too slow for a field. So the density is
integrated once, from each end inwards, and the result is interpolated.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from app.inputs.families import LOG_ROOT_TWO_PI, Pair, normal_quantile
from app.reliability.limit_state import Array
from app.support.errors import InputError

# The table reaches this far in standard normal units, to a probability of 2e-33, in steps that
# leave a cubic's error near 1e-9.
_REACH, _STEP = 12.0, 1 / 32
# A panel is halved until Simpson's rule and Gauss's agree on it to this share of its tail.
_TOLERANCE = 1e-7
_MOST_HALVINGS, _MOST_PANELS = 50, 50_000
# Nearer to a bound than this share of it, rounding spoils the density.
_CLOSEST = 1e-8


@dataclass(frozen=True)
class _Axis:
    """A coordinate t that runs over all reals, and in which any tail is tame."""

    lower: float
    upper: float
    median: float
    width: float

    def position(self, x: Array) -> Array:
        """The t of each value."""
        if self.lower == -math.inf and self.upper == math.inf:
            return np.arcsinh((x - self.median) / self.width)
        gaps = ((1, x - self.lower, self.lower), (-1, self.upper - x, self.upper))
        return np.sum([sign * np.log(gap) for sign, gap, end in gaps if math.isfinite(end)], axis=0)

    def value(self, t: Array) -> Pair:
        """The value at each t, and its derivative."""
        match math.isfinite(self.lower), math.isfinite(self.upper):
            case True, True:
                above, below = ((self.upper - self.lower) * special.expit(s) for s in (t, -t))
                x = np.where(t < 0, self.lower + above, self.upper - below)
                return x, above * special.expit(-t)
            case True, False:
                return self.lower + np.exp(t), np.exp(t)
            case False, True:
                return self.upper - np.exp(-t), np.exp(-t)
        return self.median + self.width * np.sinh(t), self.width * np.cosh(t)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A `Family`, as splines between a standard normal value z and the position t on an axis."""

    axis: _Axis
    t_of_z: Any
    z_of_t: Any

    @property
    def support(self) -> tuple[float, float]:
        return self.axis.lower, self.axis.upper

    def tails(self, x: Array) -> Pair:
        z = _continued(self.z_of_t, self.axis.position(x))[0]
        return special.ndtr(z), special.ndtr(-z)

    def quantile(self, below: Array, above: Array) -> Pair:
        z = normal_quantile(below, above)
        t, slope = _continued(self.t_of_z, z)
        x, stretch = self.axis.value(np.clip(t, -700, 700))
        return x, -0.5 * z**2 - LOG_ROOT_TWO_PI - np.log(slope * stretch)


@np.errstate(all="ignore")
def tabulate_density(
    density: Callable[[Array], Array], support: tuple[float, float], quartiles: Array
) -> Tabulated:
    """The distribution with this density. Its three `quartiles` need only be roughly right."""
    axis = _Axis(*support, quartiles[1], quartiles[2] - quartiles[0])

    def along(t: Array) -> Array:
        x, stretch = axis.value(t)
        return np.nan_to_num(density(x) * stretch, posinf=0.0)

    low, middle, high = axis.position(quartiles)
    edges = middle + (high - low) * np.sinh(np.arange(-80, 81) / 4)
    nearest = [end + sign * _CLOSEST * abs(end) for sign, end in zip((1, -1), support, strict=True)]
    limits = np.where(np.isfinite(support), axis.position(np.array(nearest)), [-np.inf, np.inf])
    edges = np.unique(np.clip(edges, *np.clip(limits, -300, 300)))
    t, z, total = _scores(along, edges)
    if not abs(total - 1) < 1e-4:
        raise InputError(
            f"its density adds up to {total:.6g} and not 1, so its tails cannot be trusted. Use "
            "other parameters, or another distribution."
        )
    kept = np.abs(z) < _REACH + 1
    z, first = np.unique(z[kept], return_index=True)
    t = t[kept][first]
    slopes = np.exp(-0.5 * z**2 - LOG_ROOT_TWO_PI) * total / along(t)
    return Tabulated(axis, rising_spline(z, t, slopes), rising_spline(t, z, 1 / slopes))


def _scores(density: Callable[[Array], Array], edges: Array) -> tuple[Array, Array, float]:
    """Finer `edges`, the standard normal value at each, and the density's whole integral."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    nodes = (np.concatenate([nodes, [-1, 1]]) + 1) / 2
    rules = np.array([[*weights / 2, 0, 0], [0, 0, 4 / 6, 0, 0, 1 / 6, 1 / 6]])
    # Beyond the edges the density falls as an exponential, if it has not vanished.
    at_ends = density(edges[[0, -1]])
    beyond = np.nan_to_num(at_ends / np.log(density(edges[[0, -1]] + [1, -1]) / at_ends), posinf=0)
    beyond = beyond.clip(0)
    sums, fresh = np.empty((len(edges) - 1, 2)), np.ones(len(edges) - 1, dtype=bool)
    for _ in range(_MOST_HALVINGS):
        starts, widths = edges[:-1][fresh, None], np.diff(edges)[fresh, None]
        sums[fresh] = widths * density(starts + widths * nodes) @ rules.T
        below = np.cumsum([beyond[0], *sums[:, 0]])
        above = np.cumsum([beyond[1], *sums[::-1, 0]])[::-1]
        total = float(below[-1] + beyond[1])
        t, z = edges, normal_quantile(below / total, above / total)
        tails = np.minimum(below[1:], above[:-1]).clip(special.ndtr(-_REACH))
        rough = np.abs(sums[:, 0] - sums[:, 1]) > _TOLERANCE * tails
        middles = (edges[:-1] + edges[1:]) / 2
        split = rough | (np.diff(z.clip(-_REACH - 1, _REACH + 1)) > _STEP)
        split &= (edges[:-1] < middles) & (middles < edges[1:])
        if not split.any() or len(edges) > _MOST_PANELS:
            break
        edges = np.sort(np.concatenate([edges, middles[split]]))
        sums, fresh = np.repeat(sums, 1 + split, axis=0), np.repeat(split, 1 + split)
    return t, z, total


def rising_spline(x: Array, y: Array, slopes: Array) -> Any:
    """Hermite's cubic, with slopes of at most three times the secants', which keeps it rising."""
    from scipy.interpolate import CubicHermiteSpline

    secants = np.pad(np.diff(y) / np.diff(x), 1, mode="edge")
    return CubicHermiteSpline(x, y, np.fmin(slopes, 3 * np.minimum(secants[1:], secants[:-1])))


def _continued(spline: Any, x: Array) -> Pair:
    """A spline's values and slopes, with straight lines beyond its ends."""
    inside = np.clip(x, spline.x[0], spline.x[-1])
    slopes = spline(inside, 1)
    return spline(inside) + slopes * (x - inside), slopes
