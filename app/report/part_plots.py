"""Pictures of the part: its mesh with its marks, and values on it. A 1D part has no `View`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from app.mesh.spec import Array
from app.mesh.topology import find_rows
from app.report.canvas import box, show, tag, trace
from app.report.marks import Mark
from app.report.part import Part
from app.report.run_plots import chart, thinned
from app.report.style import BLUE, GREEN, GREY, INK, RED, WIDTH, plain_label
from app.report.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Scale = Literal["input", "positive", "negative", "signed"]

COLOURS = {"support": BLUE, "load": RED, "response": GREEN}
MOST_MARKS = 24
_SYMBOLS = {"support": "^", "load": "D", "response": "o"}
_COLOUR_MAPS = {
    "input": "viridis",
    "positive": "YlOrRd",
    "negative": "YlOrRd_r",
    "signed": "RdBu_r",
}
_BODY = (0.93, 0.94, 0.95)
#: The longest arrow, as a share of the picture's width.
_ARROW = 0.075
_BANDS = 20


def draw_mesh(figure: "Figure", part: Part, view: View | None, marks: Sequence[Mark]) -> None:
    """The cells, with each support, load and response that is in sight."""
    if view is None:
        axes = _line_mesh(figure, part)
    else:
        colours = _face_colours(part, marks)[view.faces]
        axes = show(figure, view, colours, margin=0.14, right=0.15 if part.dimension == 3 else 0.6)
        width = float(np.clip(12 / np.sqrt(len(part.edges)), 0.1, 0.45))
        trace(axes, view, part.edges[~part.outline], color=GREY, linewidth=width, zorder=1.5)
    taken: list[Array] = []
    for mark in marks[:MOST_MARKS]:
        _draw_mark(axes, view, mark, taken)


def draw_values(
    figure: "Figure",
    part: Part,
    view: View | None,
    values: Array,
    name: str,
    scale: Scale,
    rings: Array,
) -> None:
    """Nodal `values` (n,), some of them finite, with `rings` (k, dimension) around some points."""
    if view is None:
        _draw_profile(figure, part, values, name, scale, rings)
        return
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import BoundaryNorm

    ticks = levels = _levels(values[np.isfinite(values)], scale)
    if scale == "signed":  # So that one neutral band holds 0.
        levels = np.append(ticks, 2 * ticks[-1] - ticks[-2]) - (ticks[1] - ticks[0]) / 2
    colour_map = colormaps[_COLOUR_MAPS[scale]].resampled(len(levels) - 1)
    pixels = view.sample(values)
    bands = np.clip(np.searchsorted(levels, pixels) - 1, 0, len(levels) - 2)
    colours = colour_map(np.arange(colour_map.N))[bands, :3]
    colours[~np.isfinite(pixels)] = _BODY
    axes = show(figure, view, colours, margin=0.03 * view.whole, right=1.2)
    if not view.whole:
        trace(axes, view, part.edges, color=INK, linewidth=0.25, alpha=0.4)
    x, y = view.project(rings[view.sees(rings)]).T
    size = 5 if view.whole else 8
    for colour, width in (("white", 2.0), (INK, 0.9)):
        axes.plot(x, y, "o", markersize=size, mfc="none", mec=colour, mew=width, clip_on=False)

    bottom, height = np.array(axes.get_position().bounds)[1::2] * figure.get_figheight()
    bar = figure.colorbar(
        ScalarMappable(BoundaryNorm(levels, colour_map.N), colour_map),
        cax=figure.add_axes(box(figure, WIDTH - 1.1, bottom, 0.13, height)),
        label=plain_label(name, int(13 * height)),
    )
    stride = next(k for k in (1, 2, 4, 5, 10) if len(ticks) <= 3.5 * height * k)
    ticks = ticks[np.argmin(np.abs(ticks)) % stride :: stride]
    bar.set_ticks(ticks.tolist(), labels=_tick_labels(ticks))
    bar.ax.minorticks_off()


def _levels(values: Array, scale: Scale) -> Array:
    """Round bounds of the colour bands; powers of ten for an input that spans several."""
    from matplotlib.ticker import MaxNLocator

    low, high = float(values.min()), float(values.max())
    if scale == "input" and 0 < 100 * low < high:
        exponents = MaxNLocator(_BANDS, steps=[1, 2.5, 5, 10]).tick_values(*np.log10([low, high]))
        return 10.0 ** np.asarray(exponents)
    if scale == "signed":
        low, high = -max(-low, high), max(-low, high)
    if high - low <= 1e-9 * max(-low, high):
        spread = 0.05 * abs(high) or 1.0
        return np.array([-3, -1, 1, 3]) * spread + high
    return np.asarray(MaxNLocator(_BANDS, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))


def _tick_labels(ticks: Array) -> list[str]:
    """With the fewest digits that tell them apart, and at least three."""
    ticks = np.where(np.abs(ticks) < 1e-9 * np.diff(ticks).min(), 0.0, ticks)
    relative = np.diff(ticks) / np.maximum(np.abs(ticks[1:]), np.abs(ticks[:-1]))
    digits = 3 + max(0, int(-np.log10(relative.min())))
    labels = [f"{float(f'{tick:.{digits}g}'):.{max(digits, 6)}g}" for tick in ticks]
    return [label.replace("e+0", "e").replace("e-0", "e-") for label in labels]


def _face_colours(part: Part, marks: Sequence[Mark]) -> Array:
    """Each face's, shape (f, 3): in 3D, tinted where a mark covers it."""
    from matplotlib.colors import to_rgb

    colours = np.tile(_BODY, (len(part.faces), 1))
    for mark in reversed(marks):
        if part.dimension == 3 and len(mark.facets):
            tint = 0.5 + 0.5 * np.array(to_rgb(COLOURS[mark.kind]))
            colours[find_rows(part.faces, mark.facets)] = tint
    return colours


