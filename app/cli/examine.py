"""The commands that look at a problem before a long run: `solve` and `check`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from app.cli import options
from app.cli.status import Exit
from app.cli.summary import print_remarks
from app.cli.tables import facts, table
from app.cli.terminal import Terminal, open_terminal, store_document
from app.reliability.result import Doubt
from app.support.text import counted

if TYPE_CHECKING:
    from app.studies.examination import Document


def solve(
    problem_file: options.ProblemFile,
    overrides: options.Overrides = None,
    output: options.Copy = None,
    no_report: options.NoReportAnyway = False,
    ranks_per_solve: options.RanksPerSolve = 1,
    json: options.Json = False,
) -> Exit:
    """Solve once, at the median inputs, and give the responses and g."""
    from app.studies.examination import solve_at_median

    with open_terminal(json_output=json) as terminal:
        problem = options.read_problem(problem_file, overrides)
        terminal.heading(problem.title)
        document = solve_at_median(problem, ranks_per_solve=ranks_per_solve)
        _deliver(terminal, document, _print_solve)
        store_document(output, "solve.json", document)
    return Exit.FAILED if document["g"] is None else Exit.DONE


def check(
    problem_file: options.ProblemFile,
    seed: Annotated[
        int, typer.Option(metavar="N", parser=options.whole(0), help="Picks the test's point.")
    ] = 0,
    overrides: options.Overrides = None,
    output: options.Copy = None,
    no_report: options.NoReportAnyway = False,
    ranks_per_solve: options.RanksPerSolve = 1,
    json: options.Json = False,
) -> Exit:
    """Validate a problem, list its parts, and test its gradient."""
    from app.studies.examination import check_problem

    with open_terminal(json_output=json) as terminal:
        problem = options.read_problem(problem_file, overrides)
        terminal.heading(problem.title)
        document = check_problem(problem, seed=seed, ranks_per_solve=ranks_per_solve)
        _deliver(terminal, document, _print_check)
        store_document(output, "check.json", document)
    return Exit.DONE if document["passed"] else Exit.TARGET_MISSED


def _deliver(
    terminal: Terminal, document: "Document", show: Callable[[Terminal, "Document"], None]
) -> None:
    doubts = [Doubt(**doubt) for doubt in document["warnings"]]
    if terminal.wants_json:
        terminal.answer(document)
        print_remarks(terminal, (), doubts)
        return
    show(terminal, document)
    if document["notes"] or doubts:
        terminal.say()
        print_remarks(terminal, document["notes"], doubts)


def _print_solve(terminal: Terminal, document: "Document") -> None:
    values = [*document["responses"].items(), ("g", document["g"])]
    terminal.say("\nAt the median inputs")
    terminal.console.print(facts((name, _precise(value)) for name, value in values))


def _print_check(terminal: Terminal, document: "Document") -> None:
    if mesh := document["mesh"]:
        terminal.say(
            f"\nMesh: {mesh['cells']:,} cells ({mesh['cell_type']}), {mesh['nodes']:,} nodes, "
            f"{document['unknowns']:,} unknowns, from {_box(mesh)}"
        )
        if document["groups"]:
            rows = [group | {"lies": _box(group)} for group in document["groups"]]
            kind = ["kind"] if len({row["kind"] for row in rows}) > 1 else []
            _print_rows(terminal, rows, ["name", "number", *kind, "dimension", "entities", "lies"])
        else:
            terminal.say("It has no groups: select places with `where`.")
    terminal.say(f"\nInputs: {counted(document['dimension'], 'standard normal coordinate')}")
    _print_rows(terminal, document["inputs"], ["name", "kind", "size", "median", "description"])
    _print_solve(terminal, document)
    error = document["gradient_error"]
    found = "not known" if error is None else f"{error:.1e}"
    terminal.say(f"\nRelative error of the gradient, against central differences: {found}")
    terminal.say("The check passed." if document["passed"] else "The check failed.", style="bold")


def _print_rows(terminal: Terminal, rows: list[dict[str, Any]], keys: list[str]) -> None:
    keys = [key for key in keys if any(row[key] not in (None, "") for row in rows)]
    terminal.console.print(table(keys, ([row[key] for key in keys] for row in rows)))


def _precise(value: float | None) -> str | None:
    return None if value is None else f"{value:.7g}"


def _box(part: dict[str, Any]) -> str | None:
    """The corners of a mesh or of a group, unless that is empty; or the point that it is."""
    if part["lower"] is None:
        return None
    corners = (", ".join(f"{value:.6g}" for value in part[end]) for end in ("lower", "upper"))
    return " to ".join(f"({corner})" for corner in dict.fromkeys(corners))
