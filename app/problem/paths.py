"""Finding the files that a problem names."""

import os
import unicodedata
from pathlib import Path

from app.support.errors import InputError, suggest


def find_file(written: str, folder: Path, key: str) -> Path:
    """The file at a path relative to `folder`, with either slash and either form of its accents."""
    path = folder
    try:
        for part in Path(os.path.expanduser(written.strip().replace("\\", "/"))).parts:  # noqa: PTH111
            path = path / part if (path / part).exists() else _respelt(path, part, written, key)
        if not path.is_file():
            raise InputError(f"'{written}' is not a file. Name the file itself.", key)
        path.open("rb").close()
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        reason = getattr(error, "strerror", error)
        raise InputError(f"'{written}' cannot be read: {reason}.", key) from None
    return path.parent.resolve() / path.name


def _respelt(folder: Path, name: str, written: str, key: str) -> Path:
    entries = sorted(folder.iterdir())
    for entry in entries:
        if unicodedata.normalize("NFC", entry.name) == unicodedata.normalize("NFC", name):
            return entry
    alike = [entry.name for entry in entries if entry.suffix.lower() == Path(name).suffix.lower()]
    raise InputError(
        f"'{written}' was not found: there is no '{name}' in {folder.resolve()}. Paths are "
        f"relative to the problem file. {suggest(name, alike) if alike else ''}".strip(),
        key,
    )
