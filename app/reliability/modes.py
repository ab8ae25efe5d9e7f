"""Finding every failure mode, also those that no gradient near the origin points to.

Exploration samples of inflated variance go where all known modes are safe. One that fails, or is
nearer to failure than the known planes say, becomes the starting point of a design-point search.
Lengths are in standard normal units.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtr, ndtri

from app.reliability.design_points import FARTHEST, Plane, is_known, search
from app.reliability.evidence import Indices, Mode, Samples
from app.reliability.limit_state import Array
from app.reliability.run import Run
from app.reliability.subspace import unit_rows
from app.reliability.weights import Average

#: Each mode costs tens of calls, and a mixture of more is slow to evaluate.
MOST_MODES = 256
#: Modes below this share of pf are left out; a search gives up this far beyond the index of pf.
_NEGLIGIBLE, _BEYOND_INDEX = 1e-4, 5.0
#: Exploration goes on while a round adds this share of pf: a tenth of the usual target cv.
_WORTHWHILE = 0.005
#: The samples of a round. Each reaches a hidden half-space that matters one time in six, so a round
#: misses it once in 100,000. Thorough rounds seek narrower modes, with more samples, further out.
_SAMPLES, _THOROUGH_SAMPLES = 64, 160
#: Their standard deviations, as multiples of the index explored for.
_NARROWEST, _WIDEST, _THOROUGH_WIDEST = 0.4, 1.1, 1.4
#: The deviations while no failure is known, which reach a pf down to 1e-20.
_BLIND_DEVIATIONS = (1.5, 9.0)
#: A thorough round's samples on the flanks of the known modes: how many, their deviations across
#: a mode's direction, and their depths beyond its plane.
_FLANK_SAMPLES, _FLANK_DEVIATIONS, _FLANK_DEPTHS = 48, (1.2, 2.5), (0.2, 1.2)
#: The searches that start together; twice as many in a thorough round.
_STARTS = 8
#: So many failures of a round are `thinned`, at tens of calls each.
MOST_THINNED = 2
#: A sample is unexplained if it lies this far on the safe side of every plane and fails, or is
#: twice this much nearer to failure than they say. Less is the bend of a known mode.
_UNEXPLAINED = 0.25
#: From this many design points on, exploration asks whether they all lie on one round surface.
_MANY = 32
#: Design points are one mode unless a safe gap this deep parts them, at one of these fractions of
#: the arc between them. With a smaller cosine than the last, they are two without a test.
_GAP, _ARC_FRACTIONS, _APART = 0.04, np.array([[0.2], [0.5], [0.8]]), 0.3
#: How many failed points are remembered, and the distance from a Gaussian's mean beyond which one
#: is seldom drawn.
_MOST_PASSED, _UNCOVERED = 128, 2.0
#: A smaller share of pf would be shown as 0.0%.
_LEAST_LISTED = 1e-3


@dataclass(frozen=True)
class Modes:
    """What is known of the failure modes.

    Attributes:
        found: The plane at each design point, however far out, in the order found.
        passed: The nearest failed points that searches went through on their way.
        sampled: A rough pf from samples, which overrules the planes' once there is one.
        explored_index: The reliability index for which exploration has looked.
        thorough: Whether g has shown that it is more than one nearly flat mode.
        searchable: False where design points say nothing: the origin fails, or the failure surface
            is equally near in a continuum of directions.
    """

    found: tuple[Plane, ...] = ()
    passed: tuple[Array, ...] = ()
    sampled: Average | None = None
    explored_index: float = 0.0
    thorough: bool = False
    searchable: bool = True

    @property
    def probability(self) -> float:
        """A rough pf; 0 while no failure is known."""
        return min(self.sampled.mean if self.sampled else float(masses(self.found).sum()), 0.5)

    @property
    def index(self) -> float:
        """The reliability index that goes with the rough pf."""
        return float(-ndtri(self.probability))

    def planes(self, after: int = 0) -> list[Plane]:
        """The planes that hold more than a negligible share of pf, but for the first few found."""
        least = _NEGLIGIBLE * self.probability
        return [plane for plane in self.found[after:] if ndtr(-plane.index) > least]

    def gained(self, after: int) -> bool:
        """Whether the planes after the first few add a share of pf that matters."""
        return bool(masses(self.found[after:]).sum() > _WORTHWHILE * self.probability)

    def uncovered(self, centres: Sequence[Array]) -> list[Array]:
        """Likely failed points that are far from all `centres` and from each other.

        Where the surface runs on almost as near as its design point, much of pf lies along it.
        """
        chosen: list[Array] = []
        for point in self.passed:
            likely = ndtr(-np.linalg.norm(point)) > _WORTHWHILE * self.probability
            if likely and all(np.linalg.norm(point - c) > _UNCOVERED for c in (*centres, *chosen)):
                chosen.append(point)
        return chosen

    def shortfalls(self, samples: Samples) -> Array:
        """How much nearer to failure the samples are than the planes say, as a distance."""
        planes = [plane for plane in self.found if plane.slope > 0]
        if not planes:
            return np.full(len(samples), np.inf)
        predicted = np.array([plane.slope * plane.margin(samples.points) for plane in planes])
        slopes = np.array([plane.slope for plane in planes])[predicted.argmin(axis=0)]
        return (predicted.min(axis=0) - samples.values) / slopes


def masses(planes: Sequence[Plane]) -> Array:
    """The probability beyond each plane."""
    return ndtr(-np.array([plane.index for plane in planes]))


def search_from(run: Run, modes: Modes, starts: Samples, gradients: Array | None = None) -> Modes:
    """Add the design points that searches from these samples end at."""
    limit = min(modes.index + _BEYOND_INDEX, FARTHEST)
    passed = list(modes.passed)
    new = search(
        run, starts.points, starts.values, gradients, known=modes.found, limit=limit, passed=passed
    )
    passed.sort(key=lambda point: round(np.linalg.norm(point), 6))
    return replace(modes, found=(*modes.found, *new), passed=tuple(passed[:_MOST_PASSED]))


def follow(run: Run, modes: Modes, samples: Samples, count: int = _STARTS) -> Modes:
    """Search from up to `count` of the samples that the known modes do not explain."""
    return _search_from_unexplained(run, modes, samples[_unexplained(modes, samples)[:count]])


def explore(run: Run, modes: Modes, *, thorough: bool = False) -> Modes:
    """Try rounds of exploration samples, until one leads to no new mode."""
    with run.stage("exploration") as row:
        while modes.searchable:
            if len(modes.found) >= MOST_MODES:
                run.warn(
                    "many-modes",
                    f"The search stopped after {MOST_MODES} failure modes. There may be more, and "
                    "pf may be too low. Compare with --method subset.",
                )
                break
            known = len(modes.found)
            modes = replace(modes, thorough=thorough or modes.thorough or len(modes.planes()) > 1)
            modes = _explore_all_around(run, modes)
            if modes.thorough and modes.planes():
                modes = _explore_flanks(run, modes)
            if not modes.gained(known):
                break
        row["design_points"] = len(modes.planes())
    return modes


def join_neighbours(run: Run, planes: Sequence[Plane]) -> Indices:
    """For each plane, which of them heads its mode: a nearer one, if no safe gap parts the two."""
    order = np.argsort([round(plane.index, 6) for plane in planes], kind="stable")
    pairs = []
    for rank, own in enumerate(order[1:], 1):
        cosines = np.round([planes[own].direction @ planes[k].direction for k in order[:rank]], 6)
        if cosines.max() > _APART:
            pairs.append((own, order[cosines.argmax()]))
    heads = np.arange(len(planes))
    joined = _are_joined(run, [(planes[own], planes[other]) for own, other in pairs])
    for (own, other), same in zip(pairs, joined, strict=True):
        if same:
            heads[own] = heads[other]
    return heads


def listed_modes(
    planes: Sequence[Plane], probabilities: Array, heads: Indices | None = None
) -> tuple[Mode, ...]:
    """The modes with a visible share of pf, the largest first, from each plane's part of it."""
    heads = np.arange(len(planes)) if heads is None else heads
    totals = np.bincount(heads, probabilities, len(planes))
    listed = np.flatnonzero(totals > _LEAST_LISTED * totals.sum())
    modes = []
    for head in listed.tolist():
        members = tuple(
            Mode(float(probabilities[k] / totals[listed].sum()), planes[k].point)
            for k in np.flatnonzero(heads == head).tolist()
        )
        share = sum(member.share for member in members)
        modes.append(Mode(share, planes[head].point, members if len(members) > 1 else ()))
    return tuple(sorted(modes, key=lambda mode: -round(mode.share, 6)))


