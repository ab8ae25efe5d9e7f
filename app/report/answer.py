"""The top of the page: the answer, how far to trust it, and the warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from app.reliability.result import Doubt, Result
from app.report.blocks import number

_METHODS = {
    "icered": "iCEred",
    "ice": "Improved cross entropy",
    "ce": "Cross entropy",
    "subset": "Subset simulation",
    "mc": "Monte Carlo",
    "is": "Importance sampling",
    "form": "FORM",
    "sorm": "SORM",
    "line": "Line sampling",
}
_STATUSES = {
    "converged": "Converged",
    "budget": "Not converged: the cap on calls was reached",
    "no-failure": "No failure was found",
    "stalled": "Not converged: the method stalled",
    "interrupted": "Not converged: the run was stopped",
}


@dataclass(frozen=True)
class Answer:
    """What is read first.

    Attributes:
        label: What the headline is.
        brief: The headline for the browser's tab, as the terminal prints it.
        gloss: The headline in plain words.
        sound: Whether nothing speaks against it: converged, with an interval and no warning.
        facts: Labels and their values.
    """

    label: str
    headline: str
    brief: str
    gloss: str
    status: str
    sound: bool
    facts: list[tuple[str, str]]
    warnings: Sequence[Doubt]
    notes: Sequence[str]


def answer_of(result: Result) -> Answer:
    """The answer of one run."""
    status = _STATUSES[result.status]
    if result.status == "converged" and result.interval is None:
        status = "Approximation: its error is not known"
    elif result.status == "converged" and result.warnings:
        status = f"Converged, with {counted(len(result.warnings), 'warning')}"
    probability = result.failure_probability
    headline = "No estimate" if probability is None else number(probability, 3)
    if probability == 0:
        headline = f"< {number(result.interval[1], 3)}" if result.interval else "None found"
    return Answer(
        label="Failure probability",
        headline=headline,
        brief=in_brief(probability),
        gloss=in_words(probability),
        status=status,
        sound=status == _STATUSES["converged"],
        facts=list(_facts(result)),
        warnings=result.warnings,
        notes=result.notes,
    )


def method_name(result: Result) -> str:
    """The method as people write it."""
    name, preset = _METHODS.get(result.method, result.method), result.settings.get("preset")
    return f"{name}, preset {preset}" if preset else name


def interval_text(interval: Sequence[float] | None) -> str:
    """Both ends."""
    return " to ".join(number(float(end), 3) for end in interval) if interval else "none"


def counted(count: int, noun: str) -> str:
    """``1 warning``, ``2 warnings``."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def in_brief(probability: float | None) -> str:
    """``pf = 3.575e-06``."""
    return f"pf = {probability:.3e}" if probability else "no estimate"


def in_words(probability: float | None) -> str:
    """What a probability means, or why there is none to explain."""
    if probability is None:
        return "The run ended before it had one."
    if probability == 0:
        return "No sample failed. That does not make pf zero."
    if probability > 0.5:
        return "Failure is more likely than not."
    odds = float(f"{1 / probability:.2g}")
    return f"About 1 in {number(round(odds) if 10 <= odds < 1e12 else odds, 2)}."


def _facts(result: Result) -> Iterator[tuple[str, str]]:
    if result.failure_probability is not None:
        yield "95% interval", interval_text(result.interval)
    if result.cv is not None:
        target = result.settings.get("target_cv")
        aim = f" (target {number(100.0 * target, 2)}%)" if target else ""
        yield "Coefficient of variation", f"{number(100.0 * result.cv, 2)}%{aim}"
    if result.reliability_index is not None:
        yield "Reliability index β", f"{result.reliability_index:.3f}"
    if result.bounds:
        yield "pf if failed solves are safe", number(result.bounds["failed_as_safe"], 3)
        yield "pf if they are failures", number(result.bounds["failed_as_failure"], 3)
    calls = result.calls
    failed = f", {calls.failed:,} failed" if calls.failed else ""
    yield "Calls", f"{calls.limit_state:,} limit state, {calls.gradient:,} gradient{failed}"
    yield "Method", method_name(result)
    yield "Random inputs", f"{result.dimension:,}"
