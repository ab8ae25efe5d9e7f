"""The command `converge`."""

from typing import Annotated

import typer

from app.cli import options
from app.cli.status import Exit, exit_status
from app.cli.summary import say_where
from app.cli.terminal import open_terminal
from app.report.files import CONVERGENCE


def converge(
    problem_file: options.ProblemFile,
    refinements: Annotated[
        int,
        typer.Option(metavar="N", parser=options.whole(0), help="How often the mesh is refined."),
    ] = 2,
    method: options.Method = None,
    preset: options.Preset = None,
    samples: options.Samples = None,
    target_cv: options.TargetCv = None,
    max_calls: options.MaxCalls = None,
    seed: options.Seed = None,
    overrides: options.Overrides = None,
    output: options.Output = None,
    resume: options.Resume = False,
    no_report: options.NoReportAnyway = False,
    ranks_per_solve: options.RanksPerSolve = 1,
    json: options.Json = False,
) -> Exit:
    """Show how pf moves with the mesh and with the field terms."""
    from app.cli.convergence_table import print_convergence
    from app.runs.convergence import converge as make_study

    with open_terminal(json_output=json) as terminal:
        problem = options.read_problem(problem_file, overrides)
        folder = options.choose_folder(output, f"{problem_file.stem}-converge", resume=resume)
        terminal.heading(problem.title)
        study = make_study(
            problem,
            refinements=refinements,
            method=method,
            preset=preset,
            samples=samples,
            target_cv=target_cv,
            max_calls=max_calls,
            seed=seed,
            output=folder,
            resume=resume,
            ranks_per_solve=ranks_per_solve,
            announce=terminal.line,
        )
        if json:
            terminal.answer(study.to_dict())
        else:
            print_convergence(terminal.console, study)
        say_where(terminal, folder / CONVERGENCE, stopped=study.status == "interrupted")
    return exit_status([study.status])
