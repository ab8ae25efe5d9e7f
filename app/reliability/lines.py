"""Line sampling: random lines along each design point's direction, each integrated exactly.

Space is split into one cell for each design point, so that overlaps count once. A line counts from
its root or from where it enters its cell, whichever is later. Lengths are in standard normal units.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from app.reliability.design_points import Plane, across, cell_entries
from app.reliability.evidence import Estimate, Indices, Lines, Samples, kept_points
from app.reliability.limit_state import Array
from app.reliability.modes import listed_modes, masses
from app.reliability.proposals import Gaussian, Mixture, evened
from app.reliability.roots import TOLERANCE, find_roots
from app.reliability.run import Run
from app.reliability.subspace import spectrum
from app.reliability.weights import average

#: Curvatures count by their product with the index. Below this, the prior's base points serve.
_SLIGHT = 0.15
#: Beyond this product, lines through the prior's base points have no finite variance, and a
#: paraboloid says too little of where the probability lies.
_MOST_CONCAVE = 0.55
#: The share of the base points that come from a widened Gaussian, in case the paraboloid is wrong.
_DEFENSIVE = 0.25
#: A surface whose normal has a smaller cosine with a line runs along it.
_LEAST_COSINE = 0.05
#: The fewest lines of a batch, and the fewest gradients that show a curvature.
FEWEST_LINES = 4
#: Beyond so many lines, the roots' tolerance falls with the sampling error.
_LINES_AT_TOLERANCE = 200
#: At least so many lines of a batch are tested for a second crossing, two in three beyond the root:
#: there, ln Phi(-t) has fallen by an amount in this range, which leaves 60% to 0.2% of the line.
_TESTED_LINES, _TESTED_DEPTHS = 9, (0.5, 6.0)


@dataclass(frozen=True)
class Paraboloid:
    """How the surface g = 0 bends away from the plane at a design point.

    Attributes:
        plane: That plane.
        axes: Principal directions within it, shape (r, d). r may be 0.
        curvatures: Along each, shape (r,); positive where the surface bends towards the origin.
    """

    plane: Plane
    axes: Array
    curvatures: Array

    @classmethod
    def flat(cls, plane: Plane) -> "Paraboloid":
        """The plane itself."""
        return cls(plane, np.empty((0, len(plane.direction))), np.empty(0))

    @classmethod
    def fit(cls, plane: Plane, base_points: Array, normals: Array) -> "Paraboloid | None":
        """From the unit normals (m, d) at the roots of lines through `base_points` (m, d).

        Returns None if the surface runs along the lines, or bends too far towards the origin.
        """
        flat, cosines = cls.flat(plane), normals @ plane.direction
        if cosines.min(initial=1.0) < _LEAST_COSINE:
            return None
        if len(base_points) < FEWEST_LINES:
            return flat
        tilts = normals / cosines[:, None] - plane.direction
        sizes, axes = spectrum(tilts)
        axes = axes[flat.hazard * np.sqrt(sizes) > _SLIGHT / 2][: len(base_points) // 2]
        hessian = np.linalg.lstsq(base_points @ axes.T, tilts @ axes.T)[0]
        curvatures, rotation = np.linalg.eigh((hessian + hessian.T) / 2)
        if flat.hazard * curvatures.max(initial=0.0) > _MOST_CONCAVE:
            return None
        marked = flat.hazard * np.abs(curvatures) > _SLIGHT
        return cls(plane, (rotation.T @ axes)[marked], curvatures[marked])

    @property
    def hazard(self) -> float:
        """About phi / Phi at the plane: how fast a line's log probability falls with its root."""
        return max(self.plane.index, 1.0) + 0.3

    @property
    def base_density(self) -> Gaussian:
        """The prior of the base points, weighted by the probability of their lines."""
        deviations = (1 - self.hazard * self.curvatures) ** -0.5
        return Gaussian(self.axes, np.zeros(len(self.axes)), deviations)

    @property
    def gain(self) -> float:
        """About how many times the plane's probability lies beyond the paraboloid (Breitung)."""
        return float(np.prod(self.base_density.deviations))

    def roots(self, base_points: Array) -> Array:
        """Where lines through base points of shape (n, d) meet the paraboloid."""
        return self.plane.index - (base_points @ self.axes.T) ** 2 @ self.curvatures / 2


