"""The arguments and options that the commands share, and reading the problem that they name."""

from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

from app.parallel.ranks import world
from app.reliability.methods import METHODS
from app.runs.folder import new_run_folder
from app.support.errors import InputError

if TYPE_CHECKING:
    from app.problem import Problem

#: The largest seed. A count's own limits are its method's to check.
_LARGEST = 2**63 - 1


def whole(least: int = 1, most: int = _LARGEST) -> Callable[[str], int]:
    """The parser of a whole number in this range, which may be written as 1e4 or 10_000."""

    def parse(text: str) -> int:
        number = _number(str(text))
        if number is None or not least <= number <= most or number % 1:
            span = f"of {least} or more" if most == _LARGEST else f"from {least} to {most:,}"
            raise BadParameter(f"must be a whole number {span}, such as 1000 or 1e3, not {text!r}.")
        return int(number)

    return parse


def share(text: str) -> float:
    """Parse a number that may be written as a percentage."""
    number = _number(text.strip().removesuffix("%"))
    if number is None:
        raise BadParameter(f"must be a number such as 0.05 or 5%, not {text!r}.")
    return float(number) / (100 if "%" in text else 1)


def _number(text: str) -> Decimal | None:
    try:
        number = Decimal(text)
    except InvalidOperation:
        return None
    return number if number.is_finite() else None


ProblemFile = Annotated[Path, Argument(metavar="PROBLEM", help="The problem file (.toml).")]
Method = Annotated[
    str | None,
    Option(metavar="NAME", help=f"One of {', '.join(METHODS)}. The first is the default."),
]
Preset = Annotated[
    str | None,
    Option(metavar="NAME", help="'paper': iCEred with the paper's algorithms and settings alone."),
]
Samples = Annotated[int | None, Option(metavar="N", parser=whole(), help="Samples a level.")]
TargetCv = Annotated[
    float | None,
    Option(
        metavar="X",
        parser=share,
        help="Stop at this coefficient of variation of pf (default 0.05).",
    ),
]
MaxCalls = Annotated[
    int | None,
    Option(
        metavar="N",
        parser=whole(),
        help="Hard cap on limit-state plus gradient calls (default 100000).",
    ),
]
Seed = Annotated[
    int | None,
    Option(metavar="N", parser=whole(0), help="Without it, a fresh seed is drawn and reported."),
]
Repeat = Annotated[
    int | None, Option(metavar="R", parser=whole(), help="Make R runs, with seeds N, N+1, ...")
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
RanksPerSolve = Annotated[
    int, Option(metavar="N", parser=whole(), help="Spread each solve over N ranks.")
]
MeshTolerance = Annotated[
    float | None,
    Option(
        metavar="X",
        parser=share,
        help="Refine the mesh and add field terms until their error in pf is below this share.",
    ),
]
NoMeshCheck = Annotated[
    bool, Option("--no-mesh-check", help="Skip the check of the mesh and of the field terms.")
]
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
