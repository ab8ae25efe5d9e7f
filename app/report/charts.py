"""Charts of a run that need no mesh. Each `draw_` function fills an empty figure."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from app.reliability.estimation import lognormal_interval
from app.reliability.limit_state import Array
from app.reliability.result import Result
from app.report.style import BLUE, GREY, INK, RED, WIDTH, box, plain_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS, _MOST_BARS = 1_200, 12
#: Eigenvalues below this share of the first are round-off.
_ROUND_OFF = 1e-13


def chart(figure: "Figure", xlabel: str, ylabel: str, *, counts: bool = False) -> "Axes":
    """Labelled axes that fill the figure. If `counts`, x has whole numbers only."""
    figure.set_size_inches(WIDTH, 3.1)
    axes = figure.add_axes(box(figure, 1.0, 0.52, WIDTH - 1.25, 2.3))
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.locator_params(axis="x", nbins=6, integer=counts, min_n_ticks=1)
    return axes


def thinned(x: Array, y: Array) -> tuple[Array, Array]:
    """A long curve cut down to the lowest and highest point of each stretch."""
    if len(x) <= _MOST_POINTS:
        return x, y
    stretches = np.array_split(np.arange(len(x)), _MOST_POINTS // 2)
    kept = np.unique([(rows[y[rows].argmin()], rows[y[rows].argmax()]) for rows in stretches])
    return x[kept], y[kept]


def draw_threshold_curve(figure: "Figure", curve: Mapping[str, Any], probability: float) -> None:
    """pf against the threshold, with the run's own threshold marked."""
    name = curve["constant"]
    xlabel = plain_label(name) if name else "threshold t"
    axes = chart(figure, xlabel, "failure probability" if name else "P(g ≤ t)")
    axes.set_yscale("log")
    _banded(axes, curve["thresholds"], curve["failure_probability"], curve["cv"], marker="")
    axes.plot(curve["current"], probability, "o", color=RED, markersize=7, label="this run")
    _legend(axes)


def draw_history(figure: "Figure", rows: Sequence[Mapping[str, Any]]) -> None:
    """The positive estimates so far against the calls spent."""
    calls, estimates, cvs = (
        [row[key] for row in rows] for key in ("calls", "failure_probability", "cv")
    )
    axes = chart(figure, "limit-state and gradient calls", "failure probability", counts=True)
    axes.set_yscale("log")
    axes.axhline(estimates[-1], color=GREY, linewidth=0.9, linestyle="--", label="last estimate")
    _banded(axes, calls, estimates, cvs, marker="o" if len(rows) < 40 else "")
    _legend(axes)


def draw_eigenvalues(figure: "Figure", eigenvalues: Sequence[float], rank: int) -> None:
    """Those above round-off, relative to the first; the leading `rank` are filled."""
    relative = np.array(eigenvalues) / eigenvalues[0]
    relative = relative[relative > _ROUND_OFF]
    numbers = np.arange(1, len(relative) + 1)
    axes = chart(figure, "direction", "eigenvalue over the first", counts=True)
    axes.set_yscale("log")
    axes.plot(numbers[:rank], relative[:rank], "o", color=BLUE, label="in the subspace")
    if len(relative) > rank:
        axes.plot(numbers[rank:], relative[rank:], "o", mfc="white", color=GREY, label="left out")
    if rank:
        _legend(axes)


def draw_ranks(figure: "Figure", levels: Sequence[int], ranks: Sequence[int]) -> None:
    """The subspace's rank at each level."""
    axes = chart(figure, "level", "rank", counts=True)
    axes.bar(levels, ranks, width=0.6, color=BLUE)
    axes.locator_params(axis="y", integer=True)
    axes.grid(False, axis="x")


def draw_components(figure: "Figure", name: str, components: Array) -> None:
    """A direction's components along the entries of one vector."""
    axes = chart(figure, f"index of {plain_label(name, 30)}", "component", counts=True)
    indices = np.arange(len(components), dtype=float)
    if len(components) <= 60:
        axes.bar(indices, components, color=BLUE)
    else:
        axes.plot(*thinned(indices, components), color=BLUE, linewidth=0.9)
    axes.axhline(0, color=GREY, linewidth=0.8)


