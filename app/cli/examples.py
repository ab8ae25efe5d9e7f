"""The command `init`: a copy of a bundled example, to start from."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from app.cli import options
from app.cli.tables import table
from app.cli.terminal import open_terminal
from app.parallel.ranks import world
from app.support.bundled import bundled_problems
from app.support.errors import InputError, suggest


def init(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Without it, the examples are listed.")
    ] = None,
    output: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the copy goes.")] = Path(),
    json: options.Json = False,
) -> None:
    """Copy an example problem and its mesh, to start from."""
    from app.problem import load_problem

    examples = {path.stem: path for path in sorted(bundled_problems().glob("*.toml"))}
    with open_terminal(json_output=json) as terminal:
        if name is None:
            titles = {stem: load_problem(path).title for stem, path in examples.items()}
            terminal.console.print(table(["name", "title"], titles.items()))
            terminal.answer({"examples": titles})
            return
        stem = name.lower().removesuffix(".toml").replace("-", "_")
        if stem not in examples:
            raise InputError(f"there is no example '{name}'. {suggest(stem, examples)}")
        contents = _contents(examples[stem], load_problem(examples[stem]).files())
        written = world().on_root(lambda: _write(output, contents))
        for path in written:
            terminal.line(f"Wrote {path}")
        terminal.line(f"Next: icered check {shlex.quote(str(written[0]))}")
        terminal.answer({"problem": str(written[0]), "files": [str(path) for path in written]})


def _contents(example: Path, files: list[Path]) -> dict[str, bytes]:
    """The files by name, the problem first, with its paths changed so that all lie side by side."""
    text = example.read_text(encoding="utf-8")
    for file in files:
        text = text.replace(f'"{os.path.relpath(file, example.parent)}', f'"{file.name}')
    return {example.name: text.encode()} | {file.name: file.read_bytes() for file in files}


def _write(folder: Path, contents: dict[str, bytes]) -> list[Path]:
    paths = {folder / name: data for name, data in contents.items()}
    try:
        for path, data in paths.items():
            if path.exists() and path.read_bytes() != data:
                raise InputError(
                    "exists and differs from the example, so nothing was copied. Move it, or give "
                    "another --output.",
                    file=path,
                )
        folder.mkdir(parents=True, exist_ok=True)
        for path, data in paths.items():
            path.write_bytes(data)
    except OSError as error:
        raise InputError(
            f"cannot be written: {error.strerror}. Give another --output.", file=error.filename
        ) from None
    return list(paths)
