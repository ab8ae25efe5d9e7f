"""Independent samples from one fixed proposal, drawn until their estimate meets the target cv."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import betaincinv

from app.reliability.errors import Interrupted
from app.reliability.evidence import DrawLog, Estimate, Samples, Status
from app.reliability.proposals import Gaussian, Proposal
from app.reliability.run import Run, pieces
from app.reliability.weights import log_sum

#: A run that stopped at its first few failures would overestimate pf, and could not judge its cv.
_FEWEST_FAILURES = 10
#: Later samples still count in pf, but are not kept as evidence.
_MOST_LOGGED = 2_000_000


def draw_samples(run: Run, proposal: Proposal, count: int) -> Samples:
    """Fresh samples of `proposal`, solved."""
    points = proposal.draw(run.rng, count)
    return run.evaluate(points, proposal.log_ratios(points))


def binomial_estimate(failures: int, count: int) -> Estimate:
    """The share of the prior's samples that fail, with the exact (Clopper-Pearson) interval."""
    safe = count - failures
    low = float(betaincinv(failures, safe + 1, 0.025)) if failures else 0.0
    high = float(betaincinv(failures + 1, safe, 0.975)) if safe else 1.0
    cv = math.sqrt(safe / (count * failures)) if failures else None
    return Estimate(failures / count, cv, interval=(low, high), estimator="monte-carlo")


class RunningEstimate:
    """The importance-sampling estimate from one proposal, kept up to date batch by batch."""

    def __init__(self, dimension: int):
        self.count = 0
        self.failures = 0
        self.largest_log_ratio = -math.inf
        self._weighted = False
        self._log_sums = np.full(2, -np.inf)
        self._log = DrawLog(dimension)

    def add(self, samples: Samples) -> None:
        """Add a batch."""
        failed = samples.log_ratios[samples.values <= 0]
        self.count += len(samples)
        self.failures += len(failed)
        self.largest_log_ratio = float(failed.max(initial=self.largest_log_ratio))
        self._weighted |= bool(samples.log_ratios.any())
        self._log_sums = np.logaddexp(self._log_sums, [log_sum(failed), log_sum(2 * failed)])
        if self._log.count < _MOST_LOGGED:
            self._log.add(samples)

    def sample(self, run: Run, proposal: Proposal, count: int) -> None:
        """Draw, evaluate and add `count` samples."""
        for rows in pieces(count, run.dimension):
            self.add(draw_samples(run, proposal, rows.stop - rows.start))

    def summary(self) -> Estimate:
        """The estimate without its samples, in constant time."""
        if self.count and not self._weighted:
            return binomial_estimate(self.failures, self.count)
        if not self.failures:
            return Estimate(None)
        first, second = self._log_sums
        excess = max(0.0, self.count * math.exp(second - 2 * first) - 1)
        cv = math.sqrt(excess / (self.count - 1)) if self.count > 1 else None
        return Estimate(math.exp(first) / self.count, cv, estimator="importance-sampling")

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
    run: Run, proposal: Proposal, running: RunningEstimate, *, batch: int, window: int = 1
) -> Estimate:
    """Add batches to `running` until the target cv is met, or the calls are used up.

    This is the paper's Algorithm 2, with M = `batch` and m = `window`: the cv is checked after
    every m estimates, and both the last one and the mean of the m must meet the target.
    """
    cvs = [running.cautious_cv()]
    try:
        while len(cvs) % window or max(cvs[-1], np.mean(cvs[-window:])) > run.target_cv:
            count = min(batch, run.remaining)
            if count:
                running.sample(run, proposal, count)
                run.offer(running.summary())
            if count < batch and running.cautious_cv() > run.target_cv:
                return running.estimate("budget" if running.failures else _none_found(run, running))
            cvs.append(running.cautious_cv())
            if count < batch:
                break
    except Interrupted:
        run.offer(running.estimate())
        raise
    return running.estimate()


def monte_carlo(run: Run, batch: int) -> Estimate:
    """Sample the prior until the target cv is met."""
    running = RunningEstimate(run.dimension)
    with run.stage("sampling") as row:
        estimate = sample_to_target(run, Gaussian.prior(run.dimension), running, batch=batch)
        row["failures"] = running.failures
    return estimate


def _none_found(run: Run, running: RunningEstimate) -> Status:
    if not running.count:
        return "budget"
    run.warn(
        "budget",
        f"The cap on calls ended the run, and none of its {running.count:,} samples had failed. "
        "Raise --max-calls, or use a method for rare events such as icered or subset.",
    )
    return "no-failure"
