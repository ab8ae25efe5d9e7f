"""Comparing pf between models along the same lines in standard normal space.

If a line passes through a point drawn from one model's failure domain, the mean of another model's
probability on that line, over the first's, is the ratio of the two pf. The roots of the two move
together, so a few lines give the ratio far more exactly than either pf is known. A rotation leaves
the prior as it is, so the lines are turned with the gradient, which removes the first-order noise.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, logsumexp, ndtri, ndtri_exp, softmax

from app.reliability.design_points import FARTHEST, Plane, across, cell_entries, nearest_plane
from app.reliability.evidence import Estimate, Indices
from app.reliability.limit_state import Array
from app.reliability.roots import find_roots
from app.reliability.run import Run
from app.reliability.subspace import unit_rows
from app.studies.failures import Failures, collect_failures, effective_size

type Mask = NDArray[np.bool_]

#: More modes than this are cheaper to treat as one spread failure domain.
_MOST_MODES = 8
#: A mode with less of pf than this gets no line.
_LEAST_SHARE = 1e-4
#: The failed points' mean distance along a direction, as a share of what it would be beyond a
#: plane. Above the first, the modes' own directions describe the failure domain. Above the second,
#: a direction that all places share, such as the load's, still crosses it steeply enough.
_OWN_REACH, _SHARED_REACH = 0.9, 0.4
#: Lines that are not turned scatter more, so there are this many times as many.
_SPREAD_FACTOR = 3
#: How much of pf may lie on lines that do not cross the limit state just once.
_STRAY_SHARE = 0.02
#: A root may lie this far beyond the failed point through which its line was laid.
_ROOT_SLACK = 0.05
#: A step this short from the predicted root needs no second solve: a slope that is a tenth off
#: leaves 0.005, or 2% of one line's probability.
_TRUSTED_STEP = 0.05
#: Lines do not follow a gradient that has turned further than this cosine: it is another mode's.
_LEAST_COSINE = 0.5


@dataclass(frozen=True, kw_only=True)
class CommonLines:
    """Lines ``base_points[i] + t * directions[i]``, with one model's roots on them.

    Attributes:
        owners: The mode of each line, shape (n,). Where failure is spread, each has its own.
        entries: The t at which each line enters its mode's part of space.
        slopes: dg/dt at the roots.
        log_weights: The model's pf is ``sum(exp(log_weights) * Phi(-roots))``.
        first_shares: Each line's share of pf in the model in which they were laid.
        anchors: Points on that model's limit state, shape (k, d): one for each mode.
        margins: g at the anchors, in units of that model's slopes, `anchor_slopes`.
        drift: The largest change of those from the model before. Unlike pf, it has no upper bound.
        planes: The tangent at each anchor, with which its lines turn; none if failure is spread.
        is_exact: False if each line follows its own normal, which gives the ratio to first order.
        cosine: Of the widest angle by which the last model turned a line.
    """

    base_points: Array
    directions: Array
    owners: Indices
    entries: Array
    roots: Array
    slopes: Array
    log_weights: Array
    first_shares: Array
    anchors: Array
    margins: Array
    anchor_slopes: Array
    drift: float = 0.0
    planes: Sequence[Plane] = ()
    is_exact: bool = True
    cosine: float = 1.0

    @property
    def probability(self) -> float:
        """The model's pf."""
        return float(np.exp(logsumexp(self.log_weights + log_ndtr(-self.roots))).clip(1e-300, 1))

    @property
    def shares(self) -> Array:
        """Each line's share of it."""
        return softmax(self.log_weights + log_ndtr(-self.roots))

    @property
    def errors(self) -> Array:
        """Each line's part of the cv of pf over the first model's, shape (n,)."""
        return (self.shares - self.first_shares) / np.sqrt(1 - self.first_shares.clip(max=0.9))

    @property
    def crossings(self) -> Array:
        """Where the lines meet the limit state, shape (n, d)."""
        return self.base_points + self.roots[:, None] * self.directions

    def typical_crossings(self, most: int) -> tuple[Array, Array]:
        """One crossing for each of the `most` likeliest modes, and those modes' shares of pf."""
        _, first, labels = np.unique(self.owners, return_index=True, return_inverse=True)
        shares = np.bincount(labels, self.shares)
        chosen = np.argsort(-np.bincount(labels, self.first_shares).round(6), kind="stable")[:most]
        return self.crossings[first[chosen]], shares[chosen]


