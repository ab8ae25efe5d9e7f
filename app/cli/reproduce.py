"""The command `reproduce`."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from app.cli import options
from app.cli.status import Exit
from app.cli.tables import table
from app.cli.terminal import open_terminal
from app.reliability.errors import Interrupted

_HEADERS = ("method", "samples", "source", "limit-state calls", "gradient calls", "pf", "cv")


def reproduce(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="Without a name, all of them.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Few runs of a few cases.")] = False,
    repeat: Annotated[
        int | None,
        typer.Option(
            metavar="R",
            parser=options.whole(1, 10_000),
            help="Runs a point (default: the paper's).",
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(metavar="N", parser=options.whole(0, 2**62), help="The first run's seed.")
    ] = 1,
    listing: Annotated[bool, typer.Option("--list", help="List the names, and stop.")] = False,
    output: options.Output = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Use the runs that --output holds, and add the rest.")
    ] = False,
    json: options.Json = False,
) -> Exit:
    """Recompute the paper's tables and figures, each with a CSV file."""
    from app.report import paper_figures
    from app.studies.paper import STUDIES

    with open_terminal(json_output=json) as terminal:
        if listing:
            shows = {name: study.shows for name, study in STUDIES.items()}
            terminal.console.print(table(["name", "shows"], shows.items()))
            terminal.answer({"studies": {name: {"shows": shows[name]} for name in shows}})
            return Exit.DONE
        folder = options.choose_folder(output, "paper", resume=resume)
        try:
            summary = paper_figures.reproduce(
                names or [],
                folder,
                quick=quick,
                runs=repeat,
                seed=seed,
                resume=resume,
                on_progress=terminal.line,
            )
        except Interrupted:
            terminal.line(f"Stopped by a signal. To go on, add: --output {folder} --resume")
            return Exit.RESUMABLE
        if study := summary["studies"].get("plate-table"):
            terminal.console.print(table(_HEADERS, _beside_the_papers(study["rows"])))
        terminal.line(f"Stored in {folder}")
        terminal.answer(summary)
    return Exit.DONE


def _beside_the_papers(rows: list[dict[str, Any]]) -> Iterator[list[Any]]:
    for row in rows:
        calls = [round(row["limit_state_calls"]), round(row["gradient_calls"])]
        yield [row["method"], row["samples"], "ours", *calls, row["pf"], row["reported_cv"]]
        published = [row[f"paper_{key}"] for key in ("limit_state_calls", "gradient_calls", "pf")]
        if row["paper_pf"]:
            yield ["", row["samples"], "paper", *published, row["paper_cv"]]
