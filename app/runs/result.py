"""The result as its user meets it: in a few lines, as a table, in plots, and summed over runs."""

import html
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, astuple, dataclass, field
from pathlib import Path
from statistics import fmean, stdev
from typing import TYPE_CHECKING, Any

from app.reliability import result as bare
from app.reliability.result import FORMAT, Solves
from app.reliability.stages import describe_stages
from app.support.text import counted, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Of the inputs and of the modes, so many are listed.
_MOST_ITEMS = 5
#: A stage that took less would show as 0.0 s.
_LEAST_SECONDS = 0.05


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(bare.Result):
    """The outcome of one run. ``docs/results.md`` describes each attribute.

    `folder` is where the run is stored, if it is. It is not part of the JSON.
    """

    folder: Path | None = field(default=None, compare=False)

    @classmethod
    def of(cls, result: bare.Result) -> "Result":
        """A result as the methods and the studies give it."""
        return cls(**vars(result))

    def plot(self, kind: str = "threshold") -> "Figure":
        """A Matplotlib figure: "threshold", "convergence", "importance" or "failure"."""
        from app.report.plots import figure

        return figure(self, kind)

    def facts(self) -> list[tuple[str, str]]:
        """The answer, what drives it and what it cost, as labels with their texts."""
        return [*_answer(self), *_causes(self), *_cost(self)]

    def __repr__(self) -> str:
        brief = [*_answer(self), *list(_causes(self))[:1], next(_cost(self)), *self._doubts()]
        width = max(len(label) for label, _ in brief)
        return printable("\n".join(f"{label:{width}}  {text}" for label, text in brief))

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', html.escape(label))}{cell('td', html.escape(text))}</tr>"
            for label, text in [*self.facts(), *self._doubts()]
        )
        return printable(f"<table>{''.join(rows)}</table>")

    def _doubts(self) -> list[tuple[str, str]]:
        return [("Warning", f"{doubt.message} ({doubt.code})") for doubt in self.warnings]

    def to_dict(self) -> dict[str, Any]:
        """The JSON document, in which what does not exist is None and never NaN."""
        return {name: value for name, value in super().to_dict().items() if name != "folder"}


def _answer(result: Result) -> Iterator[tuple[str, str]]:
    probability = result.failure_probability
    scope = " on this mesh" if result.continuum else ""
    yield "Failure probability", _shown(probability, "no estimate") + scope
    if result.interval:
        spread = "" if result.cv is None else f" (cv {100 * result.cv:.2g}%)"
        yield "95% interval", _span(result.interval) + spread
    elif probability is not None:
        yield "95% interval", "none"
    if result.bounds:
        safe, failed = (_shown(result.bounds[f"failed_as_{way}"]) for way in ("safe", "failure"))
        yield "Failed solves", f"pf {safe} if they are safe, {failed} if they fail"
    if result.reliability_index is not None:
        yield "Reliability index", f"{result.reliability_index:.3f}"
    yield from continuum_facts(result)
    yield "Status", result.status


def continuum_facts(result: Result) -> Iterator[tuple[str, str]]:
    """The row on the part itself, as opposed to its mesh, if that was checked."""
    if not result.continuum:
        return
    probability, interval = result.continuum["failure_probability"], result.continuum["interval"]
    text = "not known: see the warnings" if probability is None else f"pf {probability:.3e}"
    if interval:
        text += f", {_span(interval)} with the errors of sampling, mesh and terms"
    yield "The part itself", text


def _causes(result: Result) -> Iterator[tuple[str, str]]:
    if result.importance and len(result.importance) > 1:
        ranked = sorted(result.importance.items(), key=lambda item: -item[1])[:_MOST_ITEMS]
        yield "Importance", ", ".join(f"{name} {share:.0%}" for name, share in ranked)
    for number, mode in enumerate(result.modes[:_MOST_ITEMS], 1):
        scalars = [item for item in mode.get("variables", {}).items() if isinstance(item[1], float)]
        state = ", ".join(f"{name} = {value:.5g}" for name, value in scalars[: 2 * _MOST_ITEMS])
        where = "; ".join(filter(None, [_place(mode.get("place")), state]))
        if len(result.modes) > 1:
            label = "Hot spot" if mode.get("place") else "Mode"
            yield f"{label} {number}", f"{mode['share']:.1%} of pf" + (where and f", at {where}")
        elif where:
            yield "Likeliest failure", where


def _place(place: dict[str, Any] | None) -> str:
    """Where a hot spot lies."""
    if not place:
        return ""
    return f"({', '.join(f'{value:.4g}' for value in place['at'])}) by {place['response']}"


def _cost(result: Result) -> Iterator[tuple[str, str]]:
    calls = result.calls
    failed = f", {calls.failed:,} failed" if calls.failed else ""
    yield "Calls", f"{calls.limit_state:,} limit state, {calls.gradient:,} gradient{failed}"
    if result.solves:
        yield "Solves", _work(result.solves)
    if result.continuum and result.continuum.get("solves"):
        yield "Mesh check", _work(Solves(**result.continuum["solves"]))
    stages = {name: took for name, took in asdict(result.seconds).items() if took >= _LEAST_SECONDS}
    split = ", ".join(f"{name.replace('_', ' ')} {took:.1f}" for name, took in stages.items())
    yield "Time", f"{sum(astuple(result.seconds)):.1f} s" + (split and f" ({split})")
    preset = result.settings.get("preset")
    method = f"{result.method} (preset {preset})" if preset else result.method
    yield "Method", f"{method}, {counted(result.dimension, 'input')}, seed {result.seed}"
    if stages_run := describe_stages(result):
        yield "Stages", stages_run


def _work(solves: Solves) -> str:
    counts = {
        "forward": solves.forward,
        "adjoint": solves.adjoint,
        "further right-hand sides": solves.right_hand_sides,
    }
    listed = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count) or "none"
    return f"{listed}, in {solves.batches:,} {'batch' if solves.batches == 1 else 'batches'}"


def _shown(probability: float | None, missing: str = "unknown") -> str:
    return missing if probability is None else f"{probability:.3e}"


def _span(interval: Sequence[float]) -> str:
    return f"{interval[0]:.3e} to {interval[1]:.3e}"


def summarise_runs(results: Sequence[Result]) -> dict[str, Any]:
    """The JSON document of repeated runs: each result under ``runs``, and their ``summary``.

    The summary is over the runs that have an estimate and were not interrupted. Its ``observed_cv``
    is the spread between them, to set beside the ``reported_cv`` that they claim.
    """
    finished = [result for result in results if result.status != "interrupted"]
    values = [r.failure_probability for r in finished if r.failure_probability is not None]
    claimed = [result.cv**2 for result in finished if result.cv is not None]
    mean = fmean(values) if values else None
    spread = stdev(values) if len(values) > 1 else None
    calls = {
        name: fmean(getattr(result.calls, name) for result in finished) if finished else None
        for name in ("limit_state", "gradient", "failed")
    }
    return {
        "format": FORMAT,
        "summary": {
            "runs": len(results),
            "converged": sum(result.status == "converged" for result in results),
            "estimates": len(values),
            "mean": mean,
            "standard_error": None if spread is None else spread / math.sqrt(len(values)),
            "observed_cv": spread / mean if spread is not None and mean else None,
            "reported_cv": math.sqrt(fmean(claimed)) if claimed else None,
            "mean_calls": calls,
        },
        "runs": [result.to_dict() for result in results],
    }
