"""A cache of arrays that is safe under many ranks, killed runs and a read-only home folder."""

import atexit
import hashlib
import os
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import platformdirs

_MANIFEST = "contents"


def cache_folder(kind: str) -> Path:
    """A writable folder for one kind of entry: under ``XDG_CACHE_HOME``, or a temporary one."""
    folder = _root() / kind
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    except OSError:
        pass
    folder = _spare_root() / kind
    folder.mkdir(exist_ok=True)
    return folder


def digest(*parts: object) -> str:
    """A name for an entry, from all that decides its contents: arrays, bytes or plain values."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).tobytes())
        else:
            state.update(part if isinstance(part, bytes) else repr(part).encode())
        state.update(b"\0")
    return state.hexdigest()[:32]


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock on `path`. Waiting processes sleep, and a killed holder releases it."""
    from filelock import FileLock

    with FileLock(f"{path}.lock").acquire(poll_interval=0.05):
        yield


def cached_arrays(
    kind: str, name: str, compute: Callable[[], Mapping[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """Return the stored arrays of an entry; one process computes them if they are missing.

    The arrays are read-only maps of their files, so the ranks on a node share one copy. An entry
    appears whole or not at all, and a damaged one is computed again. If the disk is full, the
    arrays are returned without being stored.
    """
    found = _load(_root() / kind / name)
    if found is not None:
        return found
    entry = cache_folder(kind) / name
    with locked(entry):
        found = _load(entry)
        if found is not None:
            return found
        arrays = dict(compute())
        _store(entry, arrays)
        return _load(entry) or arrays


def _root() -> Path:
    return platformdirs.user_cache_path("icered")


@cache
def _spare_root() -> Path:
    """The user's own folder in the temporary one; a private one if another user took that name."""
    folder = Path(tempfile.gettempdir()) / f"icered-cache-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid == os.getuid() and not status.st_mode & 0o022:
        return folder
    private = tempfile.mkdtemp(prefix="icered-cache-")
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    return Path(private)


def _checksum(array: np.ndarray) -> str:
    """Of at most about 65,000 evenly spread entries, so that a large entry still loads at once."""
    flat = array.ravel(order="K")
    return str(zlib.crc32(flat[:: 1 + flat.size // 65536].tobytes()))


def _load(entry: Path) -> dict[str, np.ndarray] | None:
    try:
        *lines, last = (entry / _MANIFEST).read_text(encoding="utf-8").split("\n")
        arrays = {}
        for index, line in enumerate(lines):
            checksum, key = line.split(" ", 1)
            arrays[key] = np.asarray(np.load(entry / f"{index}.npy", mmap_mode="r"))
            if _checksum(arrays[key]) != checksum:
                return None
    except (OSError, ValueError, EOFError):
        return None
    return arrays if last == "end" else None


def _store(entry: Path, arrays: Mapping[str, np.ndarray]) -> None:
    draft = entry.with_name(f"{entry.name}.draft")
    for stale in (draft, entry):
        shutil.rmtree(stale, ignore_errors=True)
    try:
        draft.mkdir()
        for index, array in enumerate(arrays.values()):
            np.save(draft / f"{index}.npy", array, allow_pickle=False)
        lines = [f"{_checksum(array)} {key}" for key, array in arrays.items()]
        (draft / _MANIFEST).write_text("\n".join([*lines, "end"]), encoding="utf-8")
        draft.rename(entry)
    except OSError:
        shutil.rmtree(draft, ignore_errors=True)
