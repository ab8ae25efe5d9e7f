"""Where a report finds its run, and writing a file so that it appears whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from app.support.errors import RunError

RESULT, PAGE, SCENE = "result.json", "report.html", "scene.npz"
CONVERGENCE = "convergence.json"


def seed_folder(folder: Path, seed: int) -> Path:
    """Where one of the repeated runs in `folder` is stored."""
    return folder / f"seed-{seed}"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a draft to write, which then takes the place of `path`. After a fault, `path` stays."""
    draft = path.with_name(f".{path.stem}.{os.getpid()}.draft{path.suffix}")
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        raise RunError(
            f"{path} could not be written: {error.strerror or error}. "
            "Check the folder's permissions and the free space."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
