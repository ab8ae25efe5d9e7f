"""The journal: what each solve returned. ``docs/resume.md`` gives the format.

Each invocation of a run has a file for each solve group, with one writer that only appends.
"""

import os
import struct
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from app.parallel import signals
from app.reliability.errors import Interrupted
from app.reliability.limit_state import Array, BatchFunction, LimitState
from app.support.errors import InputError, RunError

FORMAT = 2
#: Raised by each release that gives other values than the last for some unchanged problem file.
#: Stored values of an earlier revision that no longer hold are then set aside, not held against
#: the user. The first release's is 1.
MODEL_REVISION = 2
KEY_WIDTH = 3
#: Before a job's name: its twin that is not recorded, for solving a stored point again.
UNRECORDED = "unrecorded "

_NUMBER = np.dtype("<f8")
_SUFFIX = ".journal"
_MAGIC = b"icered journal\n\0"
_FILE_HEAD = struct.Struct("<16sQ")
_REVISION = struct.Struct("<Q")
#: The bytes of the job's name, the rows, a reply's width, and the replies' bytes as stored.
_RECORD_HEAD = struct.Struct("<IIIQ")
#: In format 1: the index of one of its two jobs, the rows, and a reply's width.
_FIRST_RECORD_HEAD, _FIRST_JOBS = struct.Struct("<III"), ("value", "gradient")
_CHECKSUM = struct.Struct("<I")
_SYNC_SECONDS = 1.0


def keys_of(rows: Array) -> Array:
    """Short stand-ins for rows (n, d): three fixed projections, of shape (n, 3).

    Unlike a hash, they move only a little when a row's last bits change.
    """
    finite = rows if np.isfinite(rows).all() else np.nan_to_num(rows, nan=1, posinf=2, neginf=3)
    return np.einsum("nd,kd->nk", finite, _projections(rows.shape[1]))


@lru_cache(maxsize=4)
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
    """One rank's file, made on first use. A kill leaves every record that `append` has taken."""

    def __init__(self, prefix: Path, rank: int):
        self._path = prefix.with_name(f"{prefix.name}-{rank:04d}{_SUFFIX}")
        self._file: BinaryIO | None = None
        self._synced = time.monotonic()

    def append(self, job: str, keys: Array, replies: Array) -> None:
        """Store the `replies`, of shape (n,) or (n, k), to the rows with these `keys`."""
        if not len(keys):
            return
        name, stored = job.encode(), replies.astype(_NUMBER, copy=False).tobytes()
        if 2 * np.count_nonzero(replies) < replies.size:  # Other numbers hardly shrink.
            stored = min(stored, zlib.compress(stored, level=1), key=len)
        head = _RECORD_HEAD.pack(len(name), len(keys), replies.size // len(keys), len(stored))
        body = name + keys.astype(_NUMBER, copy=False).tobytes() + stored
        try:
            self._write(head + _CHECKSUM.pack(zlib.crc32(body, zlib.crc32(head))) + body)
        except OSError as error:
            raise cannot_store(self._path, error) from None

    def close(self) -> None:
        """Close the file. If the last second's records are lost in that, they are solved again."""
        with suppress(OSError):
            if self._file:
                self._file.close()

    def _write(self, record: bytes) -> None:
        if self._file is None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self._path.open("xb", buffering=0)
            record = _FILE_HEAD.pack(_MAGIC, FORMAT) + _REVISION.pack(MODEL_REVISION) + record
        data = memoryview(record)
        while data:
            data = data[self._file.write(data) :]
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())  # For the loss of the node, and for NFS.
            self._synced = time.monotonic()


def recorded(limit_state: LimitState, writer: Writer | None) -> LimitState:
    """The limit state with its replies stored by `writer`, and each job's `UNRECORDED` twin.

    This wraps each group's own model, beneath the ranks, so that a reply is stored at once and
    not when rank 0 is free to hear of it. A group's other ranks have no writer.
    """
    jobs = limit_state.jobs()
    if writer:
        limit_state = limit_state.with_jobs(
            {name: partial(_record, writer, name, job) for name, job in jobs.items()}
        )
    twins = {UNRECORDED + name: job for name, job in jobs.items()}
    return replace(limit_state, extras={**limit_state.extras, **twins})


