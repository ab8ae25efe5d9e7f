"""Finding design points: from the origin, and then from further starts in shared batches."""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from app.reliability.batches import gradients_at, values_at
from app.reliability.design_point.descent import Outcome, Request, Tangent, descend
from app.reliability.design_point.outposts import spread_directions, unexplained
from app.reliability.limit_state import Array
from app.reliability.run import Run

type Descent = Generator[Request, Any, tuple[Outcome, Tangent]]

MOST_STARTS = 1000
#: Where g is flat at the origin, this many points are tried at each of these deviations.
_ESCAPES, _ESCAPE_DEVIATIONS = 24, (1.0, 2.0, 4.0)
#: Further starts lie this far beyond the nearest design point.
_BEYOND = 1.0
#: In high dimension they lie farther, so that each direction still gets this deviation.
_LEAST_DEVIATION = 1.0
#: A search that is stuck this near to g = 0 has found a corner or a jump of the surface.
_NEAR_SURFACE = 0.1
#: A design point matters if it has this share of the nearest one's probability.
_LEAST_SHARE = 0.02


@dataclass
class Survey:
    """What the searches have found.

    Attributes:
        median_value: g at the origin.
        found: The design points, the nearest first.
        corners: The ends of searches that reached g = 0 but could not converge, the nearest first.
        crossed: Whether any point lay on the other side of g = 0 from the origin.
        flat: Whether g had no gradient at the origin.
    """

    median_value: float
    found: list[Tangent] = field(default_factory=list)
    corners: list[Tangent] = field(default_factory=list)
    crossed: bool = False
    flat: bool = False

    @property
    def origin_fails(self) -> bool:
        """Whether the median inputs fail."""
        return self.median_value <= 0


def find_design_points(run: Run, starts: int = 1) -> Survey:
    """Search from the origin, and from `starts - 1` random points around it.

    With more than one start, any failure that a few further points reveal starts a search too.
    Each search that ends is recorded as a level of the run.
    """
    origin = np.zeros((1, run.dimension))
    survey = Survey(float(run.values(origin)[0]))
    search_from(run, survey, origin, np.array([survey.median_value]))
    if not survey.found and not survey.corners:
        _escape(run, survey)
    if starts > 1:
        radius = abs(survey.found[0].index) + _BEYOND if survey.found else 4.0
        radius = max(radius, _LEAST_DEVIATION * run.dimension**0.5)
        points = radius * spread_directions(run.rng, starts - 1, run.dimension)
        with run.probing():
            search_from(run, survey, points, values_at(run, points))
        if survey.found and not survey.origin_fails:
            _complete(run, survey, starts)
    return survey


def search_from(run: Run, survey: Survey, points: Array, values: Array) -> None:
    """Search from each of the points (n, d), where g is `values`, and add the ends to `survey`."""
    survey.crossed |= bool(np.any((values <= 0) != survey.origin_fails))
    searches = [descend(*start, survey.found) for start in zip(points, values, strict=True)]
    waiting: dict[Descent, Request] = {search: next(search) for search in searches}
    while waiting:
        kind = "value" if any(asked == "value" for asked, _ in waiting.values()) else "gradient"
        served = [search for search, (asked, _) in waiting.items() if asked == kind]
        batch = np.array([waiting[search][1] for search in served])
        replies = values_at(run, batch) if kind == "value" else gradients_at(run, batch)
        if kind == "value":
            survey.crossed |= bool(np.any((replies <= 0) != survey.origin_fails))
        for search, reply in zip(served, replies, strict=True):
            try:
                waiting[search] = search.send(reply)
            except StopIteration as end:
                del waiting[search]
                _record(run, survey, *end.value)


def _complete(run: Run, survey: Survey, starts: int) -> None:
    """Search from any failure that no design point explains, and warn if there seem to be more."""
    log_probabilities = log_ndtr([-plane.index for plane in survey.found])
    weighty = np.count_nonzero(log_probabilities > log_probabilities[0] + np.log(_LEAST_SHARE))
    known = len(survey.found)
    points, values = unexplained(run, survey.found, _LEAST_SHARE)
    with run.probing():
        search_from(run, survey, points, values)
    if weighty + len(survey.found) - known > max(starts / 2 + 1, 4):
        run.warn(
            "many-modes",
            f"{starts} starts led to {len(survey.found)} design points, so there are probably "
            "more, and pf may be too low. Raise `starts`, or use subset.",
        )


def _record(run: Run, survey: Survey, outcome: Outcome, end: Tangent) -> None:
    survey.flat |= outcome == "flat" and not end.point.any()
    if outcome == "converged":
        _insert(survey.found, end)
    elif outcome == "stuck" and abs(end.value) <= _NEAR_SURFACE * end.steepness:
        _insert(survey.corners, end)
    index = end.index if outcome == "converged" else None
    run.level(search=outcome, index=index, calls=run.calls.total)


def _insert(ends: list[Tangent], end: Tangent) -> None:
    ends.append(end)
    # Rounded, so that a solver's noise cannot swap the two ends of a symmetric problem.
    ends.sort(key=lambda tangent: round(float(np.linalg.norm(tangent.point)), 3))


def _escape(run: Run, survey: Survey) -> None:
    """Start again from the random point that gets furthest towards g = 0, or beyond it."""
    side = -1.0 if survey.origin_fails else 1.0
    for deviation in _ESCAPE_DEVIATIONS:
        points = deviation * run.rng.standard_normal((_ESCAPES, run.dimension))
        values = values_at(run, points)
        best = [int(np.argmin(side * values))]
        if side * values[best[0]] < (1 - 1e-6) * abs(survey.median_value):
            search_from(run, survey, points[best], values[best])
        if survey.found and survey.flat:
            # A gradient that vanishes at the origin alone often comes from a symmetry.
            mirrored = -survey.found[0].point[None]
            search_from(run, survey, mirrored, run.values(mirrored))
        if survey.found or survey.corners:
            return
