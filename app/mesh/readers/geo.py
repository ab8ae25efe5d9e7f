"""A .geo script's text: the files that it reads, and the copy that gmsh runs.

The copy has the parameters set and the same line numbers. It leaves no file, and does not end gmsh.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from app.mesh.data import Sources
from app.mesh.readers.gmsh_process import Staged
from app.mesh.spec import MeshSpec
from app.mesh.text import decode, read_bytes
from app.support.errors import InputError, suggest

type _Span = tuple[int, int]

_COMMENT_OR_STRING = re.compile(r'//[^\n]*|/\*.*?(?:\*/|\Z)|"[^"]*"|\'[^\'\n]*\'', re.DOTALL)
_READS = re.compile(
    r"\b(?:Include|Merge(?:WithBoundingBox)?)\b\s*(?P<file>[^;]+?)\s*;"
    r"|\b\w+FromFile\s*\(\s*(?P<data>(?:[^;()]|\((?:[^;()]|\([^;()]*\))*\))+?)\s*\)"
)
_FIELD_FILE = re.compile(r"\]\s*\.\s*FileName\s*=\s*([^;]+?)\s*;")
_SAVES = re.compile(r"\bSave\b(?!\s*[.=])\s*([^;]*?)\s*;")
_IDLE = re.compile(r"\b(?:Print|Sleep)\b(?!\s*[.=])[^;]*;")
_EXIT = re.compile(r"\bExit\b(?!\s*[.=])[^;]*;")
_DELETION = re.compile(r"\bDelete\s+(\w+)\s*;|\bUndefineConstant\s*\[[^;]*;")
_ASSIGNMENT = re.compile(r"(?<![\w.])([A-Za-z_]\w*)\s*=(?!=)([^;]*);")
_CONSTANTS = re.compile(r"\bDefineConstant\s*\[([^;]*)\]\s*;")
_OWN_NAME = re.compile(r"\b(?:CurrentDir(?:ectory)?|CurrentFileName|General\.FileName)\b")
_OUTSIDE = re.compile(
    r"\b(?:System|SystemCall|NonBlockingSystemCall|GetEnv|FileExists|CommandLine|OnelabRun)\b"
)
#: A merged file with one of these endings is a script.
_SCRIPTS = (".geo", ".inc", ".par", ".txt", ".dat", ".pro", ".opt", "")
_BLOCK = re.compile(r"\b(?:(?P<opens>If|For|Macro|Function)|EndIf|EndFor|Return)\b")
_CALL = re.compile(r"\b(?:Include|Merge|Call)\b[^;]*;[^\n]*")
#: The variable that stands for ``Exit``. ``Abort`` would end one file only, or crash gmsh.
_EXITED = "icered_exited"


@dataclass
class _Script:
    """One script. `code` is its `text` with comments and the insides of strings blanked out."""

    path: Path
    text: str
    code: str

    def file_at(self, span: _Span, folder: Path | None = None) -> Path | None:
        """The file named at `span`, from `folder` or the script's own; None if it is computed."""
        start, end = span
        if not re.fullmatch(r'"\s*"', self.code[start:end]):
            return None
        return (folder or self.path.parent) / self.text[start + 1 : end - 1].replace("\\", "/")

    def reads(self) -> list[re.Match[str]]:
        """The statements that read a file, whose name is their last group."""
        return list(_READS.finditer(self.code))

    def top_level(self, position: int) -> int:
        """The first place from `position` on that lies in no condition, loop or macro."""
        depth = 0
        for match in _BLOCK.finditer(self.code):
            if match.start() >= position and depth <= 0:
                break
            depth += 1 if match["opens"] else -1
            position = max(position, match.end())
        return position

    def until_exit(self) -> "_Script":
        """Without the text after an ``Exit`` that is sure to be reached, which may be anything."""
        ends = (match.end() for match in _EXIT.finditer(self.code))
        end = next((end for end in ends if self.top_level(end) == end), None)
        return _Script(self.path, self.text[:end], self.code[:end])

    def assignments(self, name: str) -> list[_Span]:
        """Where the values stand that are plainly assigned to `name`, other than from itself."""
        return [
            match.span(2)
            for match in _ASSIGNMENT.finditer(self.statements())
            if match[1] == name and not re.search(rf"\b{name}\b", match[2])
        ]

    def parameters(self) -> list[str]:
        """The names that it gives a number to."""
        names = [
            match[1]
            for match in _ASSIGNMENT.finditer(self.statements())
            if not re.match(r'\s*(?:new\w+\s*$|["{]|Str)', match[2])
        ]
        for match in _CONSTANTS.finditer(self.code):
            entries = re.sub(r"\{[^{}]*\}", "", re.sub(r"\{[^{}]*\}", "", match[1]))
            names += re.findall(r"(?:^|,)\s*([A-Za-z_]\w*)\s*(?==|,|$)", entries)
        return names + re.findall(r"\bExists\s*\(\s*(\w+)", self.code)

    def statements(self) -> str:
        """The code without its ``DefineConstant`` entries, which yield to a value that is set."""
        return _CONSTANTS.sub(lambda match: " " * len(match[0]), self.code)


