"""The default method's lines, which go on only while every check of their assumptions holds.

Where g is nearly a paraboloid at each design point, some tens of lines do the work of many hundred
samples. Anywhere else a few rare lines would hold much of pf, and so few would miss them unawares.
"""

from dataclasses import replace

import numpy as np

from app.reliability.design_points import across, cell_entries
from app.reliability.evidence import Estimate, Samples
from app.reliability.limit_state import Array
from app.reliability.lines import LineSample, LineSampler, Paraboloid, misplaced
from app.reliability.modes import Modes, explore, follow, join_neighbours
from app.reliability.proposals import allot
from app.reliability.run import Run
from app.reliability.subspace import unit_rows, with_subspace
from app.reliability.weights import average

#: The pilot's lines and gradients for each mode, which fit four curvatures; and its most lines.
_PILOT_LINES, _MOST_PILOT_LINES = 8, 48
#: The lines of an estimate, with which one that is never met is rarer than 7%; and of the first
#: batch, which is checked before more are spent.
_LEAST_LINES, _FIRST_LINES = 40, 24
#: Beyond this cv of one line, importance sampling is as cheap, and safer.
_MOST_SCATTER = 0.9
#: A mode that holds less than this share of its plane's probability may hide another beside it.
_NARROW = 0.75
#: The points of the inner paraboloid, in opposite pairs, and the deviations of their base points.
_INNER_PAIRS, _INNER_DEVIATIONS = 12, (1.5, 3.0)
#: A line that fails on it has at least twice the expected probability: ln 2, and room for the fit.
_INNER_LOG_RATIO, _INNER_CURVATURE = 0.7, 1.3


def try_lines(run: Run, modes: Modes) -> tuple[Estimate | None, Modes]:
    """pf from lines, or None once the evidence speaks against them; and the modes known by then."""
    planes = modes.planes()
    if not planes or min(plane.slope for plane in planes) <= 0:
        return None, modes
    with run.stage("pilot"):
        flat = LineSampler([Paraboloid.flat(plane) for plane in planes])
        pilot = flat.draw(run, min(_PILOT_LINES * (1 + len(planes)), _MOST_PILOT_LINES))
        sampler, normals = _fitted(run, flat, pilot)
    if sampler is None:
        return None, modes
    if not modes.thorough and min(each.gain for each in sampler.paraboloids) < _NARROW:
        modes = explore(run, modes, thorough=True)
        if len(modes.planes()) != len(planes):
            return None, modes

    with run.stage("lines"):
        if len(unexpected := _inner_failures(run, sampler)):
            return None, follow(run, modes, unexpected)
        bent = any(len(each.axes) for each in sampler.paraboloids)
        first = sampler.draw(run, _FIRST_LINES) if bent else pilot
        sampler = replace(sampler, heads=join_neighbours(run, planes))
        for lines, batch in sampler.batches(run, first, max(_LEAST_LINES, 2 * len(planes))):
            if _scatter(lines) > _MOST_SCATTER or average(lines.terms).contradicts(modes.sampled):
                return None, modes
            if len(unexpected := misplaced(run, planes, batch)):
                return None, follow(run, modes, unexpected)
    return with_subspace(run.offered, normals), modes


def _fitted(run: Run, flat: LineSampler, pilot: LineSample) -> tuple[LineSampler | None, Array]:
    """A sampler from the unit normals (m, d) at the pilot's likeliest roots, if lines suit them."""
    planes = flat.planes
    order = np.argsort(pilot.roots.round(4), kind="stable")
    crossing = order[np.isfinite(pilot.slopes[order])]
    rows = np.concatenate(
        [crossing[pilot.owners[crossing] == k][:_PILOT_LINES] for k in range(len(planes))]
    )
    normals = unit_rows(-run.gradients(pilot.points(planes, rows, pilot.nearest[rows])))
    owners, base_points = pilot.owners[rows], pilot.base_points[rows]
    fits = [
        Paraboloid.fit(plane, base_points[owners == k], normals[owners == k])
        for k, plane in enumerate(planes)
    ]
    paraboloids = [fit for fit in fits if fit]
    if not len(rows) or len(paraboloids) < len(planes):
        return None, normals
    expected = [paraboloids[pilot.owners[row]].roots(pilot.base_points[row]) for row in crossing]
    return LineSampler(paraboloids, float(np.median(pilot.roots[crossing] - expected))), normals


def _inner_failures(run: Run, sampler: LineSampler) -> Samples:
    """The failures on a paraboloid inside each mode's own, over base points that lines seldom draw.

    Each would be a rare line of great weight. Where many slight curvatures add up to the sampler's
    shift, that grows with the square of the base point.
    """
    deviations = np.linspace(*_INNER_DEVIATIONS, _INNER_PAIRS)[:, None]
    half = deviations * run.rng.standard_normal((_INNER_PAIRS, run.dimension))
    owners = np.tile(allot(run.rng, sampler.shares, _INNER_PAIRS), 2)
    directions = np.array([plane.direction for plane in sampler.planes])[owners]
    base_points = across(np.vstack([half, -half]), directions)
    squares = np.einsum("ij,ij->i", base_points, base_points) / (run.dimension + 1)
    distances = min(sampler.shift, 0.0) * np.maximum(squares, 1)
    for row, owner in enumerate(owners):
        own = sampler.paraboloids[owner]
        concave = replace(own, curvatures=own.curvatures.clip(0))
        bend = own.plane.index - concave.roots(base_points[row])
        allowed = max(_INNER_CURVATURE * bend, squares[row] / 2 / own.hazard)
        distances[row] += own.plane.index - _INNER_LOG_RATIO / own.hazard - allowed
    inside = distances > cell_entries(sampler.planes, owners, base_points)
    with run.probing():
        samples = run.evaluate((base_points + distances[:, None] * directions)[inside])
    return samples[samples.values <= 0]


def _scatter(lines: LineSample) -> float:
    return float(np.std(lines.terms / lines.terms.mean())) if lines.terms.any() else np.inf
