"""A result's plots as Matplotlib figures, for `Result.plot`."""

from typing import TYPE_CHECKING

from app.reliability.result import Result
from app.report import run_plots
from app.report.style import WIDTH, drawing, render
from app.support.errors import InputError, suggest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("threshold", "convergence")


def figure(result: Result, kind: str) -> "Figure":
    """One of `KINDS`. Raises `InputError` if the result has nothing to show in it."""
    if kind not in KINDS:
        raise InputError(f"there is no plot '{kind}'. {suggest(str(kind), KINDS)}", "kind")
    history = [row for row in result.history if row["failure_probability"]]
    with drawing(WIDTH, 3.1, layout=None) as drawn:
        if kind == "threshold" and result.threshold_curve and result.failure_probability:
            run_plots.draw_threshold_curve(
                drawn, result.threshold_curve, result.failure_probability
            )
        elif kind == "convergence" and history:
            run_plots.draw_history(drawn, history)
        else:
            raise InputError(f"this result has no data for the plot '{kind}'.", "kind")
        render(drawn, "svg")  # Fixes the ticks and their labels while the style holds.
    return drawn
