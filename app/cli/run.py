"""The commands `run` and `report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from app.cli import options
from app.cli.progress import watching
from app.cli.status import Exit, exit_status
from app.cli.summary import print_repeats, print_result, say_where
from app.cli.terminal import Terminal, open_terminal
from app.parallel.ranks import world
from app.reliability.result import Result
from app.report.folder import RESULT

if TYPE_CHECKING:
    from app.problem import Problem


def run(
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
    ranks_per_solve: options.RanksPerSolve = 1,
    json: options.Json = False,
) -> Exit:
    """Estimate the failure probability."""
    from app.runs import estimate, summarise_runs

    with open_terminal(json_output=json) as terminal:
        problem = options.read_problem(problem_file, overrides)
        folder = options.choose_folder(output, problem_file.stem, resume=resume)
        terminal.heading(problem.title)
        settings: dict[str, Any] = {
            "method": method,
            "preset": preset,
            "samples": samples,
            "target_cv": target_cv,
            "max_calls": max_calls,
            "seed": seed,
            "output": folder,
            "resume": resume,
            "report": not no_report,
            "ranks_per_solve": ranks_per_solve,
            "announce": terminal.say,
        }
        if repeat is None:
            with watching(terminal) as observer:
                results = [estimate(problem, observer=observer, **settings)]
        else:
            results = _repeat(terminal, problem, repeat, settings)

        if json:
            terminal.answer(results[0].to_dict() if repeat is None else summarise_runs(results))
            for doubt in dict.fromkeys(doubt for result in results for doubt in result.warnings):
                terminal.warn(doubt)
        elif repeat is None:
            print_result(terminal, results[0])
        else:
            print_repeats(terminal, results)
        stopped = results[-1].status == "interrupted"
        say_where(terminal, folder / RESULT, page=folder / "report.html", stopped=stopped)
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


def _repeat(
    terminal: Terminal, problem: "Problem", repeat: int, settings: dict[str, Any]
) -> list[Result]:
    from app.runs import estimate_repeatedly

    def tell(result: Result) -> None:
        terminal.line(f"Seed {result.seed}: {result.status} after {result.calls.total:,} calls")

    with watching(terminal, each_level=False) as observer:
        return estimate_repeatedly(problem, repeat, on_result=tell, observer=observer, **settings)
