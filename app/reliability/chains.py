"""One pass of subset simulation (Au and Beck, 2001): pf as a product of larger probabilities.

Each level is a set of Markov chains of the prior within g <= bound, all advanced together. Their
moves are those of adaptive conditional sampling (Papaioannou, Betz, Zwirglmaier and Straub, 2015),
which keep the prior by construction, and so are accepted as often in any dimension.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from app.reliability.evidence import Draws, Estimate, Indices, Samples
from app.reliability.levels import is_out_of_reach
from app.reliability.limit_state import Array
from app.reliability.run import Run
from app.reliability.smoothing import TIE, is_flat

ESTIMATOR = "subset-simulation"
#: The first deviation of a move, and the share of accepted moves that it is steered to, as in
#: adaptive conditional sampling.
_FIRST_SPREAD, _BEST_ACCEPTANCE = 0.6, 0.44
#: The acceptance of fewer chains than this is noisy, and moves the spread less.
_STEADY_CHAINS = 30
#: A pass gives up once its levels are less likely than this.
_LEAST_PROBABILITY = 1e-40

type Stratum = tuple[Array, Array, Indices]


@dataclass(frozen=True)
class Population:
    """The samples of one level.

    Attributes:
        samples: All n of them.
        chains: The chain that each belongs to, shape (n,).
        ancestors: The sample of the first level that each descends from, shape (n,).
        spread: The deviation of a move (sigma) at the end of the level.
    """

    samples: Samples
    chains: Indices
    ancestors: Indices
    spread: float


@dataclass(frozen=True)
class Pass:
    """The outcome of one pass. One that met no failure has the probability 0 and no variance.

    Attributes:
        probability: Its estimate of pf.
        relative_variance: The square of that estimate's cv.
        draws: The samples of all levels, grouped by their ancestors.
        bounds: The bound on g that each level set for the next.
        flat: Whether all samples of the last level had one value.
    """

    probability: float
    relative_variance: float
    draws: Draws
    bounds: list[float]
    flat: bool


def run_pass(
    run: Run, samples: int, width: int, *, schedule: Sequence[float], room: int, report: bool
) -> Pass:
    """Go down level by level to g <= 0.

    Args:
        run: Pays for the calls.
        samples: The size of a level.
        width: The number of chains.
        schedule: The bounds on g, ending in 0. If empty, each is set to leave `width` samples.
        room: How many failed points to keep.
        report: Whether to record the levels, and to offer what each shows of pf.
    """
    level = from_prior(run, samples)
    probability, variance = 1.0, 0.0
    strata: list[Stratum] = []
    bounds: list[float] = []
    while True:
        failed = level.samples.values <= 0
        reached = probability * failed.mean()
        doubt = max(
            variance + _share_variance(failed, level.chains),
            _share_variance(failed, level.ancestors, samples),
        )
        if report and reached:
            run.offer(Estimate(reached, math.sqrt(doubt), estimator=ESTIMATOR))
        bound = schedule[len(bounds)] if schedule else _next_bound(level.samples.values, width)
        bounds.append(bound)
        inside = level.samples.values <= bound
        if report:
            run.level(threshold=bound, share=float(inside.mean()), spread=level.spread)
        lost = not inside.any() or probability < _LEAST_PROBABILITY or is_out_of_reach(bounds)
        if bound == 0 or lost:
            strata.append(_stratum(level, np.full(samples, True), probability))
            draws = _draws(strata, level, room)
            return Pass(reached, doubt, draws, bounds, is_flat(level.samples.values))
        strata.append(_stratum(level, ~inside, probability))
        probability *= float(inside.mean())
        variance += _share_variance(inside, level.chains)
        level = within(run, level, bound, width)


def from_prior(run: Run, samples: int) -> Population:
    """The first level: independent samples."""
    points = run.rng.standard_normal((samples, run.dimension))
    labels = np.arange(samples)
    return Population(run.evaluate(points), labels, labels, _FIRST_SPREAD)


def within(run: Run, parents: Population, bound: float, width: int) -> Population:
    """A level of the same size from `width` chains, started at parents with g <= `bound`."""
    samples = len(parents.samples.values)
    seeds = np.resize(run.rng.permutation(np.flatnonzero(parents.samples.values <= bound)), width)
    chains = np.arange(samples) % width
    level = parents.samples[seeds[chains]]
    points, values, responses = level.points, level.values, level.responses
    spread = parents.spread
    for step, start in enumerate(range(width, samples, width), start=1):
        now = slice(start, min(start + width, samples))
        before = slice(now.start - width, now.stop - width)
        noise = run.rng.standard_normal(points[now].shape)
        moved = run.evaluate(math.sqrt(1 - spread**2) * points[before] + spread * noise)
        accepted = moved.values <= bound
        points[now] = np.where(accepted[:, None], moved.points, points[before])
        values[now] = np.where(accepted, moved.values, values[before])
        responses[now] = np.where(accepted[:, None], moved.responses, responses[before])
        gain = min(1.0, width / _STEADY_CHAINS) / math.sqrt(step)
        spread = min(1.0, spread * math.exp(gain * (accepted.mean() - _BEST_ACCEPTANCE)))
    return Population(level, chains, parents.ancestors[seeds[chains]], spread)


def _next_bound(values: Array, width: int) -> float:
    """Just under the lowest value that is left out, so that a plateau is left out whole."""
    ordered = np.sort(values)
    higher = ordered[width:][ordered[width:] * (1 - TIE) >= ordered[0]]
    if ordered[width - 1] <= 0 or not len(higher):
        return 0.0
    return float(higher[0] * (1 - TIE))


def _share_variance(inside: NDArray[np.bool_], groups: Indices, count: int = 0) -> float:
    """The squared cv of the share that is `inside`, where only the groups are independent.

    By chains, it holds the correlation within one level. By the first level's `count` ancestors,
    each of which is expected to have an equal part in the last, it holds that of all the levels.
    """
    if not inside.any():
        return 0.0
    parts = np.bincount(groups, inside, count) / inside.sum()
    expected = 1 / count if count else np.bincount(groups) / len(groups)
    if len(parts) == 1:
        return float(1 / inside.mean() - 1)
    return float(np.sum((parts - expected) ** 2) * len(parts) / (len(parts) - 1))


def _stratum(level: Population, chosen: NDArray[np.bool_], probability: float) -> Stratum:
    log_weights = np.full(int(chosen.sum()), math.log(probability / len(chosen)))
    return level.samples.values[chosen], log_weights, level.ancestors[chosen]


def _draws(strata: list[Stratum], last: Population, room: int) -> Draws:
    """All strata in the order of their ancestors. Only the last one holds failures."""
    values, log_weights, groups = (np.concatenate(column) for column in zip(*strata, strict=True))
    order = np.argsort(groups, kind="stable")
    kept = np.flatnonzero(values[order] <= 0)[:room]
    failed = last.samples[order[kept] - (len(values) - len(last.samples))]
    return Draws(
        values[order], log_weights[order], groups[order], kept, failed.points, failed.responses
    )