def draw_repeats(figure: "Figure", results: Sequence[Result], mean: float) -> None:
    """Each run's estimate and interval, beside their mean."""
    axes = chart(figure, "run", "failure probability", counts=True)
    numbers = np.arange(1, len(results) + 1)
    low, high = np.array([result.interval or (np.nan, np.nan) for result in results]).T
    estimates = np.array([result.failure_probability for result in results], dtype=float)
    axes.axhline(mean, color=RED, linewidth=1, linestyle="--", label="mean")
    axes.vlines(numbers, low, high, color=BLUE, linewidth=1, alpha=0.6)
    axes.plot(numbers, estimates, "o", color=BLUE, label="estimate and 95% interval")
    if np.nanmin(estimates) > 0:
        axes.set_yscale("log")
    _legend(axes)


def draw_importance(figure: "Figure", importance: Mapping[str, float]) -> None:
    """The largest of the inputs' shares, as bars."""
    names = sorted(importance, key=lambda name: -importance[name])[:_MOST_BARS]
    axes = chart(figure, "importance, in percent", "")
    bars = axes.barh(range(len(names)), [100 * importance[name] for name in names], color=BLUE)
    axes.set_yticks(range(len(names)), [plain_label(name, 12) for name in names])
    axes.bar_label(bars, fmt="{:.1f}", padding=3, fontsize=9)
    axes.margins(x=0.12)
    axes.invert_yaxis()
    axes.grid(False, axis="y")


def draw_failures(
    figure: "Figure", labels: Sequence[str], failed: Array, marked: Mapping[str, Array]
) -> None:
    """The `failed` samples (k, 2) over two coordinates, and up to two `marked` sets of points."""
    axes = chart(figure, *(plain_label(label, 32) for label in labels))
    if len(failed):
        shown = failed[:: len(failed) // _MOST_POINTS + 1]
        axes.plot(*shown.T, ".", color=BLUE, alpha=0.45, mew=0, ms=7, label="failed")
    for (label, points), style in zip(marked.items(), (("+", INK), ("o", RED)), strict=False):
        axes.plot(*points.T, style[0], color=style[1], markersize=7, label=label)
    _legend(axes)


def draw_hot_spots(figure: "Figure", places: Array, shares: Sequence[float]) -> None:
    """Circles at `places` (k, dimension) whose areas are the `shares`; in 3D, the widest view."""
    places = np.pad(places, [(0, 0), (0, 1)])
    shown = np.sort(np.argsort(-np.ptp(places, axis=0), kind="stable")[:2])
    axes = chart(figure, *("xyz"[axis] for axis in shown))
    x, y = places[:, shown].T
    axes.scatter(x, y, 900 * np.array(shares), color=RED, alpha=0.5, clip_on=False)
    for *at, share in zip(x, y, shares, strict=True):
        axes.annotate(f"{share:.0%}", tuple(at), (0, 4), textcoords="offset points", ha="center")
    axes.margins(0.2)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_title("hot spots, with their shares of pf")


def _legend(axes: "Axes") -> None:
    """Above the axes, where it covers nothing."""
    axes.legend(
        ncols=3,
        columnspacing=1,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        borderaxespad=0,
        borderpad=0.2,
    )


def _banded(
    axes: "Axes",
    x: Sequence[float],
    probabilities: Sequence[float],
    cvs: Sequence[float | None],
    marker: str,
) -> None:
    """A curve of estimates, in the band of their intervals where they have any."""
    axes.plot(x, probabilities, color=BLUE, marker=marker)
    if any(cvs):
        low, high = np.array(
            [
                (np.nan, np.nan) if cv is None else lognormal_interval(probability, cv)
                for probability, cv in zip(probabilities, cvs, strict=True)
            ]
        ).T
        axes.fill_between(x, low, high, color=BLUE, alpha=0.18, linewidth=0, label="95% interval")
