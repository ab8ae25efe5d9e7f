"""The final stage where every mode is nearly a half-space: integrate along its direction.

Space is split into one cell for each mode, by which plane a point is farthest beyond, so that
overlaps count once. A line through a random foot enters its mode's cell once, and stays there.
"""

import math
from dataclasses import dataclass, fields

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from app.reliability.adaptive.descent import Plane
from app.reliability.adaptive.gaussians import allot
from app.reliability.adaptive.precision import average
from app.reliability.adaptive.proposal import evened
from app.reliability.adaptive.roots import find_roots
from app.reliability.adaptive.search import Search, masses
from app.reliability.adaptive.subspace import informed_axes, spectrum, unit_rows
from app.reliability.adaptive.summary import listed_modes
from app.reliability.evidence import KEPT_COORDINATES, Estimate, Lines
from app.reliability.limit_state import Array
from app.reliability.run import Run

_PILOT, _LEAST = 16, 40
#: Lines give way to importance sampling beyond this cv of one line, this multiple of the mean in
#: one line, or this product of the index and a curvature towards the origin.
_MAX_SCATTER, _MAX_TERM, _MAX_CONCAVITY = 0.8, 8.0, 0.2


@dataclass(frozen=True)
class Batch:
    """n lines.

    Attributes:
        owners: The mode of each line.
        feet: Shape (n, d); of all batches together, only the first lines' are kept.
        entries: Where each line enters its mode's cell.
        roots: Where it begins to fail within that cell.
        slopes: dg/dt there; NaN where that is the cell's edge, or there is no root.
        values: g at the last point tried.
        errors: A bound on the root's error.
    """

    owners: Array
    feet: Array
    entries: Array
    roots: Array
    slopes: Array
    values: Array
    errors: Array