def lay_lines(run: Run, estimate: Estimate, count: int) -> CommonLines | None:
    """About `count` lines through an estimate's failure domain; None if g has no slope there."""
    failures = collect_failures(estimate.parts)
    for lines, failed_at in _candidates(run, estimate, failures, count):
        if not lines.is_exact or _cross_once(run, lines, failed_at):
            return lines
    return None


def follow_lines(run: Run, lines: CommonLines, further: Mask | None = None) -> CommonLines:
    """The lines with the roots of `run`'s model.

    Args:
        run: On the other model.
        lines: In that model's space.
        further: The coordinates that only this model reads, shape (d,). The lines are 0 in them.
    """
    values = run.values(lines.anchors)
    margins = values / lines.anchor_slopes
    drift = max((margins - lines.margins).tolist(), key=abs)
    lines = replace(lines, margins=margins, drift=drift, cosine=1.0)
    fresh = np.zeros_like(lines.base_points)
    if further is not None:
        fresh[:, further] = run.rng.standard_normal((len(fresh), further.sum()))
    turned = lines
    if lines.planes:
        turned = _with_new_planes(run, lines, values)
    elif further is not None:
        turned = _towards_further_terms(run, lines, further)
    old, new = lines.directions, turned.directions
    cosines = np.einsum("nd,nd->n", old, new)
    base_points = lines.base_points + fresh
    reach = np.einsum("nd,nd->n", base_points, new) / (1 + cosines)
    base_points -= reach[:, None] * (old + new)
    cosine = min(turned.cosine, float(cosines.min()))
    # Along its own normal, a line may never leave another place's failure: one step must do.
    trusted = _TRUSTED_STEP if lines.is_exact else np.inf
    return _traced(run, replace(turned, base_points=base_points, cosine=cosine), trusted)


def embed(lines: CommonLines, kept: Mask) -> CommonLines:
    """The lines in a larger space, of whose coordinates they have those that are `kept`."""

    def padded(points: Array) -> Array:
        larger = np.zeros((*points.shape[:-1], len(kept)))
        larger[..., kept] = points
        return larger

    return replace(
        lines,
        base_points=padded(lines.base_points),
        directions=padded(lines.directions),
        anchors=padded(lines.anchors),
        planes=[replace(plane, direction=padded(plane.direction)) for plane in lines.planes],
    )


def without(run: Run, lines: CommonLines, dropped: Mask) -> CommonLines:
    """The lines with some coordinates at 0, weighted so that they give the same pf as before."""
    directions = unit_rows(lines.directions * ~dropped)
    kept = [max(float(np.linalg.norm(plane.direction[~dropped])), 1e-9) for plane in lines.planes]
    planes = [
        Plane(plane.direction * ~dropped / length, plane.index / length, plane.slope * length)
        for plane, length in zip(lines.planes, kept, strict=True)
    ]
    base_points = across(lines.base_points * ~dropped, directions)
    short = _traced(run, replace(lines, base_points=base_points, directions=directions), 0.0)
    return replace(_weighted(short, lines.shares, lines.probability), planes=planes)


