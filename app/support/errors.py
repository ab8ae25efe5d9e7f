"""Errors that the user can mend, and the wording that they share."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from app.support.text import folded


class InputError(ValueError):
    """Bad input. The command line prints it without a traceback and exits with status 2.

    Args:
        message: What is wrong, and then the remedy.
        key: Where in the problem file, such as ``loads[0].on``.
        file: The file at fault.
    """

    def __init__(self, message: str, key: str | None = None, file: Path | str | None = None):
        super().__init__(message)
        self.message = message
        self.key = key
        self.file = file

    def __str__(self) -> str:
        return ": ".join(str(part) for part in (self.file, self.key, self.message) if part)


class RunError(RuntimeError):
    """A fault outside the input, such as a full disk. Printed without a traceback; status 1."""


@contextmanager
def blame(*, key: str | None = None, file: Path | str | None = None) -> Iterator[None]:
    """Fill in the key and the file of any `InputError` that passes and lacks them."""
    try:
        yield
    except InputError as error:
        error.key = error.key or key
        error.file = error.file or file
        raise


def suggest(name: str, valid: Iterable[str]) -> str:
    """List the first few valid choices, and name the one of which `name` is a misspelling.

    A word that is merely alike may mean something else, as log10 and log do. It is never named.
    """
    choices = list(valid)
    if not choices:
        return "There is none to choose from."
    meant = (
        [choice for choice in choices if choice == name]
        or [choice for choice in choices if folded(choice) == folded(name)]
        or [choice for choice in choices if _is_misspelt(name, choice)]
    )
    listed = ", ".join(choices[:30]) + (", ..." if len(choices) > 30 else "")
    guess = f"Did you mean '{meant[0]}'? " if len(meant) == 1 else ""
    return f"{guess}Valid: {listed}."


def _is_misspelt(written: str, word: str) -> bool:
    """Whether the two have the same parts and numbers, but for one slip in one part."""
    ours, theirs = (re.findall(r"\d+|[^\d\s._-]+", text) for text in (word, written))
    if len(ours) != len(theirs):
        return False
    pairs = [(folded(a), folded(b)) for a, b in zip(theirs, ours, strict=True)]
    differing = [(a, b) for a, b in pairs if a != b]
    return len(differing) == 1 and _is_slip(*differing[0])


def _is_slip(written: str, word: str) -> bool:
    """Whether two letters were swapped, or one was doubled, dropped, added or mistyped.

    In a short word, in its first letter or after its last, a change tends to make another word:
    max and min, tanh and atanh, asin and asinh.
    """
    same = max(k for k in range(len(word) + 1) if written.startswith(word[:k]))
    rest, ours = written[same:], word[same:]
    if not same or word.isdigit():
        return False
    swapped = rest == ours[1::-1] + ours[2:]
    dropped = len(word) >= 4 and rest == ours[1:]
    doubled = rest == word[same - 1] + ours
    added = len(word) >= 4 and rest[1:] == ours and (ours != "" or rest == "s")
    mistyped = len(word) >= 5 and len(rest) == len(ours) and rest[1:] == ours[1:]
    return swapped or doubled or dropped or added or mistyped
