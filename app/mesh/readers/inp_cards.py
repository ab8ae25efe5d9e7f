"""The syntax of an Abaqus or CalculiX input file: keywords with their options and data lines."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from app.mesh.data import Sources
from app.mesh.text import decode, read_bytes
from app.support.errors import InputError

#: The options of each card that defines the mesh. Any other option is refused.
_OPTIONS = {
    "INCLUDE": "INPUT",
    "PART": "NAME",
    "INSTANCE": "NAME, PART",
    "SYSTEM": "",
    "NODE": "NSET, SYSTEM, INPUT",
    "ELEMENT": "TYPE, ELSET, INPUT",
    "NSET": "NSET, ELSET, GENERATE, INSTANCE, INTERNAL, UNSORTED",
    "ELSET": "ELSET, GENERATE, INSTANCE, INTERNAL, UNSORTED",
    "SURFACE": "NAME, TYPE, INTERNAL, COMBINE, CROP, DEFINITION, FILLET RADIUS, MAX RATIO, "
    "NO OFFSET, NO THICK, PROPERTY, REGION TYPE, SCALE THICK, TRIM",
}
#: Cards that make or move nodes and elements by a rule.
GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT")
#: Cards that give elements their stiffness.
SECTIONS = tuple(
    f"{kind} SECTION"
    for kind in ("SOLID", "SHELL", "SHELL GENERAL", "MEMBRANE", "BEAM", "BEAM GENERAL")
)
#: Cards that change the structure, whatever its loads are.
CONSTRAINTS = (
    *("TIE", "EQUATION", "MPC", "RIGID BODY", "EMBEDDED ELEMENT", "FASTENER", "FOUNDATION"),
    *("COUPLING", "KINEMATIC COUPLING", "DISTRIBUTING COUPLING", "SHELL TO SOLID COUPLING"),
    *("CONTACT", "CONTACT PAIR", "CYCLIC SYMMETRY MODEL", "PERIODIC MEDIA", "PRE-TENSION SECTION"),
    *("MODEL CHANGE", "IMPERFECTION", "ADJUST", "ENRICHMENT", "SYMMETRIC MODEL GENERATION"),
    *("REBAR", "REBAR LAYER", "FLUID CAVITY", "MATRIX ASSEMBLE", "NONSTRUCTURAL MASS"),
)
_KEYWORDS = (
    *_OPTIONS,
    *GENERATORS,
    *SECTIONS,
    *CONSTRAINTS,
    *("ASSEMBLY", "END PART", "END INSTANCE", "END ASSEMBLY"),
    *("BOUNDARY", "KINEMATIC", "DISTRIBUTING"),
)
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
_MORE_OPTIONS = re.compile(r"(?i)\w[\w ]*=|(?:gen|gener|generate|internal|unsorted)\s*(?:,|$)")


@dataclass(frozen=True)
class Card:
    """A `keyword` and the names of its options, both in capitals, and its data lines.

    The names that matter to the mesh are spelt out, however the file has shortened them.
    """

    keyword: str
    options: dict[str, str]
    file: Path
    line: int
    data: list[str] = field(default_factory=list)

    def rows(self) -> list[list[str]]:
        """The fields of each data line that has any."""
        return list(filter(None, map(fields, self.data)))

    def option(self, name: str) -> str:
        """The value of an option that must be there."""
        if not self.options.get(name):
            raise self.error(f"it needs `{name}=`.")
        return self.options[name]

    def find(self, name: str) -> str | None:
        """The value of an option, on a card whose options are not spelt out."""
        return next((self.options[own] for own in self.options if spelt_out(own, [name])), None)

    def error(self, message: str) -> InputError:
        """An error that names this card's place."""
        return InputError(message, f"*{self.keyword} in line {self.line}", self.file)


def spelt_out(word: str, names: Iterable[str]) -> str | None:
    """The name that is `word`, or else the only one that begins so. Blanks count for nothing."""
    word = "".join(word.upper().split())
    names = [name for name in names if word and name.replace(" ", "").startswith(word)]
    names = [name for name in names if name.replace(" ", "") == word] or names
    return names[0] if len(names) == 1 else None


def fields(line: str) -> list[str]:
    """The parts of a line between commas, without quotes. Empty ones are left out."""
    return [text.replace('"', "").strip() for text in _FIELD.findall(line) if text.strip()]


def read_cards(path: Path) -> list[Card]:
    """All cards of a file, with those of the files that it includes."""
    cards: list[Card] = []
    for _, line in _lines(path, ()):
        if isinstance(line, Card):
            cards.append(line)
        elif cards:
            cards[-1].data.append(line)
    return cards


def inp_sources(path: Path) -> Sources:
    """The file, then those that it includes."""
    before_signs = decode(read_bytes(path)).split("=")[:-1]
    if not any(re.search(r"(?i)\bi[nput\s]*$", text[-80:]) for text in before_signs):
        return Sources([path])
    return Sources(list(dict.fromkeys([path, *(file for file, _ in _lines(path, ()))])))


def _card(file: Path, number: int, line: str) -> Card:
    written, *entries = fields(line)
    keyword = spelt_out(written[1:], _KEYWORDS) or " ".join(written[1:].upper().split())
    card = Card(keyword, {}, file, number)
    for entry in entries:
        word, _, value = (text.strip() for text in entry.partition("="))
        name = (
            spelt_out(word, _OPTIONS[keyword].split(", ")) if keyword in _OPTIONS else word.upper()
        )
        if name is None:
            raise card.error(
                f"its option '{word}' is unknown or not supported, and may change the mesh. "
                f"Remove it if it does not. Valid: {_OPTIONS[keyword] or 'none'}."
            )
        card.options[name] = value
    return card


def _lines(path: Path, callers: tuple[Path, ...]) -> Iterator[tuple[Path, Card | str]]:
    """Each keyword line as a card, and each data line, with included files in their place."""
    if any(path.resolve() == caller.resolve() for caller in callers):
        raise InputError("it includes itself, which would never end.", file=path)
    lines = [line.strip() for line in decode(read_bytes(path)).split("\n")] + [""]
    for index, line in enumerate(lines):
        if not line or line.startswith("**"):
            continue
        if not line.startswith("*"):
            yield path, line
            continue
        following = index + 1
        while line.endswith(",") and _MORE_OPTIONS.match(lines[following]):
            line, lines[following] = line + lines[following], ""
            following += 1
        card = _card(path, index + 1, line)
        if card.keyword != "INCLUDE":
            yield path, card
        if card.keyword == "INCLUDE" or (card.keyword in _OPTIONS and "INPUT" in card.options):
            yield from _lines(_included(card, (*callers, path)[0].parent), (*callers, path))


def _included(card: Card, main_folder: Path) -> Path:
    """The solvers look from the main file's folder. Failing that, we look from the card's own."""
    name = card.option("INPUT").replace("\\", "/")
    for folder in (main_folder, card.file.parent):
        if os.path.isfile(folder / name):  # noqa: PTH113  It takes any name without raising.
            return folder / name
    raise card.error(f"there is no file '{name}' in {main_folder}. Copy it there.")
