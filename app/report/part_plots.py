"""Pictures of the part: its mesh with its marks, and values on it. A 1D part has no `View`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from app.mesh.data import Indices
from app.mesh.spec import Array
from app.mesh.topology import find_rows
from app.report.charts import chart, thinned
from app.report.part import Mark, Part
from app.report.style import BLUE, GREEN, GREY, INK, PINK, RED, WIDTH, box, plain_label
from app.report.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Scale = Literal["input", "positive", "negative", "signed", "share", "decades"]

_COLOURS = {"support": BLUE, "load": RED, "response": GREEN, "measurement": PINK}
MOST_MARKS = 24
#: With more edges than these, they are drawn as pixels, and then not at all.
_MOST_VECTOR_EDGES, MOST_EDGES = 1_500, 60_000
_EDGE_POINTS = 20_000
_SYMBOLS = {"support": "^", "load": "D", "response": "o", "measurement": "s"}
#: A spring along the outward normal and across it, in lengths of an arrow.
_SPRING = np.array([[0, 2, 3, 5, 7, 9, 10, 12, 12, 12], [0, 0, 2, -2, 2, -2, 0, 0, 3, -3]]).T / 18
_COLOUR_MAPS = {
    "input": "viridis",
    "positive": "YlOrRd",
    "negative": "YlOrRd_r",
    "signed": "RdBu_r",
    "share": "YlOrRd",
    "decades": "YlOrRd",
}
_BODY = (0.93, 0.94, 0.95)
#: The longest arrow, as a share of the picture's width.
_ARROW = 0.075
_BANDS = 20
#: How far below their peak values on a logarithmic scale are told apart.
_DECADES = 4


def draw_mesh(figure: "Figure", part: Part, view: View | None, marks: Sequence[Mark]) -> None:
    """The cells, with each support, load and response that is in sight."""
    if view is None:
        axes = _line_mesh(figure, part)
    else:
        colours = _face_colours(part, marks)[view.faces]
        axes = _show(figure, view, colours, margin=0.14, right=0.15 if part.dimension == 3 else 0.6)
        width = float(np.clip(12 / np.sqrt(len(part.edges)), 0.1, 0.45))
        _trace(axes, view, part.edges[~part.outline], color=GREY, linewidth=width, zorder=1.5)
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
    tags: Mapping[str, Array] | None = None,
) -> None:
    """Nodal `values` (n,), with `rings` (k, dimension) around some points, and `tags` at others.

    Some of the values must be finite. Those of a "share" or in "decades" are not negative.
    """
    if scale == "decades":
        values = np.maximum(values, 10 ** np.ceil(np.log10(values.max()) - _DECADES))
    if view is None:
        axes, spots = _draw_profile(figure, part, values, name, scale, rings), {}
        for text, point in (tags or {}).items():
            spots[text] = np.append(point, values[np.abs(part.points - point).argmin()])
    else:
        axes = _draw_bands(figure, view, values, name, scale, rings)
        spots = {text: view.project(at) for text, at in (tags or {}).items() if view.sees(at)}
    taken: list[Array] = []
    for text, spot in spots.items():
        outward = spot - np.mean([axes.get_xlim(), axes.get_ylim()], axis=1)
        _tag(axes, text, spot, np.array([0.0, outward[1] or 1.0]), INK, taken)


def _draw_bands(
    figure: "Figure", view: View, values: Array, name: str, scale: Scale, rings: Array
) -> "Axes":
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import BoundaryNorm

    ticks = levels = _levels(values[np.isfinite(values)], scale)
    if scale == "signed":  # So that one neutral band holds 0.
        levels = np.append(ticks, 2 * ticks[-1] - ticks[-2]) - (ticks[1] - ticks[0]) / 2
    colour_map = colormaps[_COLOUR_MAPS[scale]].resampled(len(levels) - 1)
    pixels = np.exp(view.sample(np.log(values))) if scale == "decades" else view.sample(values)
    bands = np.clip(np.searchsorted(levels, pixels) - 1, 0, len(levels) - 2)
    colours = colour_map(np.arange(colour_map.N))[bands, :3]
    colours[~np.isfinite(pixels) | ((scale == "share") & (pixels < levels[1] / 10))] = _BODY
    axes = _show(figure, view, colours, margin=0.03 * view.whole, right=1.2)
    if not view.whole or scale == "decades":
        _trace(axes, view, view.part.edges, color=INK, linewidth=0.25, alpha=0.4)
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
    return axes


def _levels(values: Array, scale: Scale) -> Array:
    """Round bounds of the colour bands; powers of ten for what may span several, and does."""
    from matplotlib.ticker import MaxNLocator

    low, high = float(values.min()), float(values.max())
    if scale in ("input", "decades") and 0 < 100 * low < high:
        exponents = MaxNLocator(_BANDS, steps=[1, 2.5, 5, 10]).tick_values(*np.log10([low, high]))
        return 10.0 ** np.asarray(exponents)
    if scale == "share":  # From 0, so that the samples' noise does not look like a pattern.
        low = 0.0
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
            tint = 0.5 + 0.5 * np.array(to_rgb(_COLOURS[mark.kind]))
            colours[find_rows(part.faces, mark.facets)] = tint
    return colours


def _draw_mark(axes: "Axes", view: View | None, mark: Mark, taken: list[Array]) -> None:
    colour, onto = _COLOURS[mark.kind], np.eye(2, 1) if view is None else view.axes[:2]
    seen = np.full(len(mark.anchors), True)
    if view and mark.kind != "measurement":  # Boreholes lie inside a solid.
        seen = view.sees(mark.anchors)
    if view and view.part.dimension == 2:
        _trace(axes, view, mark.facets, color=colour, linewidth=3, solid_capstyle="butt")
    if not seen.any():
        return
    anchors, arrows, normals = (a[seen] @ onto.T for a in (mark.anchors, mark.arrows, mark.normals))
    length = _ARROW * np.ptp(axes.get_xlim())
    if mark.glyph == "spring":
        for anchor, (x, y) in zip(anchors, length * normals, strict=True):
            axes.plot(*(anchor + _SPRING @ [[x, y], [-y, x]]).T, color=colour, linewidth=0.9)
    elif mark.glyph == "roller":
        x, y = (anchors + length * normals / 4).T
        axes.plot(x, y, "o", color=colour, mfc="white", markersize=6, zorder=4)
    arrows = length * arrows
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
    _tag(axes, mark.tag, anchors[0], away, colour, taken)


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
) -> "Axes":
    x, y = part.on_faces(part.points)[:, 0], part.on_faces(values)
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    axes = chart(figure, "x", plain_label(name, 32))
    axes.plot(*thinned(x, y), color=BLUE if scale in ("input", "signed") else RED)
    axes.plot(rings[:, 0], np.interp(rings[:, 0], x, y), "o", markersize=10, mfc="none", mec=INK)
    if scale == "signed":
        axes.axhline(0, color=GREY, linewidth=0.8)
    return axes


def _show(figure: "Figure", view: View, colours: Array, *, margin: float, right: float) -> "Axes":
    """Draw the part to scale, and fit the figure's height to it.

    Args:
        figure: An empty one.
        view: The part.
        colours: Red, green and blue from 0 to 1 at the pixels that show it, shape (p, 3).
        margin: The room around the part, as a share of its size.
        right: The inches to leave free at the right.
    """
    solid = view.part.dimension == 3
    left, bottom, top = (0.15, 0.5, 0.1) if solid else (0.78, 0.52, 0.14)
    low, high = np.reshape(view.extent, (2, 2)).T
    spans = high - low + 2 * margin * (high - low).max()
    width = WIDTH - left - right
    height = float(np.clip(width * spans[1] / spans[0], 1.7, 3.2))
    figure.set_size_inches(WIDTH, height + bottom + top)
    axes = figure.add_axes(box(figure, left, bottom, width, height))

    shade = 0.7 + 0.3 * view.light[:, None]
    image = np.zeros((*view.depth.shape, 4), dtype=np.uint8)
    image[view.depth > -np.inf] = 255 * np.column_stack([colours * shade, np.ones(len(shade))])
    axes.imshow(image, extent=view.extent, origin="lower", interpolation="none", aspect="auto")
    reach = np.array([width, height]) * max(spans / [width, height]) / 2
    x, y = np.column_stack([(low + high) / 2 - reach, (low + high) / 2 + reach])
    axes.set(xlim=x, ylim=y, xlabel="x", ylabel="y")
    axes.grid(False)
    axes.locator_params(nbins=5)
    if solid:
        axes.set_axis_off()
        _triad(axes, view)
    _trace(axes, view, view.part.edges[view.part.outline], color=INK, linewidth=0.7)
    return axes


def _trace(axes: "Axes", view: View, edges: Indices, **style: Any) -> None:
    """Draw what is seen of these edges, as curved as they are."""
    ends, (low, high) = view.project(view.part.points[edges]), np.reshape(view.extent, (2, 2)).T
    edges = edges[np.all((ends.max(axis=1) >= low) & (ends.min(axis=1) <= high), axis=1)]
    if not 0 < len(edges) <= MOST_EDGES:
        return
    # A straight edge needs inner points too, since a stretch of it may be out of sight.
    points = view.part.along(edges, int(np.clip(_EDGE_POINTS // len(edges), 2, 40)))
    lines = np.where(view.sees(points)[..., None], view.project(points), np.nan)
    broken = np.pad(lines, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2)
    axes.plot(*broken.T, rasterized=len(edges) > _MOST_VECTOR_EDGES, **style)


def _tag(axes: "Axes", text: str, at: Array, away: Array, colour: str, taken: list[Array]) -> None:
    """Label the point `at`, on the side `away` if that is clear of the tags in `taken`."""
    figure = axes.figure
    start = np.asarray(axes.transData.transform(at)) * 72 / figure.dpi
    corner = np.asarray(figure.bbox.size) * 72 / figure.dpi
    angles = np.arctan2(away[1], away[0]) + np.radians([40, -40, 0, 90, -90, 135, -135, 180])
    offsets = np.concatenate(
        [reach * np.column_stack([np.cos(angles), np.sin(angles)]) for reach in (24, 42)]
    )
    spots = start + offsets
    clear = np.all((spots > 11) & (spots < corner - 11), axis=1)
    for other in taken:
        clear &= np.any(np.abs(spots - other) > [24, 16], axis=1)
    choice = int(np.argmax(clear))
    taken.append(spots[choice])
    axes.annotate(
        text,
        tuple(at),
        tuple(offsets[choice]),
        textcoords="offset points",
        ha="center",
        va="center",
        fontsize=8.5,
        fontweight="bold",
        bbox={"boxstyle": "round,pad=0.25", "facecolor": "white", "edgecolor": colour},
        arrowprops={"arrowstyle": "-", "color": colour, "shrinkA": 0, "patchA": None},
        zorder=6,
    )


def _triad(axes: "Axes", view: View) -> None:
    """The directions of x, y and z, in the lower left corner."""
    inches = axes.figure.dpi_scale_trans
    origin = np.array([0.42, 0.28])
    for name, towards in zip("xyz", view.project(np.eye(3)), strict=True):
        line = np.column_stack([origin, origin + 0.22 * towards])
        axes.plot(*line, color=GREY, linewidth=1, transform=inches, clip_on=False)
        x, y = line[:, 1] + 0.08 * towards / np.linalg.norm(towards)
        axes.text(x, y, name, transform=inches, ha="center", va="center", fontsize=9)
