"""The table of commands, and how their failures become messages and exit statuses."""

import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from app.cli import converge, examine, examples, plate, reproduce, run
from app.cli.status import Exit
from app.parallel.ranks import world
from app.reliability.errors import Interrupted
from app.support.errors import InputError, RunError
from app.support.text import printable

#: The arguments of `estimate` that are options here.
_OPTIONS = (
    "method",
    "preset",
    "samples",
    "target_cv",
    "max_calls",
    "seed",
    "ranks_per_solve",
    "mesh_tolerance",
)

commands = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"max_content_width": 100, "help_option_names": ["-h", "--help"]},
)


def _register(function: typer.models.CommandFunctionType, *examples: str) -> None:
    lines = "\n".join(f"  {example}" for example in examples)
    commands.command(epilog=f"\b\nExamples:\n{lines}")(function)


_register(
    run.run,
    "icered run part.toml --seed 1",
    "mpirun -n 8 icered run part.toml --output results/part --resume",
)
commands.command("plate", hidden=True, help=plate.HELP, epilog=plate.EXAMPLES)(run.run)
_register(examine.solve, "icered solve part.toml --set mesh.refine=1")
_register(examine.check, "icered check part.toml")
_register(
    converge.converge,
    "mpirun -n 8 icered converge part.toml --refinements 2",
    "icered converge part.toml --output results/part --resume   (starts from that run)",
)
_register(run.report, "icered report results/part")
_register(reproduce.reproduce, "mpirun -n 8 icered reproduce --quick")
_register(examples.init, "icered init bracket")


@commands.callback(
    invoke_without_command=True,
    epilog="\b\nExamples:\n  icered init plate\n  icered check plate.toml\n"
    "  mpirun -n 8 icered run plate.toml",
)
def _overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Estimate small failure probabilities of structures whose material varies in space.

    Exit status: 0 converged, 2 bad input, 3 finished without reaching the target, 75 stopped by a
    signal and resumable, 1 anything else.
    """
    if version:
        import importlib.metadata

        print("icered", importlib.metadata.version("icered"))
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def dispatch(arguments: Sequence[str]) -> int:
    """Run a command on every rank, and return its exit status. Only the root prints."""
    is_root = True
    try:
        is_root = world().is_root
        with (
            Path(os.devnull).open("w") as nowhere,
            nullcontext() if is_root else redirect_stdout(nowhere),
        ):
            return commands(list(arguments), prog_name="icered", standalone_mode=False) or 0
    except typer.TyperException as error:
        message, status = f"{error.format_message()} See --help.", Exit.BAD_INPUT
    except InputError as error:
        if error.file is None and error.key in _OPTIONS:
            error.key = "--" + error.key.replace("_", "-")
        message, status = str(error), Exit.BAD_INPUT
    except Interrupted:
        message, status = "stopped by a signal.", Exit.RESUMABLE
    except (RunError, OSError) as error:
        message, status = str(error), Exit.FAILED
    except MemoryError:
        message = "out of memory. Use a coarser mesh, or fewer field terms, samples or ranks."
        status = Exit.FAILED
    except Exception:  # A fault of the program itself: its traceback helps, once.
        if is_root:
            raise
        return Exit.FAILED
    if is_root:
        print(f"Error: {printable(message)}", file=sys.stderr)
    return status
