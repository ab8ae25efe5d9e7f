"""The command `converge`."""

from typing import Annotated

import typer

from app.cli import options
from app.cli.status import Exit, exit_status
from app.cli.terminal import open_terminal, store_document
from app.execution.ranks import world


def converge(
    problem_file: options.ProblemFile,
    refinements: Annotated[
        int, typer.Option(metavar="N", min=0, help="How often the mesh is refined.")
    ] = 2,
    method: options.Method = None,
    preset: options.Preset = None,
    samples: options.Samples = None,
    target_cv: options.TargetCv = None,
    max_calls: options.MaxCalls = None,
    seed: options.Seed = None,
    overrides: options.Overrides = None,
    output: options.Copy = None,
    no_report: options.NoReportAnyway = False,
    ranks_per_solve: options.RanksPerSolve = 1,
    json: options.Json = False,
) -> Exit:
    """Show how pf moves with the mesh and with the number of field terms."""
    from app.api.planning import choose_plan
    from app.api.request import make_request
    from app.cli.convergence_table import print_convergence
    from app.studies.convergence import study_convergence

    with open_terminal(json_output=json) as terminal:
        problem = options.read_problem(problem_file, overrides)
        request = make_request(
            problem,
            None,
            None,
            method=method,
            preset=preset,
            samples=samples,
            target_cv=target_cv,
            max_calls=max_calls,
            seed=seed,
        )
        plan, notes = world().on_root(lambda: choose_plan(request, None))
        terminal.heading(problem.title)
        for note in notes:
            terminal.say(f"Note: {note}")
        study = study_convergence(
            problem,
            plan,
            refinements=refinements,
            ranks_per_solve=ranks_per_solve,
            on_step=terminal.line,
        )
        if json:
            terminal.answer(study.to_dict())
        else:
            print_convergence(terminal.console, study)
        store_document(output, "convergence.json", study.to_dict())
    return exit_status([study.status])
