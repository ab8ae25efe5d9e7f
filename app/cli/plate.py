"""What the main job adds to `run`: the paper's method by default, and the paper's row."""

from collections.abc import Sequence
from dataclasses import fields, replace
from statistics import fmean
from typing import TYPE_CHECKING

from app.cli.tables import table
from app.cli.terminal import Terminal
from app.parallel.ranks import world
from app.reliability.errors import SettingError
from app.reliability.settings import Controls, checked
from app.runs.folder import MANIFEST
from app.runs.result import Result

if TYPE_CHECKING:
    from app.runs.options import Options

_SAMPLES = 250
#: With those samples the levels take about 2,500 calls, and this many in a long run.
_CALLS_FOR_LEVELS = 4000
#: The final samples are about 2 / cv^2, and this many times 1 / cv^2 in a long run.
_CALLS_FOR_CV = 5

HELP = (
    "Estimate the plate's failure probability with the paper's Algorithms 1 and 2, that is with "
    f"--preset paper --samples {_SAMPLES}. Given a method or one of its settings, this is `run`. "
    "`python -m app.plate` supplies PROBLEM."
)
EXAMPLES = "\b\nExamples:\n  mpirun -n 8 python -m app.plate\n  python -m app.plate --method icered"


def with_papers_method(options: "Options") -> "Options":
    """Add the paper's preset, unless the user, a stored run or the cap on calls says no."""
    from app.runs.options import MESH_SETTINGS

    asked, folder = options.method_table | options.given, options.output
    if folder and world().on_root((folder / MANIFEST).exists):
        return options
    if set(asked) - {entry.name for entry in fields(Controls)} - set(MESH_SETTINGS):
        if not {"method", "preset"} & set(asked):
            options.announce(
                "Note: this is the default method, since one of its settings was given. For the "
                "paper's algorithm, add --preset paper."
            )
        return options
    try:
        controls = checked(Controls, asked)
    except SettingError:  # The run reports it.
        return options
    cap, cv = controls.max_calls, controls.target_cv
    if cap < (needed := _CALLS_FOR_LEVELS + _CALLS_FOR_CV / cv / cv):
        options.announce(
            f"Note: this is the default method, since the paper's algorithm may need {needed:,.0f} "
            f"calls, and --max-calls is {cap:,}."
        )
        return options
    return replace(options, given=options.given | {"preset": "paper", "samples": _SAMPLES})


def print_beside_paper(terminal: Terminal, results: Sequence[Result]) -> None:
    """If these are runs of the paper's algorithm: their mean beside its row, and a cheaper way."""
    from app.studies.paper import PUBLISHED

    settings, problem = results[0].settings, results[0].problem or {}
    if settings.get("preset") != "paper" or any(r.status != "converged" for r in results):
        return
    row = PUBLISHED.get(("icered", settings["samples"]))
    if row and all(text.startswith("method.") for text in problem["overrides"]):
        ours = [_row(result) for result in results]
        mean = {key: fmean(each[key] for each in ours) for key in ours[0]}
        label = "this run" if len(results) == 1 else "these runs' mean"
        rows = [_cells(label, mean), _cells("the paper's mean", row)]
        terminal.say()
        terminal.console.print(table(["", "pf", "cv", "values", "gradients", "rank"], rows))
    terminal.say()
    terminal.line(
        "For your own work, `icered run` has a default that needs far fewer solves: "
        "try --method icered."
    )


def _row(result: Result) -> dict[str, float]:
    ranks = [level["rank"] for level in result.levels if level.get("rank")]
    return {
        "pf": result.failure_probability or 0.0,
        "cv": result.cv or 0.0,
        "limit_state_calls": result.calls.limit_state,
        "gradient_calls": result.calls.gradient,
        "final_rank": ranks[-1] if ranks else 0,
    }


def _cells(label: str, row: dict[str, float]) -> list[object]:
    calls = round(row["limit_state_calls"]), round(row["gradient_calls"])
    return [label, f"{row['pf']:.2e}", f"{row['cv']:.1%}", *calls, row["final_rank"]]
