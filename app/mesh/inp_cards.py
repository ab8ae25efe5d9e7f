"""The syntax of an Abaqus input file: keywords with their options and data lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from app.mesh.text import decode, read_bytes
from app.support.errors import InputError

_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')


@dataclass(frozen=True)
class Card:
    """A `keyword` in lower case without spaces, its options by lower-case name, and its data."""

    keyword: str
    options: dict[str, str]
    file: Path
    line: int
    data: list[str] = field(default_factory=list)

    def rows(self) -> list[list[str]]:
        """The fields of each data line."""
        return [fields(line) for line in self.data]

    def option(self, name: str) -> str:
        """The value of an option that must be there."""
        if not self.options.get(name):
            raise self.error(f"it needs `{name}=`.")
        return self.options[name]

    def error(self, message: str) -> InputError:
        """An error that names this card's place."""
        return InputError(message, f"*{self.keyword.upper()} in line {self.line}", self.file)


def fields(line: str) -> list[str]:
    """The parts of a line between commas, without quotes. Empty ones are left out."""
    return [text.replace('"', "").strip() for text in _FIELD.findall(line) if text.strip()]


def read_cards(path: Path) -> list[Card]:
    """All cards of a file, with those of the files that it includes."""
    cards: list[Card] = []
    for file, number, line in _lines(path, ()):
        if line.startswith("*"):
            cards.append(_card(file, number, line))
        elif cards:
            cards[-1].data.append(line)
    return cards


def included_files(path: Path) -> list[Path]:
    """The file, then those that it includes."""
    if not re.search(r"(?i)input\s*=", decode(read_bytes(path))):
        return [path]
    return list(dict.fromkeys([path, *(file for file, _, _ in _lines(path, ()))]))


def _card(file: Path, number: int, line: str) -> Card:
    keyword, *entries = fields(line)
    pairs = (entry.partition("=") for entry in entries)
    options = {name.strip().lower(): value.strip() for name, _, value in pairs}
    return Card("".join(keyword[1:].split()).lower(), options, file, number)


def _lines(path: Path, callers: tuple[Path, ...]) -> Iterator[tuple[Path, int, str]]:
    """The lines that are not comments, with included files in their place."""
    if path.resolve() in callers:
        raise InputError("it includes itself, which would never end.", file=path)
    text = decode(read_bytes(path))
    lines = [line.strip() for line in text.split("\n")] + [""]
    for index, line in enumerate(lines):
        if not line or line.startswith("**"):
            continue
        if not line.startswith("*"):
            yield path, index + 1, line
            continue
        following = index + 1
        while line.endswith(",") and re.match(r"(?i)\w[\w ]*=|generate$", lines[following]):
            line, lines[following] = line + lines[following], ""
            following += 1
        card = _card(path, index + 1, line)
        if card.keyword != "include":
            yield path, index + 1, line
        if card.keyword == "include" or (
            card.keyword in ("node", "element") and "input" in card.options
        ):
            included = path.parent / card.option("input").replace("\\", "/")
            yield from _lines(included, (*callers, path.resolve()))