@dataclass(frozen=True)
class LineSample:
    """n independent lines. `Crossings` describes the last six arrays, which have n rows.

    Attributes:
        owners: The plane along whose direction each line runs, shape (n,).
        base_points: Those of the first lines, as many as memory allows, shape (k, d).
        log_weights: For the choice of the plane and of the base point, shape (n,).
        entries: Where each line enters its plane's cell, shape (n,).
    """

    owners: Indices
    base_points: Array
    log_weights: Array
    entries: Array
    roots: Array
    errors: Array
    slopes: Array
    nearest: Array
    values: Array
    responses: Array

    def __len__(self) -> int:
        return len(self.roots)

    @property
    def terms(self) -> Array:
        """Each line's own unbiased estimate of pf."""
        return np.exp(self.log_weights) * ndtr(-self.roots)

    def points(self, planes: Sequence[Plane], rows: Indices, distances: Array) -> Array:
        """The points (m, d) at these distances along the lines in `rows`."""
        directions = np.array([plane.direction for plane in planes])[self.owners[rows]]
        return self.base_points[rows] + distances[:, None] * directions

    def joined(self, other: "LineSample") -> "LineSample":
        """These lines, and then the other's."""
        room = kept_points(self.base_points.shape[1]) - len(self.base_points)
        added = {entry.name: getattr(other, entry.name) for entry in fields(self)}
        added["base_points"] = other.base_points[: max(room, 0)]
        return LineSample(**{k: np.concatenate([getattr(self, k), v]) for k, v in added.items()})


