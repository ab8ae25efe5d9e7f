"""What is seen of a 2D or 3D part from one direction, pixel by pixel.

Matplotlib has no depth buffer, and sorting faces by depth goes wrong on coarse meshes. With one of
our own, a picture's size and the time to draw it also stay the same however fine the mesh is.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from app.mesh.data import Indices
from app.mesh.spec import Array
from app.report.part import Part

_PIXELS = 700
_TRIAL_PIXELS = 200
#: Oblique directions to the viewer, from above and then from below; z is up in the picture.
_EYES = [
    np.array([0.62 * x, 0.95 * y, 0.6 * z])
    for z, y, x in itertools.product((1, -1), (-1, 1), (1, -1))
]
#: In the view's axes: from above the viewer's left shoulder.
_LIGHT = np.array([-0.3, 0.6, 0.74])


@dataclass(frozen=True)
class View:
    """A parallel projection of a part. Pixel (i, j) has its centre at ``origin + step * (j, i)``.

    Attributes:
        axes: The picture's right, up and the direction to the viewer, as rows: (3, dimension).
        whole: Whether it holds all of the part, and is no close-up.
        depth: Shape (rows, columns): greater is nearer, and -inf is the background.
        faces: For each pixel that shows the part, in row order: its face, shape (p,).
        corners: Its triangle, as indices into `Part.on_faces`, shape (p, 3).
        weights: Its barycentric coordinates in that triangle, shape (p, 3).
        light: How brightly it is lit, from 0 to 1, shape (p,).
    """

    part: Part
    axes: Array
    whole: bool
    origin: Array
    step: float
    depth: Array
    faces: Indices
    corners: Indices
    weights: Array
    light: Array

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The picture's left, right, bottom and top."""
        low = self.origin - self.step / 2
        high = low + self.step * np.array(self.depth.shape[::-1])
        return low[0], high[0], low[1], high[1]

    def project(self, points: Array) -> Array:
        """From shape (..., dimension) to the picture's plane, shape (..., 2)."""
        return points @ self.axes[:2].T

    def sample(self, values: Array) -> Array:
        """Nodal values (n,) at the pixels that show the part, shape (p,)."""
        return np.einsum("pi,pi->p", self.part.on_faces(values)[self.corners], self.weights)

    def sees(self, points: Array) -> NDArray[np.bool_]:
        """Which points, of shape (..., dimension), are in the picture and not hidden."""
        pixel = np.rint((self.project(points) - self.origin) / self.step).astype(int)
        column, row = np.moveaxis(pixel, -1, 0)
        farthest = np.full(row.shape, np.inf)
        for down, across in itertools.product((-1, 0, 1), repeat=2):
            i = np.clip(row + down, 0, self.depth.shape[0] - 1)
            j = np.clip(column + across, 0, self.depth.shape[1] - 1)
            farthest = np.minimum(farthest, self.depth[i, j])
        inside = np.all((pixel >= 0) & (pixel < self.depth.shape[::-1]), axis=-1)
        return inside & (points @ self.axes[2] >= farthest - self.step)


