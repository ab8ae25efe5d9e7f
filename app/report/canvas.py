"""Laying a view of the part on a figure: its axes, its pixels, its edges and its tags."""

from typing import TYPE_CHECKING, Any

import numpy as np

from app.mesh.data import Indices
from app.mesh.spec import Array
from app.report.style import GREY, INK, WIDTH
from app.report.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: With more edges than these, they are drawn as pixels, and then not at all.
_MOST_VECTOR_EDGES, MOST_EDGES = 1_500, 60_000
_EDGE_POINTS = 20_000


def show(figure: "Figure", view: View, colours: Array, *, margin: float, right: float) -> "Axes":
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
    trace(axes, view, view.part.edges[view.part.outline], color=INK, linewidth=0.7)
    return axes


def box(figure: "Figure", *inches: float) -> tuple[float, float, float, float]:
    """Left, bottom, width and height, from inches to shares of the figure."""
    left, bottom, width, height = np.array(inches) / np.tile(figure.get_size_inches(), 2)
    return left, bottom, width, height


def trace(axes: "Axes", view: View, edges: Indices, **style: Any) -> None:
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


def tag(axes: "Axes", text: str, at: Array, away: Array, colour: str, taken: list[Array]) -> None:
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
