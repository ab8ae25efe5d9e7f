"""Tests of what lines take for granted. Points that fail a test become leads for the search."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from app.reliability.adaptive.bends import Bend
from app.reliability.adaptive.bundle import Bundle, cell_entries
from app.reliability.adaptive.gaussians import allot
from app.reliability.adaptive.search import Search
from app.reliability.limit_state import Array

_FENCE_PAIRS = 12


def cross_once(search: Search, bends: list[Bend], lines: Bundle, count: int) -> bool:
    """Whether `count` lines fail at a point beyond the root, or are safe at one before it."""
    rng = search.run.rng
    chosen = np.flatnonzero(np.isfinite(lines.roots))[:count]
    roots = lines.roots[chosen]
    beyond = -ndtri_exp(log_ndtr(-roots) - rng.uniform(0.5, 6.0, len(chosen)))
    nearest = np.maximum(lines.entries[chosen], np.minimum(roots - 2, 0))
    before = nearest + (roots - nearest) * rng.random(len(chosen))
    should_fail = (np.arange(len(chosen)) % 3 != 2) | (roots - before < 0.05)
    normals = np.array([bend.plane.normal for bend in bends])[lines.owners[chosen]]
    points = lines.base_points[chosen] + np.where(should_fail, beyond, before)[:, None] * normals
    return _as_expected(search, points, search.run.values(points), should_fail)


def fence_holds(search: Search, bends: list[Bend], shares: Array, shift: float) -> bool:
    """Whether g is safe on a paraboloid inside each mode, over base_points that lines seldom draw.

    A failure there would be a rare line of great weight, which a few dozen lines would miss.
    `shift` is how far the typical root lies from its bend. Where many slight curvatures add up to
    it, it grows with the square of the foot.
    """
    run = search.run
    scales = np.linspace(1.5, 3.0, _FENCE_PAIRS)[:, None]
    half = scales * run.rng.standard_normal((_FENCE_PAIRS, run.dimension))
    owners = np.tile(run.rng.permutation(allot(run.rng, shares, _FENCE_PAIRS)), 2)
    normals = np.array([bend.plane.normal for bend in bends])[owners]
    base_points = np.vstack([half, -half])
    base_points -= np.einsum("ij,ij->i", base_points, normals)[:, None] * normals
    squares = np.einsum("ij,ij->i", base_points, base_points) / (run.dimension + 1)
    fence = min(shift, 0.0) * np.maximum(squares, 1)
    for row, owner in enumerate(owners):
        bend = bends[owner]
        bent = bend.plane.distance - bend.roots(base_points[row], concave_only=True)
        allowed = 0.7 / bend.index + max(1.3 * bent, squares[row] / 2 / bend.index)
        fence[row] += bend.plane.distance - allowed
    points = (base_points + fence[:, None] * normals)[
        fence > cell_entries(bends, owners, base_points)
    ]
    with run.probing():
        values = run.values(points)
    return _as_expected(search, points, values, np.zeros(len(points), dtype=bool))


def _as_expected(search: Search, points: Array, values: Array, should_fail: Array) -> bool:
    wrong = (values <= 0) != should_fail
    search.follow(points[wrong], values[wrong])
    return not wrong.any()
