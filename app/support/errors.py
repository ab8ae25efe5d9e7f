"""Errors that the user can mend, and the wording that they share."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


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
    """Name the valid choice that is nearest to `name`, and list the first few of them."""
    choices = list(valid)
    if not choices:
        return "There is none to choose from."
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.4)
    listed = ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")
    guess = f"Did you mean '{folded[nearest[0]]}'? " if nearest else ""
    return f"{guess}Valid: {listed}."
