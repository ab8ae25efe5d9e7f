"""The final stage where every mode is nearly a paraboloid: integrate along its direction."""

import numpy as np

from app.reliability.adaptive.bends import Bend, measure_bend
from app.reliability.adaptive.bundle import Bundle, draw_bundle
from app.reliability.adaptive.checks import cross_once, fence_holds
from app.reliability.adaptive.modes import Grouping, grouped
from app.reliability.adaptive.precision import Average, average
from app.reliability.adaptive.proposal import evened
from app.reliability.adaptive.search import Search, masses
from app.reliability.adaptive.subspace import informed_axes, unit_rows
from app.reliability.adaptive.summary import with_subspace
from app.reliability.evidence import KEPT_COORDINATES, Estimate
from app.reliability.limit_state import Array
from app.reliability.run import Run

_BATCH, _LEAST = 16, 40
_GRADIENTS_A_MODE = 8
#: Lines give way to importance sampling beyond this cv of one line, or this multiple of the mean.
_MAX_SCATTER, _MAX_TERM = 0.9, 7.0
#: Above this cv of one line, the pilot only serves to fit, since keeping it by its looks is a bias.
_KEPT_SCATTER = 0.3
#: A mode that holds less than this share of its plane's probability may hide another beside it.
_NARROW = 0.75


def integrate(run: Run, search: Search) -> Estimate | None:
    """Estimate pf from lines. Returns None as soon as the evidence speaks against them."""
    planes = search.modes
    if not planes or min(plane.slope for plane in planes) <= 0:
        return None
    bends, shares = [Bend.flat(plane) for plane in planes], evened(masses(planes))
    pilot = draw_bundle(run, bends, shares, min(8 + 8 * len(planes), 48), 0.0)
    if not pilot.terms.sum() > 0:
        return None
    normals, measured = _survey(run, bends, pilot)
    bends = [bend for bend in measured if bend]
    if len(bends) < len(planes):
        return None
    if not search.wary and min(bend.gain for bend in bends) < _NARROW:
        search.probe(wary=True)
        if len(search.modes) != len(planes):
            return None
    shift = _typical_shift(bends, pilot)
    if not fence_holds(search, bends, shares, shift):
        return None

    lines = batch = pilot
    if any(len(bend.axes) for bend in bends) or _scatter(pilot.terms) > _KEPT_SCATTER:
        shares = evened(masses(planes) * [bend.gain for bend in bends])
        lines = batch = draw_bundle(run, bends, shares, 24, shift)
    least, grouping = max(_LEAST, 2 * len(planes)), grouped(run, planes)
    while _are_even(lines.terms) and cross_once(
        search, bends, batch, max(9, len(batch.roots) // 4)
    ):
        result = average(lines.terms)
        if result.contradicts(search.sampled):
            break
        estimate = with_subspace(_estimate(bends, grouping, lines, result), normals)
        run.offer(estimate)
        drawn = len(lines.roots)
        if drawn >= least and result.cv <= run.target_cv:
            return estimate
        count = min(max(least - drawn, _BATCH, drawn // 4), KEPT_COORDINATES // run.dimension + 8)
        batch = draw_bundle(run, bends, shares, count, shift)
        lines = lines.joined(batch)
    return None


def _survey(run: Run, bends: list[Bend], pilot: Bundle) -> tuple[Array, list[Bend | None]]:
    """Take gradients at the roots that weigh most in H. Returns them, and each mode's bend."""
    order = np.argsort(pilot.roots.round(4), kind="stable")
    order = order[np.isfinite(pilot.slopes[order])]
    groups = [order[pilot.owners[order] == k][:_GRADIENTS_A_MODE] for k in range(len(bends))]
    chosen = np.concatenate(groups)
    owners, base_points = pilot.owners[chosen], pilot.base_points[chosen]
    directions = np.array([bend.plane.normal for bend in bends])[owners]
    normals = unit_rows(-run.gradients(base_points + pilot.roots[chosen, None] * directions))
    run.level(
        stage="lines",
        samples=len(pilot.roots),
        gradients=len(chosen),
        smoothing=0.0,
        rank=len(informed_axes(normals)),
        components=len(bends),
    )
    return normals, [
        measure_bend(bend.plane, base_points[owners == k], normals[owners == k])
        for k, bend in enumerate(bends)
    ]


def _typical_shift(bends: list[Bend], lines: Bundle) -> float:
    """The median distance from the bends to the roots."""
    rows = np.flatnonzero(np.isfinite(lines.slopes))
    shifts = [lines.roots[i] - bends[lines.owners[i]].roots(lines.base_points[i]) for i in rows]
    return float(np.median(shifts)) if shifts else 0.0


def _scatter(terms: Array) -> float:
    return float((terms / terms.mean()).std())


def _are_even(terms: Array) -> bool:
    """Whether the lines agree well enough to be both cheap and safe."""
    if not terms.sum() > 0:
        return False
    return _scatter(terms) < _MAX_SCATTER and bool(terms.max() < _MAX_TERM * terms.mean())


def _estimate(bends: list[Bend], grouping: Grouping, lines: Bundle, result: Average) -> Estimate:
    terms = lines.terms
    # A root that is off by e changes its line's probability by less than (root + 1) e of itself.
    bias = terms @ (lines.errors * (lines.roots.clip(0, 40) + 1)) / terms.sum()
    by_mode = np.bincount(lines.owners, terms, len(bends))
    return Estimate(
        result.mean,
        result.cv,
        interval=result.interval(float(bias)),
        parts=lines.parts(bends),
        modes=grouping.listed(by_mode),
    )
