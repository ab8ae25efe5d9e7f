"""The top of the page: the answer, how far to trust it, and the warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from app.reliability.result import Doubt, Result
from app.reliability.stages import method_title
from app.report.blocks import number
from app.report.run_sections import document_of
from app.support.text import counted

_STATUSES = {
    "converged": "Converged",
    "budget": "Not converged: the cap on calls was reached",
    "no-failure": "No failure was found",
    "stalled": "Not converged: the method stalled",
    "interrupted": "Not converged: the run was stopped",
}
#: What the warnings of the mesh's check, and of `converge`, mean in a few words.
_MESH_VERDICTS = {
    "mesh-not-converging": "The response has no limit on finer meshes.",
    "mesh-too-coarse": "The mesh is too coarse.",
    "too-few-terms": "The fields have too few terms.",
    "mesh-unknown": "The mesh's error is not known.",
    "terms-unknown": "The terms' error is not known.",
}


@dataclass(frozen=True)
class Beside:
    """The second probability at the top: the part's own, or else the mesh's."""

    label: str
    headline: str
    gloss: str


@dataclass(frozen=True)
class Answer:
    """What is read first.

    Attributes:
        label: What the headline is.
        brief: The headline for the browser's tab, as the terminal prints it.
        gloss: The headline in plain words.
        sound: Whether nothing speaks against it: converged, with an interval and no warning.
        facts: Labels and their values.
        beside: If the mesh was checked.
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
    beside: Beside | None = None


def answer_of(result: Result) -> Answer:
    """The answer of one run. With a tolerance for its mesh, that is the part's own pf."""
    status = _STATUSES[result.status]
    if result.status == "converged" and result.interval is None:
        status = "Approximation: its error is not known"
    elif result.status == "converged" and result.warnings:
        status = f"Converged, with {counted(len(result.warnings), 'warning')}"
    probability = result.failure_probability
    headline = "No estimate" if probability is None else number(probability, 3)
    if probability == 0:
        headline = f"< {number(result.interval[1], 3)}" if result.interval else "None found"
    label, beside, found = "Failure probability", beside_of(result), result.continuum
    if found and _is_corrected(result):
        label, probability = f"{label} of the part itself", found["failure_probability"]
        beside = Beside("On the given mesh", headline, _with_interval(result.interval, ""))
        headline = number(probability, 3)
    elif found:
        label += " on this mesh"
    return Answer(
        label=label,
        headline=headline,
        brief=in_brief(probability),
        gloss=in_words(probability),
        status=status,
        sound=status == _STATUSES["converged"],
        facts=list(_facts(result)),
        warnings=result.warnings,
        notes=result.notes,
        beside=beside,
    )


def beside_of(result: Result) -> Beside | None:
    """What the check of the mesh has found for the part itself."""
    if not (found := result.continuum):
        return None
    if found["failure_probability"] is None:
        return Beside("The part itself", "No limit", "pf does not settle on finer meshes.")
    gloss = _with_interval(found["interval"], ", with the errors of mesh and terms")
    return Beside("The part itself", number(found["failure_probability"], 3), gloss)


def _with_interval(interval: Sequence[float] | None, scope: str) -> str:
    return f"95% interval {interval_text(interval)}{scope}." if interval else ""


def _is_corrected(result: Result) -> bool:
    found = result.continuum or {}
    return bool(found.get("tolerance") and found["failure_probability"])


def _mesh_verdict(result: Result) -> str:
    codes = {doubt.code for doubt in result.warnings}
    if verdicts := [words for code, words in _MESH_VERDICTS.items() if code in codes]:
        return " ".join(verdicts)
    if not result.continuum:
        return "Not checked."
    tolerance = result.continuum.get("tolerance")
    return f"Refined to {number(100.0 * tolerance, 2)}% of pf." if tolerance else "Good enough."


def interval_text(interval: Sequence[float] | None) -> str:
    """Both ends."""
    return " to ".join(number(float(end), 3) for end in interval) if interval else "none"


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
    if "mesh" in document_of(result):
        yield "Mesh and terms", _mesh_verdict(result)
    if result.continuum and _is_corrected(result):
        yield "95% interval", interval_text(result.continuum["interval"])
    elif result.failure_probability is not None:
        yield "95% interval", interval_text(result.interval)
    if result.cv is not None:
        target = result.settings.get("target_cv")
        aim = f" (target {number(100.0 * target, 2)}%)" if target else ""
        yield "Coefficient of variation", f"{number(100.0 * result.cv, 2)}%{aim}"
    if result.reliability_index is not None and not _is_corrected(result):
        yield "Reliability index β", f"{result.reliability_index:.3f}"
    if result.bounds:
        yield "pf if failed solves are safe", number(result.bounds["failed_as_safe"], 3)
        yield "pf if they are failures", number(result.bounds["failed_as_failure"], 3)
    calls = result.calls
    failed = f", {calls.failed:,} failed" if calls.failed else ""
    yield "Calls", f"{calls.limit_state:,} limit state, {calls.gradient:,} gradient{failed}"
    if solves := result.solves:
        yield "Solves", f"{solves.forward:,} forward, {solves.adjoint:,} adjoint"
    yield "Method", method_title(result)
    yield "Random inputs", f"{result.dimension:,}"
