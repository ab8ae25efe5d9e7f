"""The commands `run` and `report`."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from app.cli import STARTED, options, plate
from app.cli.status import Exit, exit_status
from app.cli.summary import print_repeats, print_result, say_where
from app.cli.terminal import Terminal, open_terminal
from app.parallel.ranks import world
from app.report.files import PAGE, RESULT
from app.runs.progress import ProgressLine
from app.runs.result import Result, summarise_runs
from app.support.text import counted

#: A log gets a line for each level, and otherwise one in this many seconds.
_LOG_INTERVAL = 10.0


def run(
    context: typer.Context,
    problem_file: options.ProblemFile,
    method: options.Method = None,
    preset: options.Preset = None,
    samples: options.Samples = None,
    target_cv: options.TargetCv = None,
    max_calls: options.MaxCalls = None,
    seed: options.Seed = None,
    repeat: options.Repeat = None,
    overrides: options.Overrides = None,
    output: options.Output = None,
    resume: options.Resume = False,
    no_report: options.NoReport = False,
    mesh_tolerance: options.MeshTolerance = None,
    no_mesh_check: options.NoMeshCheck = False,
    ranks_per_solve: options.RanksPerSolve = 1,
    json: options.Json = False,
) -> Exit:
    """Estimate the failure probability."""
    from app.runs.estimate import Stopwatch, carry_out, carry_out_repeatedly
    from app.runs.options import Options
    from app.runs.run import OpenRun

    def tell(result: Result) -> None:
        terminal.line(
            f"Seed {result.seed}: {result.status} after {counted(result.calls.total, 'call')}"
        )

    is_main_job = context.info_name == "plate"
    with open_terminal(json_output=json) as terminal:
        problem = options.read_problem(problem_file, overrides)
        folder = options.choose_folder(output, problem_file.stem, resume=resume)
        terminal.heading(problem.title)
        with _watching(terminal, each_level=repeat is None) as observer, ExitStack() as held:
            asked = Options.of(
                problem,
                method=method,
                preset=preset,
                samples=samples,
                target_cv=target_cv,
                max_calls=max_calls,
                seed=seed,
                output=folder,
                resume=resume,
                report=not no_report,
                mesh_tolerance=mesh_tolerance,
                mesh_check=False if no_mesh_check else None,
                ranks_per_solve=ranks_per_solve,
                observer=observer,
                announce=terminal.say,
            )
            if is_main_job:
                asked = plate.with_papers_method(asked)
            opened = OpenRun(replace(asked, repeated=repeat is not None), held)
            if repeat is None:
                results = [carry_out(opened, Stopwatch(STARTED))]
            else:
                results = carry_out_repeatedly(opened, Stopwatch(STARTED), repeat, tell)

        if json:
            terminal.answer(results[0].to_dict() if repeat is None else summarise_runs(results))
            for doubt in dict.fromkeys(doubt for result in results for doubt in result.warnings):
                terminal.warn(doubt)
        elif repeat is None:
            print_result(terminal, results[0])
        else:
            print_repeats(terminal, results)
        if is_main_job and not json:
            plate.print_beside_paper(terminal, results)
        stopped = results[-1].status == "interrupted"
        say_where(terminal, folder / RESULT, page=folder / PAGE, stopped=stopped)
    return exit_status(result.status for result in results)


def report(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A stored run.")],
    json: options.Json = False,
) -> None:
    """Write the report of a stored run again, without any solve."""
    from app.report.report import rewrite_report

    with open_terminal(json_output=json) as terminal:
        page = world().on_root(lambda: rewrite_report(folder))
        terminal.line(f"Report: {page}")
        terminal.answer({"report": str(page)})


@contextmanager
def _watching(terminal: Terminal, *, each_level: bool) -> Iterator[ProgressLine]:
    """Show a run's progress: one live line on a terminal, plain lines in a log."""
    started = last_line = time.monotonic()

    def log(text: str, is_level: bool) -> None:
        nonlocal last_line
        now = time.monotonic()
        if (each_level and is_level) or now - last_line > _LOG_INTERVAL:
            last_line = now
            terminal.line(f"[{now - started:7.1f} s] {text}")

    if not terminal.console.is_interactive:
        yield ProgressLine(log)
        return

    from rich import progress as live

    columns = live.SpinnerColumn(), live.TimeElapsedColumn(), live.TextColumn("{task.description}")
    with live.Progress(*columns, console=terminal.console, transient=True) as display:
        task = display.add_task("Setting up", total=None)
        yield ProgressLine(lambda text, _: display.update(task, description=text))
