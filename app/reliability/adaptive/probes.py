"""Where to look for failure modes that no gradient has pointed to."""

import numpy as np

from app.reliability.adaptive.descent import Plane
from app.reliability.limit_state import Array
from app.reliability.run import Run

_THINNINGS, _GROUPS = 8, 8


def all_around(run: Run, modes: list[Plane], scales: Array) -> Array:
    """Two opposite draws of the prior for each scale, moved to where all known modes are safe.

    A draw scaled by the reliability index reaches a hidden half-space that matters about one time
    in six, in any dimension.
    """
    half = scales[:, None] * run.rng.standard_normal((len(scales), run.dimension))
    points = np.vstack([half, -half])
    for plane in 2 * modes:
        masked = np.flatnonzero(plane.margin(points) < 0.1 * plane.distance)
        margins = plane.distance * run.rng.uniform(0.1, 1.0, len(masked))
        points[masked] += np.outer(plane.margin(points[masked]) - margins, plane.normal)
    return points


def on_the_flanks(run: Run, modes: list[Plane], count: int) -> Array:
    """Points a little beyond the modes' planes, where a narrow mode leaves room for another."""
    rng = run.rng
    chosen = [modes[k] for k in np.resize(rng.permutation(len(modes)), count)]
    points = rng.uniform(1.2, 2.5, (count, 1)) * rng.standard_normal((count, run.dimension))
    for point, plane, depth in zip(points, chosen, rng.uniform(0.2, 1.2, count), strict=True):
        point += (plane.margin(point) + depth) * plane.normal
    return points


def thinned(run: Run, point: Array) -> Array:
    """A failed point where g is flat, with the inputs that its failure does not need set to 0."""
    for _ in range(_THINNINGS):
        used = run.rng.permutation(np.flatnonzero(point))
        if len(used) < 2:
            break
        groups = np.array_split(used, min(_GROUPS, len(used)))
        trials = np.tile(point, (len(groups), 1))
        for trial, group in zip(trials, groups, strict=True):
            trial[group] = 0
        trials = trials[run.values(trials) <= 0]
        if not len(trials):
            break
        together = np.where(trials.all(axis=0), point, 0.0)
        point = together if run.values(together[None])[0] <= 0 else trials[0]
    return point
