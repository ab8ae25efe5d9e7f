"""Independent samples from one fixed proposal, drawn until their estimate meets the target cv."""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy.special import betaincinv

from app.reliability.batches import pieces
from app.reliability.errors import Interrupted
from app.reliability.evidence import DrawLog, Estimate, Status
from app.reliability.limit_state import Array
from app.reliability.run import Run
from app.reliability.weights import log_sum

#: A run that stopped at its first few failures would overestimate pf, and could not judge its cv.
_FEWEST_FAILURES = 10
#: Later samples still count in pf, but are not kept as evidence.
_MOST_LOGGED = 2_000_000


class Proposal(Protocol):
    """A density to sample from."""

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Fresh points, shape (count, d). Fewer points are the beginning of more."""

    def log_ratios(self, points: Array) -> Array:
        """The log of the prior's density over this one's, shape (n,)."""


def binomial_estimate(failures: int, count: int) -> Estimate:
    """The share of the prior's samples that fail, with the exact (Clopper-Pearson) interval."""
    safe = count - failures
    low = float(betaincinv(failures, safe + 1, 0.025)) if failures else 0.0
    high = float(betaincinv(failures + 1, safe, 0.975)) if safe else 1.0
    cv = math.sqrt(safe / (count * failures)) if failures else None
    return Estimate(failures / count, cv, interval=(low, high))


class Tally:
    """The importance-sampling estimate from one proposal, kept up to date batch by batch."""

    def __init__(self, dimension: int):
        self.count = 0
        self.failures = 0
        self.largest_log_ratio = -math.inf
        self._weighted = False
        self._log_sums = np.full(2, -np.inf)
        self._log = DrawLog(dimension)

    def add(self, points: Array, values: Array, log_ratios: Array) -> None:
        """Add samples: shapes (n, d), (n,) and (n,)."""
        failed = log_ratios[values <= 0]
        self.count += len(values)
        self.failures += len(failed)
        self.largest_log_ratio = float(failed.max(initial=self.largest_log_ratio))
        self._weighted |= bool(log_ratios.any())
        self._log_sums = np.logaddexp(self._log_sums, [log_sum(failed), log_sum(2 * failed)])
        if self._log.count < _MOST_LOGGED:
            self._log.add(points, values, log_ratios)

    def sample(self, run: Run, proposal: Proposal, count: int) -> None:
        """Draw, evaluate and add `count` samples."""
        for rows in pieces(count, run.dimension):
            points = proposal.draw(run.rng, rows.stop - rows.start)
            self.add(points, run.values(points), proposal.log_ratios(points))

    def summary(self) -> Estimate:
        """The estimate without its samples, in constant time."""
        if self.count and not self._weighted:
            return binomial_estimate(self.failures, self.count)
        if not self.failures:
            return Estimate(None)
        first, second = self._log_sums
        excess = max(0.0, self.count * math.exp(second - 2 * first) - 1)
        cv = math.sqrt(excess / (self.count - 1)) if self.count > 1 else None
        return Estimate(math.exp(first) / self.count, cv)

    def estimate(self, status: Status = "converged") -> Estimate:
        """The estimate with its samples."""
        parts = (self._log.draws(),) if self.count else ()
        return replace(self.summary(), status=status, parts=parts)

    def cautious_cv(self) -> float:
        """The cv for a stopping rule: infinite with few failures, and not 0 when all fail."""
        if self.failures < _FEWEST_FAILURES:
            return math.inf
        return max(self.summary().cv or 0.0, 1 / self.count)


def sample_to_target(
    run: Run, proposal: Proposal, tally: Tally, *, batch: int, window: int = 1
) -> Estimate:
    """Add batches to `tally` until the target cv is met, or the calls are used up.

    This is the paper's Algorithm 2, with M = `batch` and m = `window`: the cv is checked after
    every m estimates, and both the last one and the mean of the m must meet the target.
    """
    cvs = [tally.cautious_cv()]
    try:
        while len(cvs) % window or max(cvs[-1], np.mean(cvs[-window:])) > run.target_cv:
            count = min(batch, run.remaining)
            if count:
                tally.sample(run, proposal, count)
                run.offer(tally.summary())
            if count < batch and tally.cautious_cv() > run.target_cv:
                return tally.estimate("budget" if tally.failures else _none_found(run, tally))
            cvs.append(tally.cautious_cv())
            if count < batch:
                break
    except Interrupted:
        run.offer(tally.estimate())
        raise
    return tally.estimate()


def _none_found(run: Run, tally: Tally) -> Status:
    if not tally.count:
        return "budget"
    run.warn(
        "budget",
        f"The cap on calls ended the run, and none of its {tally.count:,} samples had failed. "
        "Raise --max-calls, or use a method for rare events such as icered or subset.",
    )
    return "no-failure"
