"""Plain Monte Carlo: the share of the prior's samples that fail."""

from dataclasses import dataclass

from app.reliability.evidence import Estimate
from app.reliability.run import Run
from app.reliability.sampling import monte_carlo
from app.reliability.settings import whole


@dataclass(frozen=True)
class Settings:
    """`samples` is the size of a batch: the stopping rule is checked after each."""

    samples: int = whole(1000)


def estimate(run: Run, settings: Settings) -> Estimate:
    """Sample the prior until the target cv is met."""
    return monte_carlo(run, settings.samples)
