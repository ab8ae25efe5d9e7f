"""Draw lines along the modes' directions, and find their roots.

Space is split into one cell for each mode, by which plane a point is farthest beyond, so that
overlaps count once. A line enters its mode's cell once, and then stays in it.
"""

import math
from dataclasses import dataclass, fields

import numpy as np
from scipy.special import ndtr

from app.reliability.adaptive.bends import Bend
from app.reliability.adaptive.gaussians import allot
from app.reliability.design_point.roots import find_roots
from app.reliability.evidence import KEPT_COORDINATES, Indices, Lines
from app.reliability.limit_state import Array
from app.reliability.run import Run

#: A line that fails this far behind the origin fails all along.
_BEHIND = -8.0
_TOLERANCE = 0.004


@dataclass(frozen=True)
class Bundle:
    """n independent lines. All arrays but `base_points` have shape (n,).

    Attributes:
        owners: The mode of each line.
        base_points: Those of the first lines, as many as memory allows, shape (k, d).
        log_weights: For the choice of the mode and of the foot.
        entries: Where each line enters its mode's cell.
        roots: Where it begins to fail within that cell; +inf if it never does.
        slopes: dg/dt there; NaN at the cell's edge, at a jump, or with no root.
        values: g at the point tried that is nearest to the root.
        errors: A bound on the root's error.
    """

    owners: Indices
    base_points: Array
    log_weights: Array
    entries: Array
    roots: Array
    slopes: Array
    values: Array
    errors: Array

    @property
    def terms(self) -> Array:
        """Each line's own unbiased estimate of pf."""
        return np.exp(self.log_weights) * ndtr(-self.roots)

    def joined(self, other: "Bundle") -> "Bundle":
        """These lines, and then the other's."""
        room = max(KEPT_COORDINATES // self.base_points.shape[1], 50) - len(self.base_points)
        added = {entry.name: getattr(other, entry.name) for entry in fields(self)}
        added["base_points"] = other.base_points[: max(room, 0)]
        return Bundle(**{k: np.concatenate([getattr(self, k), new]) for k, new in added.items()})

    def parts(self, bends: list[Bend]) -> tuple[Lines, ...]:
        """The lines whose base_points were kept, mode by mode."""
        owners = self.owners[: len(self.base_points)]
        log_weights = self.log_weights - math.log(len(owners))
        columns = (self.base_points, self.roots, self.slopes, self.values, log_weights)
        return tuple(
            Lines(bends[k].plane.normal, *(c[np.flatnonzero(owners == k)] for c in columns))
            for k in np.unique(owners)
        )


def draw_bundle(run: Run, bends: list[Bend], shares: Array, count: int, shift: float) -> Bundle:
    """`count` lines, dealt to the modes by `shares`. Roots are expected `shift` off the bends."""
    owners = run.rng.permutation(allot(run.rng, shares, count))
    base_points, log_weights, guesses = (
        np.empty((count, run.dimension)),
        np.empty(count),
        np.empty(count),
    )
    for owner in np.unique(owners):
        own = owners == owner
        base_points[own], log_weights[own] = bends[owner].base_points(run.rng, int(own.sum()))
        guesses[own] = bends[owner].roots(base_points[own]) + shift
    entries = cell_entries(bends, owners, base_points)
    directions = np.array([bends[owner].plane.normal for owner in owners])
    slopes = np.array([-bends[owner].plane.slope for owner in owners])
    found = find_roots(
        run, base_points, directions, guesses, slopes, lower=entries, tolerance=_TOLERANCE
    )
    return Bundle(
        owners,
        base_points,
        log_weights - np.log(shares[owners]),
        entries,
        found.roots,
        np.where(found.roots > entries, found.slopes, np.nan),
        found.values,
        found.errors,
    )


def cell_entries(bends: list[Bend], owners: Indices, base_points: Array) -> Array:
    """Where the line through each foot enters the cell of its mode."""
    normals = np.array([bend.plane.normal for bend in bends])
    distances = np.array([bend.plane.distance for bend in bends])
    leads = base_points @ normals.T - distances + distances[owners, None]
    crossings = leads / np.maximum(1 - normals[owners] @ normals.T, 1e-9)
    crossings[np.arange(len(owners)), owners] = _BEHIND
    return crossings.max(axis=1)