def _draw_mark(axes: "Axes", view: View | None, mark: Mark, taken: list[Array]) -> None:
    colour, onto = COLOURS[mark.kind], np.eye(2, 1) if view is None else view.axes[:2]
    seen = np.full(len(mark.anchors), True) if view is None else view.sees(mark.anchors)
    if view and view.part.dimension == 2:
        trace(axes, view, mark.facets, color=colour, linewidth=3, solid_capstyle="butt")
    if not seen.any():
        return
    anchors, arrows, normals = (a[seen] @ onto.T for a in (mark.anchors, mark.arrows, mark.normals))
    arrows = arrows * _ARROW * np.ptp(axes.get_xlim())
    moving = np.linalg.norm(arrows, axis=1) > 0
    if moving.any():
        # An arrow that pushes ends on the surface, and one that pulls starts there.
        pushes = np.sum(mark.arrows * mark.normals, axis=1)[seen, None] < -1e-6
        tails = anchors - np.where(pushes, arrows, 0)
        units: dict[str, Any] = {"angles": "xy", "scale_units": "x", "scale": 1, "units": "inches"}
        axes.quiver(
            *tails[moving].T, *arrows[moving].T, color=colour, zorder=4, width=0.016, **units
        )
    lone = len(mark.anchors) == 1
    if lone or not len(mark.facets):
        (x, y), symbol, size = anchors[~moving].T, _SYMBOLS[mark.kind], 8 if lone else 5
        axes.plot(x, y, symbol, color=colour, mec="white", mew=0.6, ms=size, zorder=4 + lone)
    away = normals[0] if normals[0].any() and view else np.array([0.0, 1.0])
    tag(axes, mark.tag, anchors[0], away, colour, taken)


def _line_mesh(figure: "Figure", part: Part) -> "Axes":
    figure.set_size_inches(WIDTH, 1.7)
    axes = figure.add_axes(box(figure, 0.2, 0.52, WIDTH - 0.4, 1.1))
    ends = np.unique(part.points[part.edges[:, :2]])
    shown = ends if len(ends) <= 300 else ends[[0, -1]]
    axes.plot(shown, np.zeros_like(shown), "|-", color=GREY, markersize=7, mew=0.5)
    room = 0.1 * np.ptp(ends)
    axes.set(xlim=(ends[0] - room, ends[-1] + room), ylim=(-1, 1.6), yticks=[], xlabel="x")
    axes.spines["left"].set_visible(False)
    axes.grid(False)
    return axes


def _draw_profile(
    figure: "Figure", part: Part, values: Array, name: str, scale: Scale, rings: Array
) -> None:
    x, y = part.on_faces(part.points)[:, 0], part.on_faces(values)
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    axes = chart(figure, "x", plain_label(name, 32))
    axes.plot(*thinned(x, y), color=BLUE if scale in ("input", "signed") else RED)
    axes.plot(rings[:, 0], np.interp(rings[:, 0], x, y), "o", markersize=10, mfc="none", mec=INK)
    if scale == "signed":
        axes.axhline(0, color=GREY, linewidth=0.8)