@dataclass(frozen=True)
class LineSampler:
    """Draws lines for a paraboloid at each design point, and makes an estimate of them.

    Attributes:
        paraboloids: They only steer the draws: the estimate rests on the true roots.
        shift: How far from the paraboloids the roots are expected.
        heads: From `join_neighbours`, if some design points are to be listed as one mode.
        unseen: As for `average`.
    """

    paraboloids: Sequence[Paraboloid]
    shift: float = 0.0
    heads: Indices | None = None
    unseen: float = 1.0

    @property
    def planes(self) -> list[Plane]:
        """The plane of each paraboloid."""
        return [paraboloid.plane for paraboloid in self.paraboloids]

    @property
    def shares(self) -> Array:
        """The share of the lines that each paraboloid gets."""
        return evened(masses(self.planes) * [each.gain for each in self.paraboloids])

    def draw(self, run: Run, count: int, tolerance: float = TOLERANCE) -> LineSample:
        """`count` lines with their roots. Fewer are the beginning of more."""
        planes, shares = self.planes, self.shares
        twins = [(each.base_density, each.base_density.widened()) for each in self.paraboloids]
        split = np.array([1 - _DEFENSIVE, _DEFENSIVE])
        mixture = Mixture(sum(twins, ()), np.outer(shares, split).ravel())
        points, labels = mixture.draw_labelled(run.rng, count)
        owners = labels // 2
        base_points = across(points, np.array([plane.direction for plane in planes])[owners])
        log_weights, guesses = -np.log(shares[owners]), np.full(count, self.shift)
        for owner in np.unique(owners):
            own = owners == owner
            log_weights[own] += Mixture(twins[owner], split).log_ratios(base_points[own])
            guesses[own] += self.paraboloids[owner].roots(base_points[own])
        return trace_lines(run, planes, owners, base_points, guesses, log_weights, tolerance)

    def batches(
        self, run: Run, first: LineSample, least: int
    ) -> Iterator[tuple[LineSample, LineSample]]:
        """Add lines until there are `least`, and the target cv is met.

        Yields all lines and the newest batch, for the caller to check. If it goes on, their
        estimate is offered to the run.
        """
        lines = batch = first
        while True:
            yield lines, batch
            estimate = self.estimate(lines)
            run.offer(estimate)
            if len(lines) >= least and (estimate.cv or math.inf) <= run.target_cv:
                return
            count = max(least - len(lines), len(lines) // 4, FEWEST_LINES)
            tolerance = TOLERANCE / math.sqrt(max(1, len(lines) / _LINES_AT_TOLERANCE))
            batch = self.draw(run, min(count, kept_points(run.dimension)), tolerance)
            lines = lines.joined(batch)

    def estimate(self, lines: LineSample) -> Estimate:
        """The mean of the lines. The interval is widened by what the roots' errors could change."""
        terms = lines.terms
        if not terms.any():
            return Estimate(None)
        # A root that is off by e changes its line's probability by less than (root + 1) e of it.
        bias = float(terms @ (lines.errors * (lines.roots.clip(0, 40) + 1)) / terms.sum())
        mean, planes = average(terms, self.unseen), self.planes
        owners = lines.owners[: len(lines.base_points)]
        log_weights = lines.log_weights - math.log(len(owners))
        columns = (lines.base_points, lines.roots, lines.slopes, lines.values, log_weights)
        by_plane = {owner: np.flatnonzero(owners == owner) for owner in np.unique(owners)}
        return Estimate(
            mean.mean,
            mean.cv,
            interval=mean.interval(bias),
            parts=tuple(
                Lines(planes[owner].direction, *(c[rows] for c in (*columns, lines.responses)))
                for owner, rows in by_plane.items()
            ),
            modes=listed_modes(planes, np.bincount(lines.owners, terms, len(planes)), self.heads),
            estimator="lines",
        )


def trace_lines(
    run: Run,
    planes: Sequence[Plane],
    owners: Indices,
    base_points: Array,
    guesses: Array,
    log_weights: Array | float = 0.0,
    tolerance: float = TOLERANCE,
) -> LineSample:
    """Find where lines begin to fail within their planes' cells. `LineSample` has the shapes."""
    entries = cell_entries(planes, owners, base_points)
    directions = np.array([plane.direction for plane in planes])[owners]
    slopes = -np.array([plane.slope for plane in planes])[owners]
    found = find_roots(
        run, base_points, directions, guesses, slopes, lower=entries, tolerance=tolerance
    )
    return LineSample(
        owners=owners,
        base_points=base_points,
        log_weights=log_weights + np.zeros(len(owners)),
        entries=entries,
        roots=found.roots,
        errors=found.errors,
        slopes=np.where(found.roots > entries, found.slopes, np.nan),
        nearest=found.nearest,
        values=found.values,
        responses=found.responses,
    )


def misplaced(
    run: Run, planes: Sequence[Plane], lines: LineSample, count: int | None = None
) -> Samples:
    """Test one point on some lines. Returns those safe beyond a root, or failed before one."""
    count = count or max(_TESTED_LINES, len(lines) // 4)
    rows = np.flatnonzero(np.isfinite(lines.roots))[:count]
    roots = lines.roots[rows]
    beyond = -ndtri_exp(log_ndtr(-roots) - run.rng.uniform(*_TESTED_DEPTHS, len(rows)))
    start = np.maximum(lines.entries[rows], np.minimum(roots - 2, 0))
    before = start + (roots - start) * run.rng.random(len(rows))
    should_fail = (np.arange(len(rows)) % 3 != 2) | (roots - before < 10 * TOLERANCE)
    samples = run.evaluate(lines.points(planes, rows, np.where(should_fail, beyond, before)))
    return samples[(samples.values <= 0) != should_fail]