def look(
    part: Part,
    eye: Array | None = None,
    pixels: int = _PIXELS,
    close_up: tuple[Array, float] | None = None,
) -> View:
    """The view of a 2D part, or of a 3D part from the direction `eye`.

    A `close_up` is a point, and how far from it the picture reaches.
    """
    axes = np.eye(3, 2)
    if eye is not None:
        right = np.cross([0, 0, 1], eye)
        axes = np.array([right, np.cross(eye, right), eye])
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    points = part.on_faces(part.points) @ axes.T
    low, high = points[:, :2].min(axis=0), points[:, :2].max(axis=0)
    if close_up:
        centre, reach = axes[:2] @ close_up[0], close_up[1]
        low, high = centre - reach, centre + reach
    step = float((high - low).max()) / pixels
    origin = low - 1.5 * step
    columns, rows = ((high - low) / step).astype(int) + 4
    starts = np.arange(len(part.faces)) * len(part.lattice)
    corners = (starts[:, None, None] + part.triangles).reshape(-1, 3)
    triangles = (points[corners] - np.append(origin, 0)) / step

    triangle, column, row, weights = _fragments(triangles[:, :, :2], columns, rows)
    depths = step * np.einsum("pi,pi->p", triangles[triangle, :, 2], weights)
    pixel = row * columns + column
    depth = np.full(rows * columns, -np.inf)
    np.maximum.at(depth, pixel, depths)
    nearest = np.flatnonzero(depths == depth[pixel])
    winner = np.zeros(len(depth), dtype=int)
    winner[pixel[nearest]] = nearest
    winner = winner[depth > -np.inf]
    shown = triangle[winner]
    return View(
        part=part,
        axes=axes,
        whole=close_up is None,
        origin=origin,
        step=step,
        depth=depth.reshape(rows, columns),
        faces=shown // len(part.triangles),
        corners=corners[shown],
        weights=weights[winner],
        light=np.ones(len(shown)) if eye is None else _light(triangles)[shown],
    )


def best_eye(part: Part, values: Array | None, points: Array) -> Array:
    """The direction that shows the greatest of nodal `values` (n,), and then most of `points`."""
    points = points.reshape(-1, 3)

    def merit(eye: Array) -> float:
        view = look(part, eye, _TRIAL_PIXELS)
        score = 0.3 * float(view.sees(points).sum()) / max(len(points), 1)
        if values is not None and np.ptp(values) > 0:
            heat = (view.sample(values) - values.min()) / np.ptp(values)
            # The hottest pixels: a peak that is seen edge-on has few of them.
            score += float(np.sort(heat)[-max(len(heat) // 200, 1) :].mean())
        return score

    merits = np.array([merit(eye) for eye in _EYES])
    return _EYES[int(np.argmax(merits >= merits.max() - 0.03))]


def _fragments(
    triangles: Array, columns: int, rows: int
) -> tuple[Indices, Indices, Indices, Array]:
    """The pixels in triangles (t, 3, 2): each one's triangle, x, y and barycentric coordinates."""
    after, before = np.roll(triangles, -1, axis=1), np.roll(triangles, 1, axis=1)
    sides = before - after
    areas = sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]
    solid = np.flatnonzero(np.abs(areas) > 1e-9)
    heights = triangles[solid, :, 1]
    owner, y = _whole_numbers(heights.min(axis=1), heights.max(axis=1), rows)
    owner = solid[owner]
    # Along a row, each barycentric coordinate is slope * x + offset, and must not be negative.
    sides, after = sides[owner] / areas[owner, None, None], after[owner]
    slopes = -sides[:, :, 1]
    offsets = sides[:, :, 0] * (y[:, None] - after[:, :, 1]) - slopes * after[:, :, 0]
    level = np.abs(slopes) < 1e-9
    zeros = -offsets / np.where(level, 1, slopes)
    widths = triangles[owner, :, 0]
    left = np.where(~level & (slopes > 0), zeros, widths.min(axis=1, keepdims=True)).max(axis=1)
    right = np.where(~level & (slopes < 0), zeros, widths.max(axis=1, keepdims=True)).min(axis=1)
    run, x = _whole_numbers(left, right, columns)
    return owner[run], x, y[run], slopes[run] * x[:, None] + offsets[run]


def _whole_numbers(low: Array, high: Array, limit: int) -> tuple[Indices, Indices]:
    """Those from 0 to below `limit` in each closed range, with the range that each is from."""
    first = np.ceil(np.clip(low - 1e-6, 0, limit)).astype(int)
    last = np.floor(np.clip(high + 1e-6, -1, limit - 1)).astype(int)
    counts = np.maximum(last - first + 1, 0)
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (first - np.cumsum(counts) + counts)[owner]


def _light(triangles: Array) -> Array:
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    towards = np.sign(normals[:, 2]) * (normals @ _LIGHT)
    return np.clip(towards / np.maximum(np.linalg.norm(normals, axis=1), 1e-300), 0, 1)
