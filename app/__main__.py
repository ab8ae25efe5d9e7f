"""The command line's entry: ``python -m app``, installed as ``icered``."""

import sys
from collections.abc import Sequence
from typing import NoReturn

from app.parallel import signals
from app.parallel.launcher import prepare


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run one command, and exit with its status."""
    prepare()  # Before NumPy and MPI load, which is when they read the environment.
    words = list(sys.argv[1:] if arguments is None else arguments)
    if words[:1] in (["run"], ["plate"], ["reproduce"]):
        signals.catch()  # From the start, so that a stop is always one that can be resumed.
    from app.cli.main import dispatch

    sys.exit(dispatch(words))


if __name__ == "__main__":
    main()
