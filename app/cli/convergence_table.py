"""The printed form of a convergence study."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich.console import Console
from rich.table import Table

from app.cli.summary import print_remarks
from app.cli.tables import facts, table
from app.cli.terminal import Terminal

if TYPE_CHECKING:
    from app.studies.convergence import Convergence, Step, Trend

_ESTIMATE = ["pf", "change", "+/-", "calls"]
_MOST_POINTS = 2


def print_convergence(console: Console, study: "Convergence") -> None:
    """The table of meshes, the table of terms, the best value, and the verdict last of all."""
    terminal = Terminal(console, None)
    if study.meshes:
        terminal.say()
        console.print(_mesh_table(study.meshes, study.mesh_trend))
    if study.terms:
        terminal.say()
        console.print(_terms_table(study.terms, study.terms_trend))
    terminal.say()
    best = (
        "no estimate" if study.failure_probability is None else f"{study.failure_probability:.3e}"
    )
    calls = f"{study.calls.limit_state:,} limit state, {study.calls.gradient:,} gradient"
    rows = [
        ("Best value", best + ("" if study.cv is None else f" (cv {100 * study.cv:.2g}%)")),
        ("Status", "finished" if study.status == "converged" else study.status),
        ("Calls", calls),
        ("Method", f"{study.method}, seed {study.seed}"),
    ]
    console.print(facts(rows))
    terminal.say()
    print_remarks(
        terminal, study.notes, [d for d in study.warnings if d.message not in study.verdict]
    )
    terminal.say(f"Verdict: {study.verdict}", style="bold")


def _mesh_table(steps: Sequence["Step"], trend: "Trend | None") -> Table:
    first, last = steps[0].read_points, steps[-1].read_points
    moving = [name for name in first if math.dist(first[name], last[name]) > 1e-6 * _size(first)]
    moving = moving[:_MOST_POINTS]
    rows: list[list[object]] = [
        [
            str(step.refine),
            step.cells,
            step.unknowns,
            *_estimate(step, steps[0]),
            *(", ".join(f"{value:.5g}" for value in step.read_points[name]) for name in moving),
        ]
        for step in steps
    ]
    if trend and trend.extrapolated:
        rows.append(["limit", None, None, *_limit(trend, steps[0]), *[None] * len(moving)])
    return table(["refine", "cells", "unknowns", *_ESTIMATE, *(f"{n} at" for n in moving)], rows)


def _size(points: dict[str, list[float]]) -> float:
    return max(math.hypot(*point) for point in points.values())


def _terms_table(steps: Sequence["Step"], trend: "Trend | None") -> Table:
    rows: list[list[object]] = [
        [
            ", ".join(f"{terms:,}" for terms in step.terms.values()),
            ", ".join(f"{share:.1%}" for share in step.variance_share.values()),
            *_estimate(step, steps[0]),
        ]
        for step in steps
    ]
    if trend and trend.extrapolated:
        rows.append(["limit", None, *_limit(trend, steps[0])])
    return table([f"terms of {', '.join(steps[0].terms)}", "variance", *_ESTIMATE], rows)


def _estimate(step: "Step", base: "Step") -> list[object]:
    if step is base:
        return [f"{step.failure_probability:.3e}", None, None, step.calls]
    cv = step.standard_error / step.failure_probability
    return [*_against(step.failure_probability, cv, base), step.calls]


def _limit(trend: "Trend", base: "Step") -> list[object]:
    return [*_against(trend.failure_probability, trend.cv, base), None]


def _against(probability: float, cv: float, base: "Step") -> list[object]:
    """pf, its change from the base, and the standard error of that change."""
    ratio = probability / base.failure_probability
    if not 0.1 < ratio < 2:
        return [f"{probability:.3e}", f"x {ratio:.3g}", f"{ratio * cv:.2g}"]
    return [f"{probability:.3e}", f"{ratio - 1:+.1%}", f"{ratio * cv:.1%}"]
