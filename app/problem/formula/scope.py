"""The names that a formula may use."""

import keyword
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from app.support.errors import InputError, suggest

COORDINATES = ("x", "y", "z")
#: Not every function is here: a file may name a value `sign` or `mean`, and still call both.
RESERVED = frozenset(
    ("pi", "min", "max", "abs", "sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "sum", "where")
) | frozenset(keyword.kwlist)


def identifier(name: str) -> str:
    """`name` as Python's parser hands it back, in which the micro sign is the Greek mu."""
    return unicodedata.normalize("NFKC", name)


@dataclass(frozen=True)
class Scope:
    """What each name means.

    Attributes:
        constants: Filled in when the formula is parsed.
        sizes: The names that take values later, each with its size; None for a scalar.
        refused: Names that exist but cannot be used here, each with the reason and the remedy.
        is_open: Whether any other name is taken for a scalar.
    """

    constants: Mapping[str, float] = field(default_factory=dict)
    sizes: Mapping[str, int | None] = field(default_factory=dict)
    refused: Mapping[str, str] = field(default_factory=dict)
    is_open: bool = False

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return {identifier(name): name for name in (*self.refused, *self.constants, *self.sizes)}

    @property
    def has_coordinates(self) -> bool:
        """Whether x, y and z are coordinates here."""
        return all(axis in self.sizes for axis in COORDINATES)

    def resolve(self, written: str, functions: Collection[str] = ()) -> str:
        """The declared name that `written` stands for. Users' names keep their letter case."""
        lower = written.lower()
        is_keyword = lower == "pi" or (lower in COORDINATES and self.has_coordinates)
        name = self._spellings.get(written, lower if is_keyword else written)
        if name == "pi" or name in self.constants or name in self.sizes:
            return name
        if name in self.refused:
            raise InputError(f"'{name}' {self.refused[name]}")
        if self.is_open and lower not in RESERVED:
            return written
        if lower in functions:
            raise InputError(f"'{written}' is a function. Call it, as in {lower}(...).")
        valid = [*self.sizes, *self.constants, "pi"]
        raise InputError(f"the name '{written}' is not defined. {suggest(written, valid)}")