def _explore_all_around(run: Run, modes: Modes) -> Modes:
    """Opposite pairs of widened draws, moved to where all known modes are safe."""
    # Rough pf is often too high, and below an index of 2 the prior itself is wide enough.
    index = max(modes.index, 2.0) + 0.5 if modes.probability else 0.0
    count, widest = (_THOROUGH_SAMPLES, _THOROUGH_WIDEST) if modes.thorough else (_SAMPLES, _WIDEST)
    low, high = (_NARROWEST * index, widest * index) if index else _BLIND_DEVIATIONS
    deviations = np.linspace(low, high, count // 2)[:, None]
    half = deviations * run.rng.standard_normal((count // 2, run.dimension))
    points = np.vstack([half, -half])
    for plane in 2 * modes.planes():  # Twice, since a move can cross an earlier plane.
        masked = np.flatnonzero(plane.margin(points) < 0.1 * plane.index)
        margins = plane.index * run.rng.uniform(0.1, 1.0, len(masked))
        points[masked] += np.outer(plane.margin(points[masked]) - margins, plane.direction)
    with run.probing():
        samples = run.evaluate(points)

    modes, starts = replace(modes, explored_index=index), _STARTS * (2 if modes.thorough else 1)
    while len(modes.found) < MOST_MODES:
        known, chosen = len(modes.found), _unexplained(modes, samples)[:starts]
        modes = _search_from_unexplained(run, modes, samples[chosen])
        if not modes.gained(known):
            break
        if len(modes.found) >= _MANY and _is_round(run, modes):
            return replace(modes, found=(), passed=(), searchable=False)
        samples, starts = samples[np.setdiff1d(np.arange(len(samples)), chosen)], 2 * starts
    return modes


def _explore_flanks(run: Run, modes: Modes) -> Modes:
    """Samples a little beyond the modes' planes, where a narrow mode leaves room for another."""
    rng, planes, count = run.rng, modes.planes(), _FLANK_SAMPLES
    owners = np.resize(rng.permutation(len(planes)), count)
    points = rng.uniform(*_FLANK_DEVIATIONS, (count, 1)) * rng.standard_normal(
        (count, run.dimension)
    )
    for point, owner, depth in zip(points, owners, rng.uniform(*_FLANK_DEPTHS, count), strict=True):
        point += (planes[owner].margin(point) + depth) * planes[owner].direction
    with run.probing():
        samples = run.evaluate(points[[not is_known(point, modes.found) for point in points]])
        starts = samples[np.flatnonzero(samples.values <= 0)[: 2 * _STARTS]]
        gradients = run.gradients(starts.points)
    sloped = gradients.any(axis=1)
    return search_from(run, modes, starts[sloped], gradients[sloped])


def _unexplained(modes: Modes, samples: Samples) -> Indices:
    """In turns: the nearest unexplained failures, and the greatest shortfalls."""
    margins = np.full(len(samples), np.inf)
    for plane in modes.found:
        margins = np.minimum(margins, plane.margin(samples.points))
    safe = (margins > _UNEXPLAINED) & modes.searchable
    radii, shortfalls = np.linalg.norm(samples.points, axis=1), modes.shortfalls(samples)
    failed = np.flatnonzero(safe & (samples.values <= 0))
    short = np.flatnonzero(safe & (shortfalls > 2 * _UNEXPLAINED))
    # Rounded, so that a solver's noise cannot swap the two ends of a symmetric problem.
    queues = (
        failed[np.argsort(radii[failed].round(6), kind="stable")],
        short[np.argsort(-(shortfalls / (1 + radii))[short].round(6), kind="stable")],
    )
    turns = np.argsort(np.concatenate([np.arange(len(queue)) for queue in queues]), kind="stable")
    return np.array(list(dict.fromkeys(np.concatenate(queues)[turns])), dtype=np.intp)


def _search_from_unexplained(run: Run, modes: Modes, starts: Samples) -> Modes:
    points = starts.points.copy()
    with run.probing():
        gradients = run.gradients(points).copy()
        # Such a tangent fails at the origin too, so g is flat there or has jumped on the way.
        at_origin = starts.values - np.einsum("nd,nd->n", gradients, points)
        for row in np.flatnonzero((starts.values <= 0) & (at_origin <= 0))[:MOST_THINNED]:
            points[row], gradients[row] = thinned(run, points[row]), 0
    return search_from(run, modes, replace(starts, points=points), gradients)


def thinned(run: Run, point: Array) -> Array:
    """A failed point, with the inputs that its failure does not need set to 0."""
    for _ in range(_STARTS):
        used = run.rng.permutation(np.flatnonzero(point))
        if len(used) < 2:
            break
        groups = np.array_split(used, min(_STARTS, len(used)))
        trials = np.tile(point, (len(groups), 1))
        for trial, group in zip(trials, groups, strict=True):
            trial[group] = 0
        trials = trials[run.values(trials) <= 0]
        if not len(trials):
            break
        together = np.where(trials.all(axis=0), point, 0.0)
        point = together if run.values(together[None])[0] <= 0 else trials[0]
    return point


def _is_round(run: Run, modes: Modes) -> bool:
    """Whether no safe gap parts most of the newest design points from each other."""
    return sum(_are_joined(run, list(pairwise(modes.found[-_STARTS - 1 :])))) > _STARTS / 2


def _are_joined(run: Run, pairs: list[tuple[Plane, Plane]]) -> list[bool]:
    """For each pair, whether the arc between its design points fails, at the greater distance."""
    if not pairs:
        return []
    arcs = [
        (max(a.index, b.index) + _GAP)
        * unit_rows(_ARC_FRACTIONS * a.direction + (1 - _ARC_FRACTIONS) * b.direction)
        for a, b in pairs
    ]
    with run.probing():
        values = run.values(np.vstack(arcs))
    return list((values.reshape(len(pairs), -1) <= 0).all(axis=1))
