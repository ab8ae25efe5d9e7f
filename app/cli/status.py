"""The exit statuses."""

from collections.abc import Iterable
from enum import IntEnum


class Exit(IntEnum):
    """What a command tells the shell or the batch system."""

    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    TARGET_MISSED = 3
    RESUMABLE = 75


def exit_status(statuses: Iterable[str]) -> Exit:
    """The exit status for one or more results' statuses."""
    seen = set(statuses)
    if "interrupted" in seen:
        return Exit.RESUMABLE
    return Exit.DONE if seen == {"converged"} else Exit.TARGET_MISSED