@dataclass
class _Inputs:
    """A script with all that it reads, as `Sources` has it. `scripts` are by their real paths."""

    scripts: dict[Path, _Script] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    further: list[Path] = field(default_factory=list)
    complete: bool = True


def geo_sources(path: Path) -> Sources:
    """All files that the script reads, found without running it."""
    inputs = _inputs(path)
    return Sources(inputs.files, inputs.further, inputs.complete)


def _inputs(path: Path) -> _Inputs:
    inputs = _Inputs()
    _visit(inputs, inputs.files, path, (), included=False)
    for script in inputs.scripts.values():
        for match in _FIELD_FILE.finditer(script.code):
            file = script.file_at(match.span(1), path.parent)
            if file is not None and file.is_file():
                inputs.further.append(file)
            else:
                inputs.complete = False
    return inputs


def _visit(
    inputs: _Inputs, listed: list[Path], path: Path, callers: tuple[Path, ...], included: bool
) -> None:
    """Add the file to `listed`, and then all that gmsh reads with it."""
    real = path.resolve()
    if real in callers:
        raise InputError("it includes itself, which would never end.", file=path)
    if any(real == known.resolve() for known in inputs.files + inputs.further):
        return
    listed.append(path)
    if included or not callers or path.suffix.lower() in _SCRIPTS:
        text = decode(read_bytes(path))
        script = _Script(path, text, _COMMENT_OR_STRING.sub(_blank, text)).until_exit()
        inputs.scripts[real] = script
        inputs.complete &= not _OUTSIDE.search(script.code)
        for match in script.reads():
            file = script.file_at(match.span(match.lastgroup or 0))
            if file is not None and file.is_file():
                _visit(inputs, listed, file, (*callers, real), match[0].startswith("Include"))
            else:
                inputs.complete = False
    if not included and _options_file(path).is_file():
        _visit(inputs, inputs.further, _options_file(path), (*callers, real), included=True)


def _options_file(path: Path) -> Path:
    """The file that gmsh reads after one that it has opened or merged."""
    return path.with_name(f"{path.name}.opt")


def _blank(match: re.Match[str]) -> str:
    blank = re.sub(r"[^\n]", " ", match[0])
    return blank if match[0].startswith("/") else f'"{blank[2:]}"'


def stage_geo(spec: MeshSpec, folder: Path) -> Staged:
    """Write each script into `folder` as gmsh is to run it."""
    scripts = _inputs(spec.file).scripts
    _check_parameters(list(scripts.values()), spec.parameters)
    copies = {real: folder / f"{index}.geo" for index, real in enumerate(scripts)}
    for real, script in scripts.items():
        if (options := _options_file(script.path).resolve()) in scripts:
            copies[options] = _options_file(copies[real])
    copies |= _saved_and_read(list(scripts.values()), folder)
    opening, closing = _settings(spec.parameters), _held(list(scripts.values()), spec.parameters)
    exits = any(_EXIT.search(script.code) for script in scripts.values())
    for real, script in scripts.items():
        edits = _edits(script, spec, copies) + (_exit_edits(script) if exits else [])
        text = f"{script.text}\n"
        for (start, end), new in sorted(edits, reverse=True):
            text = text[:start] + new + "\n" * text.count("\n", start, end) + text[end:]
        copies[real].write_text(opening + text + closing, encoding="utf-8")
        opening = closing = ""
    return Staged({copies[real]: script.path for real, script in scripts.items()})


