"""Markov chains of the prior within g <= bound, all advanced together.

The moves are those of adaptive conditional sampling (Papaioannou, Betz, Zwirglmaier and Straub,
2015). They keep the prior by construction, so they are accepted as often in any dimension.
"""

import math
from dataclasses import dataclass

import numpy as np

from app.reliability.batches import values_at
from app.reliability.evidence import Indices
from app.reliability.limit_state import Array
from app.reliability.run import Run

FIRST_SPREAD = 0.6
_BEST_ACCEPTANCE = 0.44
#: The acceptance of fewer chains than this is noisy, and moves the spread less.
_STEADY_CHAINS = 30


@dataclass(frozen=True)
class Population:
    """The samples of one level.

    Attributes:
        points: Shape (n, d).
        values: g at each, shape (n,).
        chains: The chain that each belongs to, shape (n,).
        ancestors: The sample of the first level that each descends from, shape (n,).
        spread: The deviation of a move (sigma) at the end of the level.
    """

    points: Array
    values: Array
    chains: Indices
    ancestors: Indices
    spread: float


def from_prior(run: Run, samples: int) -> Population:
    """The first level: independent samples."""
    points = run.rng.standard_normal((samples, run.dimension))
    labels = np.arange(samples)
    return Population(points, values_at(run, points), labels, labels, FIRST_SPREAD)


def within(run: Run, parents: Population, bound: float, width: int) -> Population:
    """A level of the same size from `width` chains, started at parents with g <= `bound`."""
    samples = len(parents.values)
    seeds = np.resize(run.rng.permutation(np.flatnonzero(parents.values <= bound)), width)
    chains = np.arange(samples) % width
    points, values = parents.points[seeds[chains]], parents.values[seeds[chains]]
    spread = parents.spread
    for step, start in enumerate(range(width, samples, width), start=1):
        now = slice(start, min(start + width, samples))
        before = slice(now.start - width, now.stop - width)
        noise = run.rng.standard_normal(points[now].shape)
        moved = math.sqrt(1 - spread**2) * points[before] + spread * noise
        moved_values = values_at(run, moved)
        accepted = moved_values <= bound
        points[now] = np.where(accepted[:, None], moved, points[before])
        values[now] = np.where(accepted, moved_values, values[before])
        gain = min(1.0, width / _STEADY_CHAINS) / math.sqrt(step)
        spread = min(1.0, spread * math.exp(gain * (accepted.mean() - _BEST_ACCEPTANCE)))
    return Population(points, values, chains, parents.ancestors[seeds[chains]], spread)
