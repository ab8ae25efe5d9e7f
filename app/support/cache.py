"""A cache that is safe under many ranks and hosts, killed runs and a read-only home folder.

An entry is a folder, written under a private name and then renamed, so it appears whole or not at
all, and the first one to appear stays. Locks only save work: parallel file systems may have none,
or locks that hold within one host.
"""

import atexit
import fcntl
import hashlib
import os
import shutil
import tempfile
import time
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
import platformdirs

_MANIFEST = "contents"
#: A draft this old was left by a killed writer: no entry takes a day to write.
_STALE_SECONDS = 86_400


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


def cached[T](
    kind: str, name: str, *, load: Callable[[Path], T | None], make: Callable[[Path], T]
) -> T:
    """What an entry holds. If it is missing or damaged, one process makes it while others sleep.

    Args:
        load: Reads an entry's folder; None if that is missing or damaged.
        make: Creates and fills the folder that it is given, and returns what that holds.
    """
    if (found := load(_root() / kind / name)) is not None:
        return found
    entry = cache_folder(kind) / name
    with _locked(entry):
        existed = entry.exists()  # Asked first: another host's entry may appear at any time.
        if (found := load(entry)) is not None:
            return found
        if existed:
            shutil.rmtree(entry, ignore_errors=True)
        with _drafting(entry) as draft:
            made = make(draft)
        found = load(entry)
        return made if found is None else found


def cached_arrays(
    kind: str, name: str, compute: Callable[[], Mapping[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """Return the stored arrays of an entry; one process computes them if they are missing.

    The arrays are read-only maps of their files, so the ranks on a node share one copy. If the disk
    is full, they are returned without being stored.
    """
    return cached(kind, name, load=_load, make=lambda draft: _store(draft, dict(compute())))


@contextmanager
def _locked(entry: Path) -> Iterator[None]:
    """Hold an entry's lock, which a killed holder releases.

    Where the cache's file system has no ``flock``, the lock is in this host's temporary folder.
    """
    for folder in (lambda: entry.parent, _spare_root):
        with ExitStack() as stack:
            try:
                file = stack.enter_context((folder() / f"{entry.name}.lock").open("ab"))
                fcntl.flock(file, fcntl.LOCK_EX)
            except OSError:
                continue
            yield
            return
    yield


@contextmanager
def _drafting(entry: Path) -> Iterator[Path]:
    """A private name for a folder, which then becomes `entry` unless another got there first."""
    for stale in entry.parent.glob("*.draft"):
        with suppress(OSError):
            if time.time() - stale.stat().st_mtime > _STALE_SECONDS:
                shutil.rmtree(stale)
    draft = entry.with_name(f"{entry.name}.{uuid.uuid4().hex}.draft")
    try:
        yield draft
        with suppress(OSError):
            draft.rename(entry)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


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


def _store(draft: Path, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    try:
        draft.mkdir()
        for index, array in enumerate(arrays.values()):
            np.save(draft / f"{index}.npy", array, allow_pickle=False)
        lines = [f"{_checksum(array)} {key}" for key, array in arrays.items()]
        (draft / _MANIFEST).write_text("\n".join([*lines, "end"]), encoding="utf-8")
    except OSError:
        shutil.rmtree(draft, ignore_errors=True)
    return arrays