def _exit_edits(script: _Script) -> list[tuple[_Span, str]]:
    """Make an ``Exit`` skip the rest of the script, also if a file or macro that it calls has one.

    gmsh runs the rest of a line before the file that it includes.
    """
    exits, calls = list(_EXIT.finditer(script.code)), list(_CALL.finditer(script.code))
    after = [match.end() for match in exits] + [match.end() + 1 for match in calls]
    guards = {at for at in map(script.top_level, [0, *after]) if at < len(script.code)}
    edits = [(match.span(), f"{_EXITED} = 1;") for match in exits]
    edits += [((at, at), f" If (!Exists({_EXITED})) ") for at in guards]
    return [*edits, ((len(script.code) + 1,) * 2, "EndIf\n" * len(guards))]


def _saved_and_read(scripts: list[_Script], folder: Path) -> dict[Path, Path]:
    """A place in `folder` for each file that a script saves in order to read it again."""
    saved = {s.file_at(match.span(1)) for s in scripts for match in _SAVES.finditer(s.code)}
    read = {s.file_at(match.span(match.lastgroup or 0)) for s in scripts for match in s.reads()}
    both = sorted(file for file in saved & read if file)
    return {file.resolve(): folder / f"saved-{at}{file.suffix}" for at, file in enumerate(both)}


def _settings(parameters: Mapping[str, float]) -> str:
    return "".join(f"{name} = {float(value)!r}; " for name, value in parameters.items())


def _held(scripts: list[_Script], parameters: Mapping[str, float]) -> str:
    """A last check that the parameters kept their values, but for those that build on their own."""
    code = "".join(script.statements() for script in scripts)
    return "".join(
        f'If ({name} != {float(value)!r}) Error("it gives the parameter {name} a value of its own, '
        'as in a loop or a file whose name is computed. Assign it once, plainly"); EndIf\n'
        for name, value in parameters.items()
        if not re.search(rf"\b{name}\s*(?:[-+*/]=|\+\+|--|=(?!=)[^;]*\b{name}\b)", code)
    )


def _edits(script: _Script, spec: MeshSpec, copies: Mapping[Path, Path]) -> list[tuple[_Span, str]]:
    """What to put in place of which stretch of a script's text."""
    code, parameters = script.code, spec.parameters
    edits = [(match.span(), "") for match in _IDLE.finditer(code)]
    for match in re.finditer(r"[^\0-\x7f]", code):  # gmsh's own message would hold half of it.
        if not match[0].isspace():
            line = f"line {len(code[: match.end()].splitlines())}"
            raise InputError(f"gmsh cannot read '{match[0]}' here. Remove it.", line, script.path)
        edits.append((match.span(), " "))
    for match in _SAVES.finditer(code):
        file = script.file_at(match.span(1))
        copy = copies.get(file.resolve()) if file and file.suffix != ".opt" else None
        edits.append((match.span(), f'Save "{copy}";' if copy else ""))
    for name, value in parameters.items():
        edits += [(span, repr(float(value))) for span in script.assignments(name)]
    for match in _DELETION.finditer(code):
        lost = parameters if match[1] in ("All", "Variables") else re.findall(r"\w+", match[0])
        again = _settings({name: parameters[name] for name in parameters if name in lost})
        edits.append(((match.end(), match.end()), f" {again}"))
    own_names = {"CurrentFileName": script.path.name, "General.FileName": spec.file.resolve()}

    def own_name(match: re.Match[str]) -> str:
        return f'"{own_names.get(match[0], f"{script.path.parent.resolve()}/")}"'

    for match in script.reads():
        start, end = span = match.span(match.lastgroup or 0)
        if file := script.file_at(span):
            edits.append((span, f'"{copies.get(file.resolve(), file.resolve())}"'))
        else:
            name = _OWN_NAME.sub(own_name, script.text[start:end])
            inside = f'StrCat("{script.path.parent.resolve()}/", {name})'
            edits.append((span, f'StrChoice(StrCmp(StrSub({name}, 0, 1), "/"), {inside}, {name})'))
    for match in _OWN_NAME.finditer(code):
        if not any(start <= match.start() < end for (start, end), _ in edits):
            edits.append((match.span(), own_name(match)))
    return edits


def _check_parameters(scripts: list[_Script], parameters: Mapping[str, float]) -> None:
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
