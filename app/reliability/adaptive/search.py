"""The search for failure modes, those included that are inactive near the origin."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.special import ndtr, ndtri

from app.reliability.adaptive.descent import Descent, Plane, Visit, descend
from app.reliability.adaptive.modes import are_joined
from app.reliability.adaptive.precision import Average
from app.reliability.adaptive.probes import all_around, on_the_flanks, thinned
from app.reliability.evidence import Estimate, Indices
from app.reliability.limit_state import Array
from app.reliability.run import Run

MAX_MODES = 256
#: Design points nearer to each other than this, in standard normal units, are one mode.
_SAME = 1.0
#: Probabilities beyond this radius are too small for a float.
_FARTHEST = 36.0
#: Modes below this share of pf are left out.
_NEGLIGIBLE = 1e-4
#: The search goes on while a round adds this share of pf.
_WORTHWHILE = 0.005
#: The probes of a round, and of one after g has shown that it is more than one nearly flat mode.
_PROBES, _WARY_PROBES = 64, 160
_FLANKS, _FLANK_LEADS = 48, 16
_LEADS = 8
#: From this many design points on, the search asks whether they all lie on one round surface.
_CROWD = 32


@dataclass
class Search:
    """The modes found so far, each as the tangent plane at its design point.

    Attributes:
        run: Where the calls go.
        found: All planes, however far out.
        sampled: A rough pf from samples, which overrules the planes' once there is one.
        passed: Failed points that descents went through on their way.
        reach: The reliability index up to which probes have looked.
        possible: False where design points say nothing: the origin fails, so that every descent
            would end there, or the failure surface is equally near in a continuum of directions.
        wary: Whether the last round of probes was a thorough one.
    """

    run: Run
    found: list[Plane] = field(default_factory=list)
    sampled: Average | None = None
    passed: list[Array] = field(default_factory=list)
    reach: float = 0.0
    possible: bool = True
    wary: bool = False

    @property
    def probability(self) -> float:
        """A rough pf; 0 while no failure is known."""
        return min(self.sampled.mean if self.sampled else float(masses(self.found).sum()), 0.5)

    @property
    def index(self) -> float:
        """The reliability index that goes with the rough pf."""
        return float(-ndtri(self.probability))

    @property
    def modes(self) -> list[Plane]:
        """The planes that matter, in the order found."""
        return self.relevant(self.found)

    def relevant(self, planes: list[Plane]) -> list[Plane]:
        """Those of the planes that hold more than a negligible share of pf."""
        least = _NEGLIGIBLE * self.probability
        return [plane for plane in planes if ndtr(-plane.distance) > least]

    def shoulders(self, taken: list[Array]) -> list[Array]:
        """Likely failed points that are far from all `taken` ones and from each other.

        Where the surface runs on almost as near as its design point, much of pf lies along it.
        """
        chosen: list[Array] = []
        for point in sorted(self.passed, key=lambda point: round(np.linalg.norm(point), 6)):
            likely = ndtr(-np.linalg.norm(point)) > _WORTHWHILE * self.probability
            if likely and all(np.linalg.norm(point - o) > 2 * _SAME for o in (*taken, *chosen)):
                chosen.append(point)
        return chosen

    def start_from(self, points: Array, values: Array, gradients: Array) -> None:
        """Descend from all points side by side, each until it ends or joins another."""
        limit = min(self.index + 5, _FARTHEST)
        visits = map(Visit.at, points, values, gradients)
        moves = self._advance([(descend(visit, limit), None) for visit in visits])
        while moves:
            points = np.array([point for _, point in moves])
            with self.run.probing():
                visits = map(Visit.at, points, self.run.values(points), self.run.gradients(points))
            moves = self._advance([(move[0], v) for move, v in zip(moves, visits, strict=True)])

    def follow(self, points: Array, values: Array, count: int = _LEADS) -> Indices:
        """Descend from up to `count` points that the modes do not explain. Returns which."""
        leads = self._leads(points, values, count if self.possible else 0)
        with self.run.probing():
            starts, gradients = points[leads], self.run.gradients(points[leads])
            for row in np.flatnonzero((values[leads] <= 0) & ~gradients.any(axis=1))[:2]:
                starts[row] = thinned(self.run, starts[row])
        self.start_from(starts, values[leads], gradients)
        return leads

    def probe(self, *, wary: bool = False) -> None:
        """Try rounds of points of inflated variance, until one leads to no new mode.

        Rounds are thorough if `wary`, and always once a second mode is known.
        """
        while self.possible and len(self.found) < MAX_MODES:
            known = len(self.found)
            self.wary = wary or self.wary or len(self.modes) > 1
            self._probe_all_around()
            if self.wary and self.modes:
                self._probe_flanks()
            if not self.gained(known):
                return
        if self.possible:
            self.run.warn(
                "many-modes",
                f"The search stopped after {MAX_MODES} failure modes. There may be more, and pf "
                "may be too low. Compare with --method subset.",
            )

    def gained(self, known: int) -> bool:
        """Whether the planes after the first `known` add a share of pf that matters."""
        return bool(masses(self.found[known:]).sum() > _WORTHWHILE * self.probability)

    def gave_up(self) -> Estimate:
        """The result when the levels reach no failure."""
        return Estimate(None, status="stalled" if self.found or not self.possible else "no-failure")

    def shortfalls(self, points: Array, values: Array) -> Array:
        """How much nearer to failure the points are than the planes say, as a distance."""
        planes = [plane for plane in self.found if plane.slope > 0]
        if not planes:
            return np.full(len(points), np.inf)
        predicted = np.array([plane.slope * plane.margin(points) for plane in planes])
        slopes = np.array([plane.slope for plane in planes])[predicted.argmin(axis=0)]
        return (predicted.min(axis=0) - values) / slopes

    def _probe_all_around(self) -> None:
        reach = max(self.index, 2.0) + 0.5
        self.reach = reach if self.probability else 0.0
        count, farthest = (_WARY_PROBES, 1.4) if self.wary else (_PROBES, 1.1)
        low, high = (0.4 * reach, farthest * reach) if self.probability else (1.5, 9.0)
        points = all_around(self.run, self.modes, np.linspace(low, high, count // 2))
        with self.run.probing():
            values = self.run.values(points)
        leads = 2 * _LEADS if self.wary else _LEADS
        while len(self.found) < MAX_MODES:
            known = len(self.found)
            rest = np.setdiff1d(np.arange(len(points)), self.follow(points, values, leads))
            points, values, leads = points[rest], values[rest], 2 * leads
            if not self.gained(known):
                return
            if len(self.found) >= _CROWD and self._is_round():
                self.found, self.passed, self.possible = [], [], False

    def _probe_flanks(self) -> None:
        points = on_the_flanks(self.run, self.modes, _FLANKS)
        points = points[[not self._is_known(point) for point in points]]
        with self.run.probing():
            values = self.run.values(points)
            leads = np.flatnonzero(values <= 0)[:_FLANK_LEADS]
            gradients = self.run.gradients(points[leads])
        sloped = gradients.any(axis=1)
        self.start_from(points[leads[sloped]], values[leads[sloped]], gradients[sloped])

    def _is_round(self) -> bool:
        """Whether no safe gap parts most of the newest design points from each other."""
        newest = self.found[-_LEADS - 1 :]
        return sum(are_joined(self.run, list(pairwise(newest)))) > _LEADS / 2

    def _leads(self, points: Array, values: Array, count: int) -> Indices:
        """Take turns: the nearest unexplained failures, and the greatest shortfalls."""
        margins = np.full(len(points), np.inf)
        for plane in self.found:
            margins = np.minimum(margins, plane.margin(points))
        radii = np.linalg.norm(points, axis=1)
        failed = np.flatnonzero((values <= 0) & (margins > 0.25))
        shortfalls = self.shortfalls(points, values)
        short = np.flatnonzero((shortfalls > 0.5) & (margins > 0.25))
        surprise = (shortfalls / (1 + radii)).round(6)
        queues = (
            failed[np.argsort(radii[failed].round(6), kind="stable")],
            short[np.argsort(-surprise[short], kind="stable")],
        )
        turns = np.argsort(np.concatenate([np.arange(len(q)) for q in queues]), kind="stable")
        return np.array(list(dict.fromkeys(np.concatenate(queues)[turns]))[:count], dtype=int)

    def _advance(self, steps: list[tuple[Descent, Visit | None]]) -> list[tuple[Descent, Array]]:
        """Tell each descent what it found. Returns those that go somewhere new, and where."""
        moves: list[tuple[Descent, Array]] = []
        for descent, visit in steps:
            if visit and visit.value <= 0 and visit.radius < self.index + 2:
                self.passed = [*self.passed[-MAX_MODES:], visit.point]
            try:
                point = descent.send(visit) if visit else next(descent)
            except StopIteration as end:
                if end.value and not self._is_known(end.value.point):
                    self.found.append(end.value)
                continue
            shared = any(np.linalg.norm(point - other) < _SAME for _, other in moves)
            if not shared and not self._is_known(point):
                moves.append((descent, point))
        return moves

    def _is_known(self, point: Array) -> bool:
        """Whether a point lies at a known design point, or straight behind one."""
        for plane in self.found:
            along = max(plane.distance, float(point @ plane.normal))
            if np.linalg.norm(point - along * plane.normal) < min(_SAME, plane.distance):
                return True
        return False


def masses(planes: list[Plane]) -> Array:
    """The probability beyond each plane."""
    return ndtr(-np.array([plane.distance for plane in planes]))
