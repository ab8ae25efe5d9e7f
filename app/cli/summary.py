"""The printed summary of a run, or of repeated runs."""

import shlex
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from app.cli.tables import facts, table
from app.cli.terminal import Terminal
from app.reliability.result import Doubt
from app.runs.result import Result, continuum_facts, summarise_runs

_MOST_LEVELS = 30


def print_result(terminal: Terminal, result: Result) -> None:
    """The levels, the answer, what drives it, and then remarks and warnings."""
    if result.levels:
        terminal.say()
        _print_levels(terminal, result.levels)
    terminal.say()
    terminal.console.print(facts(result.facts()))
    _print_closing(terminal, result, result.warnings)


def print_repeats(terminal: Terminal, results: Sequence[Result]) -> None:
    """One row for each run, and how their estimates scatter."""
    headers = ["seed", "pf", "cv", "values", "gradients", "status"]
    rows = [
        (r.seed, r.failure_probability, r.cv, r.calls.limit_state, r.calls.gradient, r.status)
        for r in results
    ]
    terminal.say()
    terminal.console.print(table(headers, rows))
    terminal.say()
    terminal.console.print(facts(_scatter(results)))
    doubts = [
        Doubt(doubt.code, f"Seed {result.seed}: {doubt.message}")
        for result in results
        for doubt in result.warnings
    ]
    _print_closing(terminal, results[0], doubts)


def print_remarks(terminal: Terminal, notes: Iterable[str], doubts: Iterable[Doubt]) -> None:
    """Notes, and after them the warnings, so that those are read last."""
    for note in notes:
        terminal.say(f"Note: {note}")
    for doubt in doubts:
        terminal.warn(doubt)


def say_where(terminal: Terminal, result: Path, *, page: Path | None = None, stopped: bool) -> None:
    """Name the stored files, and how to go on if a signal stopped the work."""
    terminal.say()
    terminal.line(f"Result: {result}")
    if page and page.exists():
        terminal.line(f"Report: {page}")
    if stopped:
        terminal.line(f"To go on, add: --output {shlex.quote(str(result.parent))} --resume")


def _print_closing(terminal: Terminal, result: Result, doubts: Sequence[Doubt]) -> None:
    description = (result.problem or {}).get("description")
    if description or result.notes or doubts:
        terminal.say()
    if description:
        terminal.say(" ".join(description.split()))
    print_remarks(terminal, result.notes, doubts)


def _print_levels(terminal: Terminal, levels: Sequence[dict[str, Any]]) -> None:
    filled = (key for level in levels for key, value in level.items() if value is not None)
    keys = [key for key in dict.fromkeys(filled) if key != "level"]
    rows = [[index, *(level.get(key) for key in keys)] for index, level in enumerate(levels, 1)]
    headers = ["step" if "stage" in keys else "level", *(key.replace("_", " ") for key in keys)]
    terminal.console.print(table(headers, rows[-_MOST_LEVELS:]))


def _scatter(results: Sequence[Result]) -> Iterator[tuple[str, str]]:
    summary = summarise_runs(results)["summary"]
    yield "Runs", f"{summary['runs']}, of which {summary['converged']} converged"
    if summary["mean"] is not None:
        error = summary["standard_error"]
        spread = "" if error is None else f" (standard error {error:.1e})"
        yield "Mean failure probability", f"{summary['mean']:.3e}{spread}"
    if summary["observed_cv"] is not None and summary["reported_cv"] is not None:
        observed, reported = summary["observed_cv"], summary["reported_cv"]
        yield "cv of one run", f"{observed:.1%} observed, {reported:.1%} reported"
    for label, text in continuum_facts(results[0]):
        yield f"{label}, by seed {results[0].seed}", text
    calls = summary["mean_calls"]
    if calls["limit_state"] is not None:
        yield (
            "Mean calls",
            f"{calls['limit_state']:,.0f} limit state, {calls['gradient']:,.0f} gradient",
        )
