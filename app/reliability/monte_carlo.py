"""Plain Monte Carlo: the share of the prior's samples that fail."""

from dataclasses import dataclass

from app.reliability.cross_entropy.gaussian import SubspaceGaussian
from app.reliability.evidence import Estimate
from app.reliability.run import Run
from app.reliability.sampling import Tally, sample_to_target
from app.reliability.settings import whole


@dataclass(frozen=True)
class Settings:
    """`samples` is the size of a batch: the stopping rule is checked after each."""

    samples: int = whole(1000)


def estimate(run: Run, settings: Settings) -> Estimate:
    """Sample the prior until the target cv is met."""
    tally = Tally(run.dimension)
    prior = SubspaceGaussian.prior(run.dimension)
    result = sample_to_target(run, prior, tally, batch=settings.samples)
    run.level(samples=tally.count, failures=tally.failures)
    return result
