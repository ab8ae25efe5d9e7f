"""The command `reproduce`."""

from typing import Annotated

import typer

from app.cli import options
from app.cli.tables import table
from app.cli.terminal import open_terminal
from app.execution.ranks import world
from app.output.folder import new_run_folder


def reproduce(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="Without a name, all of them.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Few runs of a few cases.")] = False,
    repeat: Annotated[
        int | None, typer.Option(metavar="R", min=1, help="Runs for each figure's point.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The first run's seed.")] = 1,
    listing: Annotated[bool, typer.Option("--list", help="List the names, and stop.")] = False,
    output: options.Output = None,
    json: options.Json = False,
) -> None:
    """Recompute the paper's tables and figures, each with a CSV file."""
    from app.output import paper_figures
    from app.studies.paper import STUDIES

    with open_terminal(json_output=json) as terminal:
        if listing:
            terminal.console.print(table(["name", "shows"], STUDIES.items()))
            terminal.answer({"studies": dict(STUDIES)})
            return
        folder = output or world().on_root(lambda: new_run_folder("paper"))
        summary = paper_figures.reproduce(
            names or list(STUDIES),
            folder,
            quick=quick,
            runs=repeat,
            seed=seed,
            on_progress=terminal.line,
        )
        terminal.line(f"Stored in {folder}")
        terminal.answer(summary)
