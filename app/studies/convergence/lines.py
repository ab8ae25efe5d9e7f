"""Comparing pf between two models along the same lines in standard normal space.

If a line's foot is drawn from the base model's failure domain, the mean of the other model's
probability on that line, over the base's, is the ratio of the two pf. The roots of the two move
together, so a few lines give the ratio far more exactly than either pf is known. A rotation
leaves the prior as it is, so each mode's lines are turned with its gradient, which removes the
rest of the first-order noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtri_exp

from app.reliability.design_point.cells import cell_entries
from app.reliability.design_point.descent import Tangent
from app.reliability.design_point.roots import find_roots
from app.reliability.evidence import Estimate, Indices
from app.reliability.limit_state import Array
from app.reliability.run import Run
from app.studies.failures import collect_failures

_LINES = 20
_LINES_A_MODE = 4
_MOST_MODES = 8
#: How much of pf may lie on lines that do not cross the limit state just once.
_STRAY_SHARE = 0.02
_FURTHEST = 15.0


@dataclass(frozen=True)
class Probes:
    """Lines through the base model's failure domain.

    Attributes:
        planes: The base model, linearised at each mode's most likely point.
        modes: The mode along whose direction each line runs, shape (n,).
        base_points: Shape (n, d).
        roots: Where the base model begins to fail, shape (n,).
        weights: Each line's share of the base pf, shape (n,).
    """

    planes: list[Tangent]
    modes: Indices
    base_points: Array
    roots: Array
    weights: Array


def lay_lines(run: Run, estimate: Estimate) -> Probes | None:
    """Choose lines from an estimate's evidence; None if its failure domain does not suit lines."""
    points, weights, groups = _failed_points(estimate)
    if not estimate.modes and not len(points):
        return None
    anchors = np.array([mode.point for mode in estimate.modes] or [weights @ points])
    planes = _linearise(run, anchors) if len(anchors) <= _MOST_MODES else None
    if planes is None:
        return None
    sampled = len(points) > 0
    if sampled:
        points, weights = _resample(run.rng, points, weights, groups, _nearest(planes, points))
        modes = _nearest(planes, points)
    else:
        count = max(_LINES // len(anchors), _LINES_A_MODE)
        modes = np.repeat(np.arange(len(anchors)), count)
        points = run.rng.standard_normal((len(modes), run.dimension))
    directions = _directions(planes)[modes]
    along = np.einsum("nd,nd->n", points, directions)
    base_points = points - along[:, None] * directions
    roots = _roots(run, planes, modes, base_points, _indices(planes)[modes])
    if not sampled:
        weights = np.exp(log_ndtr(-roots) - np.logaddexp.reduce(log_ndtr(-roots)))
    sound = _cross_once(run, base_points, directions, roots)
    if sampled:
        sound &= roots <= along + 0.05  # Or the point failed in some other way.
    if not weights[sound].sum() >= 1 - _STRAY_SHARE or sound.sum() < _LINES_A_MODE:
        return None
    shares = weights[sound] / weights[sound].sum()
    return Probes(planes, modes[sound], base_points[sound], roots[sound], shares)


def follow_lines(
    run: Run, probes: Probes, embed: Callable[[Array], Array], fresh: Array | float = 0.0
) -> tuple[float, Array] | None:
    """The ratio of another model's pf to the base's; None if the lines do not carry over.

    Args:
        run: On the other model.
        probes: From `lay_lines`.
        embed: Takes the base's points (n, d) into the other model's space, keeping lengths.
        fresh: Prior draws of the coordinates that only the other model has, one row a line.

    Returns:
        The ratio, and each line's part of its relative error, shape (n,): the length of that
        vector is the ratio's cv.
    """
    planes = _linearise(run, embed(np.array([plane.point for plane in probes.planes])))
    if planes is None:
        return None
    modes = probes.modes
    old, new = embed(_directions(probes.planes))[modes], _directions(planes)[modes]
    if (np.einsum("nd,nd->n", old, new) < 0.5).any():
        return None
    base_points = _turn(embed(probes.base_points) + fresh, old, new)
    guesses = probes.roots + (_indices(planes) - _indices(probes.planes))[modes]
    # The modes' borders stay where they were: a line that enters its mode late would else have a
    # huge ratio.
    borders = [
        Tangent(base.index * plane.direction, 0.0, plane.gradient)
        for base, plane in zip(probes.planes, planes, strict=True)
    ]
    ratios = np.exp(
        log_ndtr(-_roots(run, borders, modes, base_points, guesses)) - log_ndtr(-probes.roots)
    )
    ratio = float(probes.weights @ ratios)
    if not 0 < ratio < np.inf:
        return None
    return ratio, probes.weights * (ratios / ratio - 1) / np.sqrt(1 - probes.weights.clip(max=0.9))


def _failed_points(estimate: Estimate) -> tuple[Array, Array, Indices]:
    """All parts' failed points, their shares of pf, and labels of their independent groups."""
    samples = collect_failures(estimate.parts)
    if not samples:
        return np.empty((0, 0)), np.empty(0), np.empty(0, dtype=np.intp)
    return (
        np.concatenate([sample.points for sample in samples]),
        np.concatenate([sample.weights for sample in samples]),
        np.concatenate([sample.groups * len(samples) + at for at, sample in enumerate(samples)]),
    )


def _resample(
    rng: np.random.Generator, points: Array, weights: Array, groups: Indices, modes: Indices
) -> tuple[Array, Array]:
    """A few of each mode's points, by systematic resampling; one for each independent group."""
    chosen, shares = [], []
    for mode in np.unique(modes):
        own = np.flatnonzero(modes == mode)
        share = weights[own].sum()
        if share < 1e-4:
            continue
        count = max(round(_LINES * share), _LINES_A_MODE if share > 0.01 else 1)
        marks = (np.arange(count) + rng.random()) / count * share
        picks = own[np.searchsorted(np.cumsum(weights[own]), marks).clip(max=len(own) - 1)]
        _, first, repeats = np.unique(groups[picks], return_index=True, return_counts=True)
        chosen.append(picks[first])
        shares.append(repeats / count * share)
    return points[np.concatenate(chosen)], np.concatenate(shares)


def _linearise(run: Run, anchors: Array) -> list[Tangent] | None:
    """A plane at each anchor; None if one is flat, or if two have become the same."""
    planes = list(map(Tangent, anchors, run.values(anchors).tolist(), run.gradients(anchors)))
    if any(plane.is_flat for plane in planes):
        return None
    cosines = np.triu(_directions(planes) @ _directions(planes).T, 1)
    return planes if cosines.max() < 1 - 1e-9 else None


def _directions(planes: list[Tangent]) -> Array:
    return np.array([plane.direction for plane in planes])


def _indices(planes: list[Tangent]) -> Array:
    return np.array([plane.index for plane in planes])


def _nearest(planes: list[Tangent], points: Array) -> Indices:
    """The mode that each point belongs to: the one whose plane it is furthest beyond."""
    return (points @ _directions(planes).T - _indices(planes)).argmax(axis=1)


def _roots(
    run: Run, planes: list[Tangent], modes: Indices, base_points: Array, guesses: Array
) -> Array:
    """Where each line begins to fail within its own mode's part of space."""
    roots = np.empty(len(base_points))
    for mode in np.unique(modes):
        own, plane = modes == mode, planes[mode]
        lower = cell_entries(planes, plane, base_points[own]).clip(max=_FURTHEST)
        starts = guesses[own].clip(-_FURTHEST, _FURTHEST)
        found = find_roots(
            run, base_points[own], plane.direction, starts, -plane.steepness, lower=lower
        )
        roots[own] = found.roots
    return roots


def _cross_once(run: Run, base_points: Array, directions: Array, roots: Array) -> NDArray[np.bool_]:
    """Whether each line has a root, and still fails where little of its probability is left."""
    sound = roots < np.inf
    beyond = -ndtri_exp(log_ndtr(-roots[sound]) + np.log(_STRAY_SHARE))
    sound[sound] = run.values(base_points[sound] + beyond[:, None] * directions[sound]) <= 0
    return sound


def _turn(base_points: Array, old: Array, new: Array) -> Array:
    """Rotate each foot, which is at right angles to its `old` direction, as that goes to `new`."""
    reach = np.einsum("nd,nd->n", base_points, new) / (1 + np.einsum("nd,nd->n", old, new))
    return base_points - reach[:, None] * (old + new)
