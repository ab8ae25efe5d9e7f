"""What the readers share: opening a file, decoding its text, and looking up labels."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from app.mesh.data import MAX_FILE_BYTES, Indices
from app.support.errors import InputError
from app.support.memory import require_memory

#: Labels in a file lie below this. A reader may add multiples of it to tell instances apart.
LABEL_RANGE = 2**40

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BYTES_A_BYTE = 15  # The peak while a text file is parsed.


def read_bytes(path: Path) -> bytes:
    """A mesh file's contents, if it exists and is not too large."""
    try:
        if not path.is_file():
            raise InputError("there is no such mesh file.", file=path)
        size = path.stat().st_size
        if size > MAX_FILE_BYTES:
            raise InputError(
                f"it has {size / 1e9:.1f} GB, and the limit for a mesh file is "
                f"{MAX_FILE_BYTES / 1e9:.0f} GB. Use a coarser mesh.",
                file=path,
            )
        if size > 10**7:
            require_memory(_BYTES_A_BYTE * size, what=f"Reading {path}", remedy="Use fewer cells.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.", file=path) from error


def decode(data: bytes) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or else the Western Windows page."""
    text = as_unicode(data)
    if text is None:  # Line by line, since two editors may each have saved a part.
        lines = data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
        text = "".join(
            _decoded(line, "utf-8") or line.decode("cp1252", "replace") for line in lines
        )
    return re.sub("\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")


def as_unicode(data: bytes) -> str | None:
    """The text, if it is in one of Unicode's encodings, with or without a byte-order mark."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return _decoded(data, encoding)


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None


@contextmanager
def damage_reported(remedy: str, *faults: type[Exception]) -> Iterator[None]:
    """Turn what parsing a damaged file raises, and these further `faults`, into an InputError."""
    faults += (ValueError, LookupError, OverflowError)
    try:
        yield
    except (InputError, ImportError, MemoryError):
        raise
    except faults as error:
        reason = str(error)[:100] or type(error).__name__
        raise InputError(f"it is damaged: {reason}. {remedy}") from error


def label_indices(labels: Indices, wanted: list[Indices], what: str) -> list[Indices]:
    """Where each label in each array of `wanted` stands among `labels`."""
    order = np.argsort(labels)
    ordered = np.append(labels[order], np.iinfo(np.int64).max)
    if len(twice := ordered[1:][np.diff(ordered) == 0]):
        raise InputError(
            f"it defines {what} {twice[0] % LABEL_RANGE} twice. Export the mesh again."
        )
    found = []
    for array in wanted:
        places = np.searchsorted(ordered, array)
        if len(missing := array[(ordered[places] != array) | (places == len(labels))]):
            raise InputError(
                f"it uses {what} {missing[0] % LABEL_RANGE}, which it does not define."
            )
        found.append(order[places])
    return found
