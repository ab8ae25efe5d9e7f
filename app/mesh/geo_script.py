"""A .geo script's text: the files that it reads, and a copy with its parameters set."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from app.mesh.text import decode, read_bytes
from app.support.errors import InputError, suggest

_COMMENT_OR_STRING = re.compile(r'//[^\n]*|/\*.*?(?:\*/|\Z)|"[^"]*"', re.DOTALL)
_READS = re.compile(r"\b(?:Include|Merge)\b\s*([^;]+?)\s*;|\b\w+FromFile\s*\(\s*([^;]+?)\s*\)\s*;")
# Statements that would end gmsh early, write into the user's folder, or wait for a person.
_IDLE = re.compile(r"\b(?:Exit|Save|Print|Sleep)\b(?!\s*[.=])[^;]*;")
_ASSIGNMENT = re.compile(r"(?<![\w.])([A-Za-z_]\w*)\s*=(?!=)([^;]*);")
_CONSTANTS = re.compile(r"\bDefineConstant\s*\[([^;]*)\]\s*;")
_OUTSIDE = re.compile(r"\b(?:System|SystemCall|NonBlockingSystemCall|GetEnv|FileExists)\b")


@dataclass
class Script:
    """One script. `code` is its `text` with comments and the insides of strings blanked out."""

    path: Path
    text: str
    code: str

    def reads(self) -> list[tuple[tuple[int, int], Path | None]]:
        """Where each file that it reads is named, and that file; None if the name is computed."""
        found = []
        for match in _READS.finditer(self.code):
            start, end = match.span(1 if match[1] else 2)
            plain = re.fullmatch(r'"\s*"', self.code[start:end])
            name = self.text[start + 1 : end - 1].replace("\\", "/")
            found.append(((start, end), self.path.parent / name if plain else None))
        return found

    def assignments(self, name: str) -> list[tuple[int, int]]:
        """Where the values stand that are plainly assigned to `name`, other than from itself."""
        return [
            match.span(2)
            for match in _ASSIGNMENT.finditer(self._statements())
            if match[1] == name and not re.search(rf"\b{name}\b", match[2])
        ]

    def parameters(self) -> list[str]:
        """The names that it gives a number to."""
        names = [
            match[1]
            for match in _ASSIGNMENT.finditer(self._statements())
            if not re.match(r'\s*(?:new\w+\s*$|["{]|Str)', match[2])
        ]
        for match in _CONSTANTS.finditer(self.code):
            entries = re.sub(r"\{[^{}]*\}", "", re.sub(r"\{[^{}]*\}", "", match[1]))
            names += re.findall(r"(?:^|,)\s*([A-Za-z_]\w*)\s*(?==|,|$)", entries)
        return names + re.findall(r"\bExists\s*\(\s*(\w+)", self.code)

    def _statements(self) -> str:
        return _CONSTANTS.sub(lambda match: " " * len(match[0]), self.code)


@dataclass
class Sources:
    """A script with all that it reads. `complete` is false if it has inputs besides `files`."""

    scripts: dict[Path, Script] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    complete: bool = True


def find_sources(path: Path) -> Sources:
    """Follow the script's ``Include`` and ``Merge`` statements, without running it."""
    sources = Sources()
    _visit(path, sources, ())
    return sources


def _visit(path: Path, sources: Sources, callers: tuple[Path, ...]) -> None:
    real = path.resolve()
    if real in callers:
        raise InputError("it includes itself, which would never end.", file=path)
    if any(real == known.resolve() for known in sources.files):
        return
    sources.files.append(path)
    if callers and path.suffix.lower() not in (".geo", ".inc", ".par", ".txt", ".dat", ".pro", ""):
        return
    text = decode(read_bytes(path))
    script = sources.scripts[real] = Script(path, text, _COMMENT_OR_STRING.sub(_blank, text))
    sources.complete &= not _OUTSIDE.search(script.code)
    for _, file in script.reads():
        if file is not None and file.is_file():
            _visit(file, sources, (*callers, real))
        else:
            sources.complete = False


def _blank(match: re.Match[str]) -> str:
    blank = re.sub(r"[^\n]", " ", match[0])
    return f'"{blank[2:]}"' if match[0].startswith('"') else blank


def write_copies(
    sources: Sources, parameters: Mapping[str, float], folder: Path
) -> dict[Path, Path]:
    """Write each script into `folder` as gmsh is to run it, with the same line numbers.

    Returns:
        The original of each copy, the main script first.
    """
    _check_parameters(sources, parameters)
    copies = {real: folder / f"{index}.geo" for index, real in enumerate(sources.scripts)}
    preamble = "".join(f"{name} = {float(value)!r}; " for name, value in parameters.items())
    for real, script in sources.scripts.items():
        text = script.text
        for (start, end), new in sorted(_edits(script, parameters, copies), reverse=True):
            text = text[:start] + new + "\n" * text.count("\n", start, end) + text[end:]
        copies[real].write_text(f"{preamble}{text}\n", encoding="utf-8")
        preamble = ""
    return {copies[real]: script.path for real, script in sources.scripts.items()}


def _edits(
    script: Script, parameters: Mapping[str, float], copies: Mapping[Path, Path]
) -> list[tuple[tuple[int, int], str]]:
    home = f'"{script.path.parent.resolve()}/"'
    edits = [(match.span(), "") for match in _IDLE.finditer(script.code)]
    for name, value in parameters.items():
        edits += [(span, repr(float(value))) for span in script.assignments(name)]
    for (start, end), file in script.reads():
        if file is not None:
            edits.append(((start, end), f'"{copies.get(file.resolve(), file.resolve())}"'))
        else:
            name = re.sub(r"\bCurrentDir(?:ectory)?\b", lambda _: home, script.text[start:end])
            relative = f'StrCmp(StrSub({name}, 0, 1), "/")'
            edits.append(((start, end), f"StrChoice({relative}, StrCat({home}, {name}), {name})"))
    for match in re.finditer(r"\bCurrentDir(?:ectory)?\b", script.code):
        if not any(start <= match.start() < end for (start, end), _ in edits):
            edits.append((match.span(), home))
    return edits


def _check_parameters(sources: Sources, parameters: Mapping[str, float]) -> None:
    scripts = sources.scripts.values()
    valid = dict.fromkeys(name for script in scripts for name in script.parameters())
    for name in parameters:
        key = f"mesh.parameters.{name}"
        if name not in valid:
            raise InputError(f"the script has no parameter '{name}'. {suggest(name, valid)}", key)
        if (count := sum(len(script.assignments(name)) for script in scripts)) > 1:
            raise InputError(
                f"the script assigns '{name}' {count} times, so it is unclear which to replace. "
                "Assign a parameter once.",
                key,
            )
