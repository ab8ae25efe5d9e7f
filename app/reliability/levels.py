"""The loop over levels of every cross-entropy method, and the refinement that follows it.

A method gives a `State`, and a step from a state and its level's samples to the next state.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from app.reliability.diagnostics import check_weights, check_width, warn_of_plateau
from app.reliability.errors import BudgetExhausted
from app.reliability.evidence import DrawLog, Draws, Estimate, Samples
from app.reliability.proposals import Gaussian, Proposal
from app.reliability.run import Run
from app.reliability.sampling import RunningEstimate, draw_samples, sample_to_target
from app.reliability.smoothing import TIE, is_flat

#: The paper's t_max, and its refinement's M and m. It gives M alone.
_MOST_LEVELS, _INCREMENT, _WINDOW = 50, 50, 5
#: How often fresh samples may all give one value before g is taken for a constant.
FLAT_TRIES = 5
#: Failure is out of reach if, at the pace of the last few levels, it would take so many times more.
_PACE_LEVELS, _PATIENCE = 3, 100


@dataclass(frozen=True, kw_only=True)
class State[P: Proposal]:
    """What a method knows between two levels. Each adds fields of its own.

    Attributes:
        proposal: What the next level is drawn from.
        samples: The size of that level (N).
        end: Why there is to be none: the proposal is "close" to the failure domain, no other can be
            fitted ("stalled"), or the loop itself gave up ("exhausted").
    """

    proposal: P
    samples: int
    end: Literal["close", "stalled", "exhausted"] | None = None


@dataclass(frozen=True)
class Levels[S]:
    """Where the levels ended.

    Attributes:
        state: The last one.
        count: How many levels were drawn.
        last: The estimate from the last of them.
        earlier: The samples of all others.
    """

    state: S
    count: int
    last: RunningEstimate
    earlier: tuple[Draws, ...]

    @property
    def met_failure(self) -> bool:
        """Whether any sample failed."""
        return bool(self.last.failures) or any(len(draws.kept) for draws in self.earlier)


def run_levels[S: State](run: Run, state: S, step: Callable[[S, Samples], S]) -> Levels[S]:
    """Draw a level and take a step, until the step ends it or failure proves out of reach."""
    earlier, lows, failures = DrawLog(run.dimension), list[float](), 0
    while True:
        level, running = _draw_level(run, state)
        lows.append(float(np.quantile(level.values, 0.1)))
        failures += running.failures
        constant = len(lows) >= FLAT_TRIES and is_flat(np.append(level.values, lows))
        if len(lows) > _MOST_LEVELS or (not failures and (constant or is_out_of_reach(lows))):
            if is_flat(np.quantile(level.values, [0.25, 0.75])):
                warn_of_plateau(run)
            state = replace(state, end="exhausted")
        else:
            state = step(state, level)
        if state.end:
            return Levels(state, len(lows), running, (earlier.draws(),) if earlier.count else ())
        earlier.add(level)
        del level  # In high dimension, it and the next would not fit side by side.


def refine[S: State[Gaussian]](
    run: Run,
    levels: Levels[S],
    *,
    refinement: bool,
    explore: Callable[[Gaussian, Estimate], list[Draws]] | None = None,
) -> Estimate:
    """pf from the last level of one Gaussian, checked against the samples of the others.

    Args:
        run: Pays for the samples.
        levels: Where they ended.
        refinement: Whether to sample the last proposal until the target cv is met.
        explore: From that proposal and its estimate: further samples that only check it.
    """
    proposal, running, explored = levels.state.proposal, levels.last, levels.earlier
    if levels.state.end == "stalled":
        return running.estimate("stalled")
    if levels.state.end == "exhausted":
        if not levels.met_failure:
            return running.estimate("no-failure")
        if not running.failures:
            return Estimate(None, status="stalled")
        run.warn(
            "unsettled",
            f"After {levels.count} levels, one Gaussian still did not fit the failure domain, and "
            "the estimate rests on that poor fit. Use more --samples, or the default icered.",
        )
    if refinement:
        explored += tuple(explore(proposal, running.summary()) if explore else ())
        estimate = sample_to_target(run, proposal, running, batch=_INCREMENT, window=_WINDOW)
    else:
        estimate = running.estimate()
        run.note("Without refinement, the last level gives the estimate, whatever its cv.")
    check_weights(run, estimate, proposal, running, explored)
    check_width(run, estimate, proposal)
    return estimate


def is_out_of_reach(lows: Sequence[float]) -> bool:
    """Whether a low value of g, one for each level, falls ever more slowly and far short of 0."""
    if len(lows) <= 2 * _PACE_LEVELS:
        return False
    first, middle, last = np.minimum.accumulate(lows)[-2 * _PACE_LEVELS - 1 :: _PACE_LEVELS]
    return bool(middle - last <= min(first - middle + TIE * last, last / _PATIENCE) and last > 0)


def _draw_level(run: Run, state: State) -> tuple[Samples, RunningEstimate]:
    """Draw and solve a level, and offer its estimate. One cut short by the cap ends the run."""
    level = draw_samples(run, state.proposal, min(state.samples, run.remaining))
    running = RunningEstimate(run.dimension)
    running.add(level)
    whole = len(level) == state.samples
    if running.failures and (whole or running.cautious_cv() < (run.offered.cv or np.inf)):
        run.offer(running.estimate())
    if not whole:
        raise BudgetExhausted
    return level, running
