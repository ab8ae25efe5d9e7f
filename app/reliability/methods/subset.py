"""Subset simulation: independent passes, pooled until their mean meets the target cv."""

import math
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from app.reliability.chains import ESTIMATOR, Pass, run_pass
from app.reliability.diagnostics import explore_all_around, warn_if_missed, warn_of_plateau
from app.reliability.errors import BudgetExhausted, Interrupted
from app.reliability.evidence import Draws, Estimate, Status, kept_points
from app.reliability.levels import FLAT_TRIES
from app.reliability.limit_state import Array
from app.reliability.run import Run
from app.reliability.settings import real, whole

#: A failed exploration sample is new if it is this much further from the estimate's failed samples
#: than they are apart. It is held against so many of those.
_NEW_ANGLE, _COMPARED_POINTS = math.radians(15), 2000
#: Bounds that a pass takes from its own samples bias pf by about 0.4 over the number of chains.
#: Pooling does not remove that, so passes with fewer chains go on to bounds that are fixed.
_MANY_CHAINS = 50
#: The scatter of fewer chains says little of their variance.
_FEWEST_CHAINS = 10
#: Passes that met no failure are believed after as many calls as one level of the usual size.
_PATIENT_CALLS = 1000


@dataclass(frozen=True)
class Settings:
    """`samples` a level, of which the share `rho` with the lowest g seeds the next."""

    samples: int = whole(1000, least=10)
    rho: float = real(0.1, below=0.9)


def estimate(run: Run, settings: Settings) -> Estimate:
    """Pool passes until the target cv is met. One that meets no failure counts as 0."""
    passes: list[Pass] = []
    explored: list[Draws] = []
    schedule: list[float] = []
    width = max(1, round(settings.rho * settings.samples))
    room = kept_points(run.dimension)
    status: Status = "converged"
    try:
        while (summary := _pooled(passes)).cv is None or summary.cv > run.target_cv:
            if passes and not summary.probability and _gives_up(run, passes):
                return Estimate(None, status="no-failure")
            if width < _MANY_CHAINS <= width * len(passes) and not schedule:
                schedule = _median_bounds(passes)
            passes.append(
                run_pass(
                    run, settings.samples, width, schedule=schedule, room=room, report=not passes
                )
            )
            room -= len(passes[-1].draws.kept)
            run.offer(_pooled(passes))
            if not summary.probability:
                explored = explore_all_around(run, passes[-1].probability)
    except (BudgetExhausted, Interrupted) as stop:
        if not run.offered.probability or not passes:
            raise
        status = "budget" if isinstance(stop, BudgetExhausted) else "interrupted"

    draws = _joined([each.draws for each in passes], settings.samples)
    result = replace(_pooled(passes), status=status, parts=(draws,))
    if len(passes) > 1:
        run.note(f"pf is the mean of {len(passes):,} passes. The levels are those of the first.")
    if width * len(passes) < _FEWEST_CHAINS and len(passes[0].bounds) > 1:
        run.warn(
            "few-chains",
            f"With {width} chains a level, the cv itself is unreliable. Use more --samples, or a "
            "lower --target-cv.",
        )
    for others in explored:
        warn_if_missed(run, result, others, _in_new_directions(others.points, draws))
    return result


def _pooled(passes: list[Pass]) -> Estimate:
    """The mean, with the larger of the cv that the passes report and that of their scatter."""
    estimates = np.array([each.probability for each in passes])
    if not estimates.any():
        return Estimate(None)
    count, mean = len(passes), float(estimates.mean())
    reported = np.average([each.relative_variance for each in passes], weights=estimates)
    scatter = np.var(estimates / mean, ddof=1) if count > 1 else 0.0
    if mean == 1:
        # No sample was safe. The exact interval for all of them failing.
        samples = sum(len(each.draws.values) for each in passes)
        return Estimate(1.0, 0.0, interval=(0.025 ** (1 / samples), 1.0), estimator=ESTIMATOR)
    return Estimate(mean, math.sqrt(max(reported, scatter) / count), estimator=ESTIMATOR)


def _median_bounds(passes: list[Pass]) -> list[float]:
    """Level by level, the median bound of the passes that reached failure; empty if none did."""
    columns = zip_longest(*(each.bounds for each in passes if each.probability), fillvalue=0.0)
    return sorted({float(np.median(column)) for column in columns}, reverse=True)


def _gives_up(run: Run, passes: list[Pass]) -> bool:
    """Whether passes that all met no failure are enough. Short ones get more tries."""
    if not passes[-1].flat and run.calls.total >= _PATIENT_CALLS:
        return True
    if len(passes) < FLAT_TRIES:
        return False
    if all(each.flat for each in passes):
        warn_of_plateau(run)
    return True


def _joined(passes: list[Draws], samples: int) -> Draws:
    starts = np.cumsum([0] + [len(draws.values) for draws in passes])
    return Draws(
        values=np.concatenate([draws.values for draws in passes]),
        log_weights=np.concatenate([draws.log_weights for draws in passes]) - math.log(len(passes)),
        groups=np.concatenate([draws.groups + i * samples for i, draws in enumerate(passes)]),
        kept=np.concatenate([draws.kept + starts[i] for i, draws in enumerate(passes)]),
        points=np.concatenate([draws.points for draws in passes]),
        responses=np.concatenate([d.responses for d in passes if d.responses is not None]),
    )


def _in_new_directions(points: Array, draws: Draws) -> NDArray[np.bool_]:
    """Which points lie in a direction from the origin that none of the failed samples has."""
    known = draws.points[:: 1 + len(draws.points) // _COMPARED_POINTS]
    half = len(known) // 2
    if not half:
        return np.full(len(points), False)
    usual = np.quantile(_nearest_angles(known[:half], known[half:]), 0.5)
    return _nearest_angles(points, known) > 2 * usual + _NEW_ANGLE


def _nearest_angles(points: Array, others: Array) -> Array:
    lengths = np.outer(np.linalg.norm(points, axis=1), np.linalg.norm(others, axis=1))
    return np.arccos(np.clip((points @ others.T / lengths).max(axis=1), -1, 1))
