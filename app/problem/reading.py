"""From the bytes of a problem file, however an editor saved it, to its tables and files."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from app.mesh.text import as_unicode, decode
from app.problem import limits
from app.problem.vocabulary import comma_hint
from app.support.errors import InputError, suggest

_CODE_PAGE = (
    "The problem file is not UTF-8, so it was read as Windows-1252. If its accents look wrong, "
    "save it as UTF-8."
)
_TOKEN = re.compile(
    r"""(?P<key>\b(?i:file|python)[ \t]*=[ \t]*)"(?P<path>[^"\n]+)"
    | \"\"\"(?:[^\\]|\\.)*?\"{3,5} | '''.*?'{3,5} | "(?:[^"\\\n]|\\.)*"? | '[^'\n]*'? | \#[^\n]*
    | (?P<percent>(?<![\w.,])[-+]?\d+(?:\.\d+)?[ ]?%)
    | (?P<word>[\w-]+)(?P<is_key>(?=[^\S\n]*[=.\]]))? | (?P<space>[^\S\n]|[\u200b\ufeff])""",
    re.VERBOSE | re.DOTALL,
)
_HINTS = (
    ("^```", "Remove the code fence that was copied with the text."),
    (
        r"^(?:\$MeshFormat|\*\w|//)|^\w+\(.*;$",
        "If this is a mesh, name it in a problem file's [mesh] table.",
    ),
    ("[\u2018-\u201f]", 'Use plain quotes, ", not typographic ones.'),
    ("[\u2212\u2010-\u2015]", "Write a minus sign as the plain -."),
    (r"[=\[,]\s*[-+]?\.\d|\d\.(?!\d)", "A decimal point needs a digit on each side: 0.5, 5.0."),
    (r"\\", "In double quotes a backslash must be doubled; in single quotes it need not be."),
    (r"[=\[,]\s*[^\W\d]\w*\b(?!\s*=)|\d\s*[*/]", "Words and formulas go in quotes."),
)


def read_text(path: Path, what: str = "a problem file") -> tuple[str, tuple[str, ...]]:
    """The file's text, and notes on what was guessed in reading it."""
    data = _read_bytes(path, what)
    text = decode(data)
    if "\0" in text:
        raise InputError("is not a text file. Save it as plain UTF-8, and a spreadsheet as CSV.")
    return text, (_CODE_PAGE,) if as_unicode(data) is None else ()


def parse_toml(text: str) -> dict[str, Any]:
    """TOML, and also accents in bare keys, Windows paths, TRUE, 5%, and any kind of space."""
    text = unicodedata.normalize("NFC", text)
    try:
        return tomllib.loads(_TOKEN.sub(_standardise, text))
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply.") from None
    except ValueError as error:
        raise InputError(_explain(str(error), text.split("\n"))) from None


def as_toml_values(value: Any) -> Any:
    """Python's tables as a file's: with lists for tuples and arrays, and no entry for None."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): as_toml_values(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [as_toml_values(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def find_file(written: str, folder: Path, key: str) -> Path:
    """The file at a path relative to `folder`, with either slash and either form of its accents."""
    path = folder
    try:
        for part in Path(os.path.expanduser(written.strip().replace("\\", "/"))).parts:  # noqa: PTH111
            path = path / part if (path / part).exists() else _respelt(path, part, written, key)
        if not path.is_file():
            raise InputError(f"'{written}' is not a file. Name the file itself.", key)
        path.open("rb").close()
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        reason = getattr(error, "strerror", error)
        raise InputError(f"'{written}' cannot be read: {reason}.", key) from None
    return path.parent.resolve() / path.name


def _respelt(folder: Path, name: str, written: str, key: str) -> Path:
    entries = sorted(folder.iterdir())
    for entry in entries:
        if unicodedata.normalize("NFC", entry.name) == unicodedata.normalize("NFC", name):
            return entry
    alike = [entry.name for entry in entries if entry.suffix.lower() == Path(name).suffix.lower()]
    raise InputError(
        f"'{written}' was not found: there is no '{name}' in {folder.resolve()}. Paths are "
        f"relative to the problem file. {suggest(name, alike) if alike else ''}".strip(),
        key,
    )


def _read_bytes(path: Path, what: str) -> bytes:
    try:
        if path.is_dir():
            raise InputError("is a folder. Name the problem's .toml file.")
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except FileNotFoundError:
        others = sorted(other.name for other in path.parent.glob("*.toml"))
        remedy = suggest(path.name, others) if others else "`icered init` copies an example."
        raise InputError(f"no such file. {remedy}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}.") from None
    if len(data) > limits.FILE_BYTES:
        raise InputError(
            f"is over {limits.FILE_BYTES / 1e6:g} MB, the limit for {what}. If it is a "
            "mesh, name it in a problem file's [mesh] table."
        )
    return data


def _standardise(token: re.Match[str]) -> str:
    if token["path"]:
        path = re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", r"\\\\", token["path"])
        return f'{token["key"]}"{path}"'
    if token["percent"]:
        return f'"{token[0]}"'
    word = token["word"] or ""
    if token["is_key"] is not None and not word.isascii():
        return f'"{word}"'
    if word.lower() in ("true", "false"):
        return word.lower()
    return " " if token["space"] else token[0]


def _explain(error: str, lines: list[str]) -> str:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", error)
    if not place:
        return "holds a number that is too long to read."
    reason = error[: place.start()]
    number = int(place[1] or len(lines))
    line = lines[number - 1].strip()
    if re.search("twice|overwrite|Duplicate|redefine|immutable", reason):
        remedy = "Give each key and table once. Several loads each take a header [[loads]]."
    else:
        bare = re.sub(r'"[^"\\]*"|#.*', '""', line)
        hints = (remedy for slip, remedy in _HINTS if re.search(slip, bare))
        remedy = comma_hint(re.sub(r"(?<!^)\[.*?\]", "", bare)) or next(hints, comma_hint(bare))
    return f"line {number} is not valid TOML ({reason}): {line[:120]}\n{remedy}".strip()
