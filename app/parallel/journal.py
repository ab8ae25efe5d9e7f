"""The journal's files: what each evaluation returned. ``docs/resume.md`` gives the format.

Each invocation of a run has a file for each solve group, with one writer that only appends.
"""

import os
import struct
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from app.reliability.limit_state import Array
from app.support.errors import InputError, RunError

FORMAT = 1
JOBS = ("value", "gradient")
KEY_WIDTH = 3
NUMBER = np.dtype("<f8")
_SUFFIX = ".journal"
_MAGIC = b"icered journal\n\0"
_FILE_HEAD = struct.Struct("<16sQ")
_RECORD_HEAD = struct.Struct("<III")  # The job's index, the rows, and a result's width.
_CHECKSUM = struct.Struct("<I")
_SYNC_SECONDS = 1.0


def keys_of(points: Array) -> Array:
    """Short stand-ins for points (n, d): three fixed projections, of shape (n, 3).

    Unlike a hash, they move only a little when a point's last bits change.
    """
    return np.einsum("nd,kd->nk", points, _projections(points.shape[1]))


@lru_cache(maxsize=1)
def _projections(dimension: int) -> Array:
    """Weights of a size from 0.5 to 1, by SplitMix64, so that no library's version changes them."""
    bits = np.arange(1, KEY_WIDTH * dimension + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    uniform = (bits >> np.uint64(11)) / 2.0**53 - 0.5
    return (uniform + np.copysign(0.5, uniform)).reshape(KEY_WIDTH, dimension)


def journal_files(folder: Path) -> list[Path]:
    """The files of the journal in `folder`, the oldest invocation's first."""
    return sorted(folder.glob(f"[0-9]*-[0-9]*{_SUFFIX}"))


def next_prefix(folder: Path) -> Path:
    """How the names of a new invocation's files begin."""
    numbers = (path.name.partition("-")[0] for path in journal_files(folder))
    return folder / f"{1 + max(map(int, filter(str.isdecimal, numbers)), default=0):04d}"


def cannot_store(path: Path, error: OSError) -> RunError:
    """The error for a write to a run's folder that failed."""
    return RunError(
        f"{path}: cannot be written: {error.strerror or error}. The solves that were stored are "
        "safe. Make room, or move the folder to a disk that every rank can write to; then go on "
        "with --resume."
    )


class Writer:
    """One rank's file. A record is with the system when `append` returns, so a kill leaves it."""

    def __init__(self, prefix: Path, rank: int):
        self.prefix = prefix
        self._path = prefix.with_name(f"{prefix.name}-{rank:04d}{_SUFFIX}")
        self._synced = time.monotonic()
        try:
            self._path.parent.mkdir(exist_ok=True)
            self._file = self._path.open("xb", buffering=0)
        except OSError as error:
            raise cannot_store(self._path, error) from None
        self._pending = _FILE_HEAD.pack(_MAGIC, FORMAT)

    def append(self, job: str, points: Array, results: Array) -> None:
        """Store the `results`, of shape (n,) or (n, k), of `points`, of shape (n, d)."""
        if not len(points):
            return
        rows = np.column_stack([keys_of(points), results]).astype(NUMBER, copy=False)
        head = _RECORD_HEAD.pack(JOBS.index(job), len(rows), rows.shape[1] - KEY_WIDTH)
        body = rows.tobytes()
        checksum = _CHECKSUM.pack(zlib.crc32(body, zlib.crc32(head)))
        data = memoryview(b"".join([self._pending, head, checksum, body]))
        self._pending = b""
        try:
            while data:
                data = data[self._file.write(data) :]
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())  # For the loss of the node, and for NFS.
                self._synced = time.monotonic()
        except OSError as error:
            raise cannot_store(self._path, error) from None

    def close(self) -> None:
        """Close the file. If the last second's records are lost in that, they are solved again."""
        with suppress(OSError):
            self._file.close()


@dataclass(frozen=True)
class Record:
    """A sound record: `rows`, of shape (n, 3 + k), are keys and results, at `offset` in a file."""

    job: str
    rows: Array
    offset: int


def read_records(path: Path) -> Iterator[Record]:
    """The sound records of a file. Torn and damaged ones are left out, to be solved again."""
    size = path.stat().st_size
    with path.open("rb") as file:
        magic, version = _FILE_HEAD.unpack(file.read(_FILE_HEAD.size).ljust(_FILE_HEAD.size, b"\0"))
        if magic != _MAGIC or not version:
            return
        if version != FORMAT:
            raise InputError(
                f"has journal format {version}, and this version reads {FORMAT}. Resume the run "
                "with the version that started it.",
                file=path,
            )
        while file.tell() + _RECORD_HEAD.size + _CHECKSUM.size <= size:
            head = file.read(_RECORD_HEAD.size)
            job, count, width = _RECORD_HEAD.unpack(head)
            (checksum,) = _CHECKSUM.unpack(file.read(_CHECKSUM.size))
            offset, length = file.tell(), count * (KEY_WIDTH + width) * NUMBER.itemsize
            if not length or offset + length > size:
                return
            body = file.read(length)
            if zlib.crc32(body, zlib.crc32(head)) == checksum:
                yield Record(JOBS[job], np.frombuffer(body, NUMBER).reshape(count, -1), offset)