def _candidates(
    run: Run, estimate: Estimate, failures: list[Failures], count: int
) -> Iterator[tuple[CommonLines, Array]]:
    """Sets of lines, the least noisy first, each with the t at which they are known to fail."""
    probability = estimate.probability or 0.0
    points = np.concatenate([np.empty((0, run.dimension)), *(part.points for part in failures)])
    weights = np.concatenate([[], *(part.weights for part in failures)])
    anchors = np.array([mode.point for mode in estimate.modes] or [weights @ points])
    planes = _tangents(run, anchors[:_MOST_MODES]) if failures or estimate.modes else []
    if not failures:
        if planes:
            yield _from_prior(run, planes, anchors[:_MOST_MODES], probability, count)
        return
    reach = math.exp(-(ndtri(probability) ** 2) / 2) / math.sqrt(2 * math.pi) / probability
    if planes:
        owners = nearest_plane(planes, points)
        directions = np.array([plane.direction for plane in planes])[owners]
        if weights @ np.einsum("nd,nd->n", points, directions) >= _OWN_REACH * reach:
            rows, shares = _resample(run.rng, failures, owners, count)
            lines = _along_planes(run, planes, anchors[:_MOST_MODES], owners[rows], points[rows])
            failed_at = np.einsum("nd,nd->n", points[rows], directions[rows])
            yield _weighted(lines, shares, probability), failed_at
    rows, shares = _resample(run.rng, failures, np.zeros(len(points), int), _SPREAD_FACTOR * count)
    mean = weights @ points
    mean[np.abs(mean) < 3 / math.sqrt(effective_size(failures))] = 0  # What may be noise.
    if np.linalg.norm(mean) >= _SHARED_REACH * reach:
        direction = unit_rows(mean[None])[0]
        slope = float(run.gradients(points[rows[:1]])[0] @ direction)
        if slope < 0:
            lines, failed_at = _through(run, points[rows], direction, slope)
            yield _weighted(lines, shares, probability), failed_at
    gradients = run.gradients(points[rows])
    if gradients.any(axis=1).all():
        slopes = -np.linalg.norm(gradients, axis=1)
        lines, failed_at = _through(run, points[rows], unit_rows(-gradients), slopes)
        yield _weighted(replace(lines, is_exact=False), shares, probability), failed_at