def _record(writer: Writer, name: str, job: BatchFunction, rows: Array) -> Array:
    keys = keys_of(rows)  # First, since the job may write to its argument.
    replies = job(rows)
    # A signal may be what made a solve fail, so that one is left to be made again.
    if signals.received() and (failed := failed_rows(name, replies)).any():
        writer.append(name, keys[~failed], replies[~failed])
        raise Interrupted
    writer.append(name, keys, replies)
    return replies


def failed_rows(job: str, replies: Array) -> NDArray[np.bool_]:
    """Which replies, (n,) or (n, k), are of failed solves. An extra's then begins with NaN."""
    table = replies if replies.ndim == 2 else replies[:, None]
    if job == "gradient":
        return ~np.isfinite(table).all(axis=1)
    return np.isnan(table if job == "value" else table[:, :1]).any(axis=1)


@dataclass(frozen=True)
class Record:
    """Where a sound record lies, so that its replies need not be held in memory.

    Attributes:
        revision: The `MODEL_REVISION` that wrote it.
        offset: Of the record's head in the file.
    """

    job: str
    path: Path
    version: int
    revision: int
    offset: int

    def replies(self) -> Array:
        """Read them again, in shape (n, k)."""
        with self.path.open("rb") as file:
            file.seek(self.offset)
            contents = _next_record(file, self.version)
        if not contents:
            raise RunError(f"{self.path}: was changed while the run was reading it.")
        return contents[2]


def read_records(path: Path) -> Iterator[tuple[Record, Array, Array]]:
    """A file's records with their keys and replies. Torn and damaged ones are left out."""
    with path.open("rb") as file:
        magic, version = _FILE_HEAD.unpack(file.read(_FILE_HEAD.size).ljust(_FILE_HEAD.size, b"\0"))
        if magic != _MAGIC or not version:
            return
        if version > FORMAT:
            raise InputError(
                f"has journal format {version}, and this version reads up to {FORMAT}. Resume the "
                "run with the version that started it.",
                file=path,
            )
        revision = int.from_bytes(file.read(_REVISION.size), "little") if version > 1 else 1
        with suppress(EOFError):
            while True:
                offset = file.tell()
                if contents := _next_record(file, version):
                    yield Record(contents[0], path, version, revision, offset), *contents[1:]


def _next_record(file: BinaryIO, version: int) -> tuple[str, Array, Array] | None:
    """A job, its keys and its replies; None if they are damaged. Raises EOFError past the last."""
    layout = _RECORD_HEAD if version > 1 else _FIRST_RECORD_HEAD
    head = _read(file, layout.size)
    (checksum,) = _CHECKSUM.unpack(_read(file, _CHECKSUM.size))
    job, count, width, *stored_bytes = layout.unpack(head)
    key_bytes, reply_bytes = (count * size * _NUMBER.itemsize for size in (KEY_WIDTH, width))
    body = _read(file, key_bytes + (job + stored_bytes[0] if version > 1 else reply_bytes))
    if zlib.crc32(body, zlib.crc32(head)) != checksum:
        return None
    if version == 1:
        rows = _numbers(body, count)
        return _FIRST_JOBS[job], rows[:, :KEY_WIDTH].copy(), rows[:, KEY_WIDTH:]
    name, keys, replies = body[:job], body[job : job + key_bytes], body[job + key_bytes :]
    if len(replies) < reply_bytes:
        replies = zlib.decompress(replies)
    return name.decode(), _numbers(keys, count), _numbers(replies, count)


def _read(file: BinaryIO, size: int) -> bytes:
    if not 0 < size <= os.fstat(file.fileno()).st_size - file.tell():
        raise EOFError
    return file.read(size)


def _numbers(data: bytes, rows: int) -> Array:
    return np.frombuffer(data, _NUMBER).reshape(rows, -1)