def integrate(run: Run, search: Search) -> Estimate | None:
    """Estimate pf from lines. Returns None as soon as the evidence speaks against them."""
    modes = search.modes
    if not modes or min(plane.slope for plane in modes) <= 0:
        return None
    shares = evened(masses(modes))
    lines = batch = _draw(run, modes, shares, _PILOT)
    if not _are_even(_terms(lines, shares)):
        return None
    normals, concavity = _survey(run, modes, lines)
    if concavity > _MAX_CONCAVITY:
        return None
    eigenvalues, basis = spectrum(normals)
    while True:
        terms = _terms(lines, shares)
        if not _are_even(terms) or not _cross_once(run, search, modes, batch, len(terms)):
            return None
        result = average(terms)
        bias = float(
            terms @ (lines.errors * (np.minimum(lines.roots, 40).clip(0) + 1)) / terms.sum()
        )
        estimate = Estimate(
            result.mean,
            result.cv,
            interval=result.interval(bias),
            parts=_parts(modes, shares, lines),
            modes=listed_modes(modes, np.bincount(lines.owners, terms, len(modes))),
            basis=basis[: max(1, len(informed_axes(normals)))],
            eigenvalues=eigenvalues,
        )
        run.offer(estimate)
        if len(terms) >= _LEAST and result.cv <= run.target_cv:
            return estimate
        count = max(_LEAST - len(terms), _PILOT, len(terms) // 4)
        batch = _draw(run, modes, shares, min(count, max(24, KEPT_COORDINATES // run.dimension)))
        lines = _joined(lines, batch)


def _draw(run: Run, modes: list[Plane], shares: Array, count: int) -> Batch:
    normals = np.array([plane.normal for plane in modes])
    distances = np.array([plane.distance for plane in modes])
    owners = run.rng.permutation(allot(run.rng, shares, count))
    directions, starts = normals[owners], distances[owners]
    feet = run.rng.standard_normal((count, run.dimension))
    feet -= np.einsum("ij,ij->i", feet, directions)[:, None] * directions

    leads = feet @ normals.T - distances + starts[:, None]
    crossings = leads / np.maximum(1 - directions @ normals.T, 1e-9)
    crossings[np.arange(count), owners] = -8.0
    entries = np.minimum(crossings.max(axis=1), starts + 6)

    slopes = -np.array([plane.slope for plane in modes])[owners]
    found = find_roots(run, feet, directions, starts, slopes, (entries, starts + 6))
    inside = np.isfinite(found.positions) & (found.positions > entries)
    roots = np.maximum(found.positions, entries)
    slopes = np.where(inside, found.slopes, np.nan)
    return Batch(owners, feet, entries, roots, slopes, found.values, found.errors)


def _terms(lines: Batch, shares: Array) -> Array:
    return ndtr(-lines.roots) / shares[lines.owners]


def _are_even(terms: Array) -> bool:
    """Whether all roots were found, and the lines agree well enough to be cheap and safe."""
    if not terms.sum() > 0:
        return False
    ratios = terms / terms.mean()
    return bool(ratios.std() < _MAX_SCATTER and ratios.max() < _MAX_TERM)


def _survey(run: Run, modes: list[Plane], lines: Batch) -> tuple[Array, float]:
    """Unit gradients at the roots that weigh most, and the index times the worst concavity.

    A surface that bends towards the origin gives rare lines a great weight, which a few miss.
    """
    crossing = np.flatnonzero(np.isfinite(lines.slopes))
    distances = np.array([plane.distance for plane in modes])[lines.owners]
    excess = (lines.roots - distances)[crossing].round(6)
    chosen = crossing[np.argsort(excess, kind="stable")[:8]]
    directions = np.array([modes[owner].normal for owner in lines.owners[chosen]])
    feet = lines.feet[chosen]
    if not len(chosen):
        return feet, math.inf
    normals = unit_rows(-run.gradients(feet + lines.roots[chosen, None] * directions))
    run.level(
        stage="lines",
        samples=len(lines.roots),
        gradients=len(chosen),
        smoothing=0.0,
        rank=len(informed_axes(normals)),
        components=len(modes),
    )
    cosines = np.einsum("ij,ij->i", normals, directions)
    if cosines.min() < 0.3:
        return normals, math.inf
    tilts = normals / cosines[:, None] - directions
    sizes, axes = spectrum(tilts)
    axes = axes[sizes > 1e-6][:3]
    along = feet @ axes.T
    curvatures = ((tilts @ axes.T) * along).sum(axis=0) / (along**2).sum(axis=0)
    return normals, float(curvatures.max(initial=0.0) * max(distances.max(), 1.0))


def _cross_once(run: Run, search: Search, modes: list[Plane], batch: Batch, total: int) -> bool:
    """Try points on some lines: they must fail beyond the root, and be safe before it."""
    count = 12 if total <= _LEAST else max(8, len(batch.roots) // 4)
    chosen = np.flatnonzero(np.isfinite(batch.slopes))[:count]
    roots = batch.roots[chosen]
    depths = run.rng.uniform(0.5, 6.0, len(chosen))
    beyond = -ndtri_exp(log_ndtr(-roots) - depths)
    nearest = np.minimum(np.maximum(batch.entries[chosen], np.minimum(roots - 2, 0)), roots)
    before = nearest + (roots - nearest) * run.rng.uniform(0.0, 0.97, len(chosen))
    should_fail = (np.arange(len(chosen)) % 3 != 2) | (roots - before < 0.05)
    directions = np.array([plane.normal for plane in modes])[batch.owners[chosen]]
    points = batch.feet[chosen] + np.where(should_fail, beyond, before)[:, None] * directions
    values = run.values(points)
    wrong = (values <= 0) != should_fail
    search.follow(points[wrong], values[wrong])
    return not wrong.any()


def _joined(lines: Batch, batch: Batch) -> Batch:
    room = max(KEPT_COORDINATES // batch.feet.shape[1], 50) - len(lines.feet)
    columns = {entry.name: getattr(batch, entry.name) for entry in fields(Batch)}
    columns["feet"] = batch.feet[:room]
    return Batch(**{k: np.concatenate([getattr(lines, k), new]) for k, new in columns.items()})


def _parts(modes: list[Plane], shares: Array, lines: Batch) -> tuple[Lines, ...]:
    """The lines whose feet were kept, mode by mode."""
    parts = []
    owners = lines.owners[: len(lines.feet)]
    for owner in np.unique(owners):
        own = np.flatnonzero(owners == owner)
        log_weights = np.full(len(own), -math.log(len(owners) * shares[owner]))
        columns = (lines.feet, lines.roots, lines.slopes, lines.values)
        parts.append(Lines(modes[owner].normal, *(c[own] for c in columns), log_weights))
    return tuple(parts)