def _from_prior(
    run: Run, planes: list[Plane], anchors: Array, probability: float, count: int
) -> tuple[CommonLines, Array]:
    """Lines for an estimate that has modes but no samples, as FORM's."""
    owners = np.repeat(np.arange(len(planes)), max(count // len(planes), 2))
    points = run.rng.standard_normal((len(owners), run.dimension))
    lines = _along_planes(run, planes, anchors, owners, points)
    return _weighted(lines, lines.shares, probability), lines.roots


def _along_planes(
    run: Run, planes: list[Plane], anchors: Array, owners: Indices, points: Array
) -> CommonLines:
    """A line through each point, along its mode's direction."""
    directions, indices, slopes = _columns(planes)
    base_points = across(points, directions[owners])
    lines = CommonLines(
        base_points=base_points,
        directions=directions[owners],
        owners=owners,
        entries=cell_entries(planes, owners, base_points).clip(max=FARTHEST),
        roots=indices[owners],
        slopes=-slopes[owners],
        log_weights=np.zeros(len(points)),
        first_shares=np.zeros(len(points)),
        anchors=anchors,
        margins=indices - np.einsum("kd,kd->k", anchors, directions),
        anchor_slopes=slopes,
        planes=planes,
    )
    return _traced(run, lines, 0.0)


def _through(
    run: Run, points: Array, direction: Array, slope: Array | float
) -> tuple[CommonLines, Array]:
    """A line through each failed point, as a mode of its own; and that point's t."""
    directions, slopes = np.zeros_like(points) + direction, np.zeros(len(points)) + slope
    failed_at = np.einsum("nd,nd->n", points, directions)
    lines = CommonLines(
        base_points=across(points, directions),
        directions=directions,
        owners=np.arange(len(points)),
        entries=np.full(len(points), -np.inf),
        roots=failed_at,
        slopes=slopes,
        log_weights=np.zeros(len(points)),
        first_shares=np.zeros(len(points)),
        anchors=points[:1],
        margins=np.zeros(1),
        anchor_slopes=-slopes[:1],
    )
    lines = _traced(run, lines, 0.0)
    return replace(lines, anchors=lines.crossings[:1]), failed_at


def _resample(
    rng: np.random.Generator, failures: list[Failures], owners: Indices, count: int
) -> tuple[Indices, Array]:
    """A few of each mode's failed points by systematic resampling, and their shares of pf."""
    weights = np.concatenate([part.weights for part in failures])
    groups = np.concatenate([part.groups * len(failures) + at for at, part in enumerate(failures)])
    chosen, shares = [], []
    for owner in np.unique(owners):
        own = np.flatnonzero(owners == owner)
        share = weights[own].sum()
        if share < _LEAST_SHARE:
            continue
        wanted = max(round(count * share), 2 if share > _STRAY_SHARE else 1)
        marks = (np.arange(wanted) + rng.random()) / wanted * share
        picks = own[np.searchsorted(np.cumsum(weights[own]), marks).clip(max=len(own) - 1)]
        _, first, repeats = np.unique(groups[picks], return_index=True, return_counts=True)
        chosen.append(picks[first])
        shares.append(repeats / wanted * share)
    return np.concatenate(chosen), np.concatenate(shares) / sum(map(np.sum, shares))


def _weighted(lines: CommonLines, shares: Array, probability: float) -> CommonLines:
    """The lines, standing for these shares of this probability."""
    log_weights = np.log(np.maximum(shares * probability, 1e-300)) - log_ndtr(-lines.roots)
    return replace(lines, log_weights=log_weights, first_shares=shares)


def _traced(run: Run, lines: CommonLines, trusted: float) -> CommonLines:
    """With the roots and slopes of `run`'s model, for which the present ones are guesses."""
    found = find_roots(
        run,
        lines.base_points,
        lines.directions,
        lines.roots.clip(-FARTHEST, FARTHEST),
        lines.slopes,
        lower=lines.entries,
        trusted=trusted,
    )
    slopes = np.where(found.slopes < 0, found.slopes, lines.slopes)
    return replace(lines, roots=found.roots.clip(-FARTHEST, FARTHEST), slopes=slopes)


def _cross_once(run: Run, lines: CommonLines, failed_at: Array) -> bool:
    """Whether the lines fail from their roots on, as far as any of their probability lies."""
    beyond = -ndtri_exp(log_ndtr(-lines.roots) + math.log(_STRAY_SHARE))
    sound = run.values(lines.base_points + beyond[:, None] * lines.directions) <= 0
    sound &= lines.roots <= failed_at + _ROOT_SLACK
    return bool(lines.first_shares[sound].sum() >= 1 - _STRAY_SHARE)


def _tangents(run: Run, anchors: Array, values: Array | None = None) -> list[Plane]:
    """The plane at each anchor; none at all if one is flat, or if two are the same."""
    values = run.values(anchors) if values is None else values
    found = map(Plane.tangent, anchors, values.tolist(), run.gradients(anchors))
    planes = [plane for plane in found if plane]
    if len(planes) < len(anchors):
        return []
    directions = _columns(planes)[0]
    return planes if np.triu(directions @ directions.T, 1).max() < 1 - 1e-9 else []


def _columns(planes: Sequence[Plane]) -> tuple[Array, Array, Array]:
    """The directions (k, d), the indices (k,) and the slopes (k,)."""
    return (
        np.array([plane.direction for plane in planes]),
        np.array([plane.index for plane in planes]),
        np.array([plane.slope for plane in planes]),
    )


def _with_new_planes(run: Run, lines: CommonLines, values: Array) -> CommonLines:
    """The directions of `run`'s planes at the anchors, and the roots that they predict."""
    planes = _tangents(run, lines.anchors, values)
    if not planes:
        return replace(lines, cosine=0.0)
    (old, old_indices, old_slopes), (new, indices, slopes) = map(_columns, (lines.planes, planes))
    cosine = float(np.einsum("kd,kd->k", old, new).min())
    if cosine < _LEAST_COSINE:
        return replace(lines, cosine=cosine)
    return replace(
        lines,
        planes=planes,
        directions=new[lines.owners],
        roots=lines.roots + (indices - old_indices)[lines.owners],
        slopes=lines.slopes * (slopes / old_slopes)[lines.owners],
    )


def _towards_further_terms(run: Run, lines: CommonLines, further: Mask) -> CommonLines:
    """Each line's direction, leaning into the further terms as its own gradient does.

    That gradient does not depend on the draws of those terms, so the estimate stays unbiased.
    """
    descent = -lines.slopes[:, None] * lines.directions - run.gradients(lines.crossings) * further
    slopes = -np.linalg.norm(descent, axis=1)
    roots = lines.roots * lines.slopes / slopes
    return replace(lines, directions=unit_rows(descent), roots=roots, slopes=slopes)
