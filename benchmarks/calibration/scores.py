"""One run's outcome, and what many of them say about a tool's error bar."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import app


@dataclass(frozen=True)
class Outcome:
    """One run, held against the true probability.

    Attributes:
        ratio: The estimate over the truth; 0 if there is none.
        covered: Whether the 95% interval holds the truth.
        errors: How many of its own standard errors the estimate is off.
        clean: Whether the run reached its target with no warning or error.
        calls: Values and gradients together.
        modes: How many failure modes it lists.
    """

    ratio: float
    covered: bool
    errors: float
    clean: bool
    calls: int
    modes: int = 0

    @classmethod
    def of(cls, result: app.Result, truth: float) -> "Outcome":
        """The outcome of one of icered's results."""
        estimate, (low, high) = result.failure_probability or 0.0, result.interval or (0.0, 0.0)
        return cls(
            ratio=estimate / truth,
            covered=low <= truth <= high,
            errors=standard_errors(estimate, result.cv or 0.0, truth),
            clean=result.status == "converged" and not result.warnings,
            calls=result.calls.total,
            modes=len(result.modes or ()),
        )


def standard_errors(estimate: float, cv: float, truth: float) -> float:
    """The distance from the truth, in the run's own standard errors."""
    return abs(estimate - truth) / (cv * estimate) if cv * estimate > 0 else np.inf


def coverage(outcomes: Sequence[Outcome]) -> float:
    """The share of the runs whose interval holds the truth. A run with none counts against it."""
    return float(np.mean([outcome.covered for outcome in outcomes]))


def mean_calls(outcomes: Sequence[Outcome]) -> float:
    """Values and gradients together."""
    return float(np.mean([outcome.calls for outcome in outcomes]))


def trust(outcomes: Sequence[Outcome]) -> dict[str, str]:
    """The cells that say how far the runs could be trusted."""
    return {
        "Runs": f"{len(outcomes):,}",
        "Interval holds": f"{coverage(outcomes):.1%}",
        "Silently off": f"{np.mean([o.clean and o.errors > 4 for o in outcomes]):.2%}",
        "No warning": f"{np.mean([o.clean for o in outcomes]):.1%}",
    }


def accuracy(outcomes: Sequence[Outcome]) -> dict[str, str]:
    """The cells that say how near the runs of one problem came, and at what cost."""
    errors = np.array([outcome.ratio for outcome in outcomes]) - 1
    return {
        "Mean error": f"{errors.mean():+.1%}",
        "RMS error": f"{np.sqrt(np.mean(errors**2)):.1%}",
        "Calls": f"{mean_calls(outcomes):,.0f}",
    }
