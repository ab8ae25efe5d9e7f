"""The arguments and options that the commands share, and reading the problem that they name."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from app.parallel.ranks import world
from app.report.folder import new_run_folder
from app.support.errors import InputError

if TYPE_CHECKING:
    from app.problem import Problem

ProblemFile = Annotated[Path, Argument(metavar="PROBLEM", help="The problem file (.toml).")]
Method = Annotated[
    str | None,
    Option(metavar="NAME", help="icered (default), ice, ce, subset, mc, is, form, sorm or line."),
]
Preset = Annotated[
    str | None,
    Option(metavar="NAME", help="'paper': iCEred with the paper's algorithms and settings alone."),
]
Samples = Annotated[int | None, Option(metavar="N", help="Samples a level.")]
TargetCv = Annotated[
    float | None,
    Option(metavar="X", help="Stop at this coefficient of variation of pf (default 0.05)."),
]
MaxCalls = Annotated[
    int | None,
    Option(metavar="N", help="Hard cap on limit-state plus gradient calls (default 100000)."),
]
Seed = Annotated[
    int | None, Option(metavar="N", min=0, help="Without it, a fresh seed is drawn and reported.")
]
Repeat = Annotated[
    int | None, Option(metavar="R", min=1, help="Make R runs, with seeds N, N+1, ...")
]
Overrides = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a value of the problem file, in TOML's syntax. May be repeated.",
    ),
]
Output = Annotated[
    Path | None,
    Option(metavar="FOLDER", help="Where to store it (default: a new folder under results/)."),
]
Copy = Annotated[
    Path | None, Option("--output", metavar="FOLDER", help="Also store the JSON in this folder.")
]
Resume = Annotated[
    bool, Option("--resume", help="Go on with the run in --output; start it if there is none.")
]
NoReport = Annotated[bool, Option("--no-report", help="Skip the report and the field files.")]
#: For commands that write no report, so that one list of options serves them all.
NoReportAnyway = Annotated[bool, Option("--no-report", hidden=True)]
RanksPerSolve = Annotated[int, Option(metavar="N", min=1, help="Spread each solve over N ranks.")]
Json = Annotated[
    bool,
    Option("--json", help="Print one JSON document; progress goes to standard error."),
]


def read_problem(file: Path, overrides: list[str] | None) -> "Problem":
    """The problem on every rank; if one of them cannot read it, the same error on all."""
    from app.problem import load_problem

    return world().everywhere(lambda: load_problem(file, overrides or ()))


def choose_folder(output: Path | None, stem: str, *, resume: bool) -> Path:
    """The folder that was named, or else a new one under ``results/``; the same on every rank."""
    if resume and output is None:
        raise InputError("needs --output FOLDER, to name the run that goes on.", "--resume")
    return output or world().on_root(lambda: new_run_folder(stem))
