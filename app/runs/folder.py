"""A run's folder: who may write to it, and what it says of the run that it holds."""

import csv
import errno
import fcntl
import json
import os
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from app.reliability.limit_state import Array
from app.reliability.result import plain
from app.report.files import RESULT, replacing
from app.runs.journal import cannot_store, failed_rows, journal_files
from app.support.errors import InputError

if TYPE_CHECKING:
    from app.problem import BuiltProblem

FORMAT = 2
MANIFEST, JOURNAL, FAILED_SOLVES = "run.json", "journal", "failed-solves.csv"
#: The folder of the journals of further models, such as finer meshes.
STEPS = "steps"
_LOCK = ".run.lock"
_REPORT_FILES = re.compile(r"report\.html|scene\.npz|samples\.(csv|npz)|(directions|mode-\d+)\.vtu")
#: The ranks of a job that was killed may outlive their launcher by a moment.
_LOCK_PATIENCE = 2.0

#: A process can take its own POSIX lock twice, so it keeps a list of those that it holds.
_held: set[Path] = set()


def new_run_folder(stem: str) -> Path:
    """A name under ``results/`` that no other run has, even one that starts in the same second.

    The folder is not made, so bad input leaves nothing behind.
    """
    return Path("results") / f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"


@dataclass(frozen=True)
class Manifest:
    """All that decides a run's points and values, as ``run.json`` holds it.

    Attributes:
        settings: `ChosenMethod.options`.
        method_table: The problem file's ``[method]``, to tell when the user has edited it.
        fingerprint: The problem's, or None for a bare limit state.
        dimension: The number of inputs.
        repeated: Whether the folder holds repeated runs, each in a `seed_folder`.
        revision: That of the method's draws. Format 1 has neither this key nor the next two.
        model_revision: `journal.MODEL_REVISION`.
        code: The `code_digest` of the user's functions when the run began.
    """

    settings: dict[str, Any]
    method_table: dict[str, Any]
    fingerprint: dict[str, Any] | None
    dimension: int
    repeated: bool
    revision: int = 1
    model_revision: int = 1
    code: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class RunFolder:
    """A folder that this process may write to, and the run that was in it, if any."""

    path: Path
    stored: Manifest | None
    locked: bool

    def begin(self, manifest: Manifest) -> None:
        """Record what is being run. From here on, the folder holds a run."""
        if manifest != self.stored:
            self.write(MANIFEST, {"format": FORMAT, **asdict(manifest)}, sync=True)

    def store(self, document: dict[str, Any]) -> None:
        """Write ``result.json``, and remove a report that shows an earlier answer."""
        if self.stored and _answer(document) != _answer(self.read(RESULT) or {}):
            for path in self.path.iterdir():
                if _REPORT_FILES.fullmatch(path.name):
                    path.unlink()
        self.write(RESULT, document)

    def write(self, name: str, document: dict[str, Any], *, sync: bool = False) -> None:
        """Write one of its JSON documents. With `sync`, it is on the disk when this returns."""
        with replacing(self.path / name) as draft, draft.open("w", encoding="utf-8") as file:
            file.write(json.dumps(plain(document), indent=2, allow_nan=False) + "\n")
            if sync:
                file.flush()
                os.fsync(file.fileno())

    def read(self, name: str) -> dict[str, Any] | None:
        """One of its JSON documents; None if that is missing or damaged."""
        with suppress(OSError, ValueError):
            if isinstance(document := json.loads((self.path / name).read_bytes()), dict):
                return document
        return None


class FailedSolves:
    """A CSV file with a row for each failed call: the variables, then the standard normal point.

    A resumed run meets its failed solves again in the journal, so it writes the file afresh.

    Args:
        path: The file, or None to count only.
        dimension: Of the points.
        built: What gives the variables' values, if there are any.
    """

    def __init__(self, path: Path | None, dimension: int, built: "BuiltProblem | None"):
        self._path = path
        self._dimension = dimension
        self._built = built
        self._count = 0

    def add(self, job: str, rows: Array, replies: Array) -> None:
        """Store those of a job's rows whose solve failed, if its rows begin with their point."""
        failed = failed_rows(job, replies) & (rows.shape[1] >= self._dimension)
        if self._path and failed.any():
            columns = self._columns(rows[failed, : self._dimension])
            try:
                with self._path.open("a" if self._count else "w", encoding="utf-8") as file:
                    table = csv.writer(file, lineterminator="\n")
                    if not self._count:
                        table.writerow(["call", *columns])
                    table.writerows([job, *row] for row in np.column_stack([*columns.values()]))
            except OSError as error:
                raise cannot_store(self._path, error) from None
        self._count += int(failed.sum())

    def notes(self) -> list[str]:
        """Where the user finds them, if there are any."""
        if not self._count:
            return []
        if self._path is None:
            return ["To have the inputs of the failed solves stored, give an output folder."]
        return [f"The inputs of the failed solves are in {self._path.name}, in the run's folder."]

    def _columns(self, points: Array) -> dict[str, Array]:
        variables = self._built.inputs.variable_values(points) if self._built else {}
        columns = {}
        for name, values in [*variables.items(), ("standard normal", points)]:
            if values.ndim == 1:
                columns[name] = values
            else:
                columns |= {f"{name}[{index}]": column for index, column in enumerate(values.T)}
        return columns


@contextmanager
def open_run_folder(path: Path, *, resume: bool) -> Iterator[RunFolder]:
    """Make or find the folder, and keep other runs out of it.

    If a new run fails before it has stored a solve, the folder is left as it was found.
    """
    _stored_run(path, resume)  # Before the lock's file is made in a folder that is not ours.
    missing = [folder for folder in (path, *path.parents) if not folder.exists()]
    with _locked(path, _LOCK_PATIENCE if resume else 0.0) as locked:
        stored = _stored_run(path, resume)
        try:
            yield RunFolder(path, stored, locked)
        except BaseException:
            if stored is None and not _holds_work(path):
                _discard(path, missing[:1])
            raise


def _stored_run(path: Path, resume: bool) -> Manifest | None:
    try:
        names = {entry.name for entry in path.iterdir()}
    except FileNotFoundError:
        return None
    except OSError as error:
        raise _unusable(path, error) from None
    if MANIFEST in names:
        manifest = _read_manifest(path / MANIFEST)
        if resume:
            return manifest
        raise InputError(
            "already holds a run. Go on with it by --resume, or give another --output.", file=path
        )
    own = {RESULT, JOURNAL, FAILED_SOLVES, *filter(_REPORT_FILES.fullmatch, names)}
    if clashes := sorted(names & own):
        raise InputError(
            f"holds {', '.join(clashes)}, which a run would overwrite, and no {MANIFEST} that "
            "--resume could go on from. Give another --output.",
            file=path,
        )
    return None


def _read_manifest(path: Path) -> Manifest:
    try:
        document = json.loads(path.read_bytes())
        if (version := document.pop("format")) not in range(1, FORMAT + 1):
            raise ValueError(f"it has format {version}, and this version reads up to {FORMAT}")
        manifest = Manifest(**document)
        tables = manifest.settings, manifest.method_table, manifest.fingerprint or {}, manifest.code
        if not all(isinstance(table, dict) for table in tables) or "seed" not in manifest.settings:
            raise ValueError("its settings are damaged")
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"is not the record of a run ({error}). Give another --output.", file=path
        ) from None
    return manifest


@contextmanager
def _locked(folder: Path, patience: float) -> Iterator[bool]:
    """Hold the folder's lock, which the system frees if we are killed. False: it has no locks."""
    identity = folder.resolve()
    busy = InputError(
        "is in use by a run that has not ended. Wait for it, or give another --output.", file=folder
    )
    if identity in _held:
        raise busy
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / _LOCK).open("ab")
    except OSError as error:
        raise _unusable(folder, error) from None
    _held.add(identity)
    try:
        with file:
            yield _acquire(file, patience, busy)
    finally:
        _held.discard(identity)


def _acquire(file: IO[bytes], patience: float, busy: InputError) -> bool:
    deadline = time.monotonic() + patience
    while True:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            if time.monotonic() >= deadline:
                raise busy from None
            time.sleep(0.05)
        except OSError:
            return False
        else:
            if not os.fstat(file.fileno()).st_nlink:  # Its last holder discarded the folder.
                raise busy
            return True


def _unusable(folder: Path, error: OSError) -> Exception:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return cannot_store(folder, error)
    return InputError(
        f"cannot be used as a folder: {error.strerror}. Give another --output.", file=folder
    )


def _holds_work(folder: Path) -> bool:
    repeats = any(folder.glob(f"seed-*/{MANIFEST}"))
    return repeats or (folder / RESULT).exists() or bool(journal_files(folder / JOURNAL))


def _discard(folder: Path, made: list[Path]) -> None:
    with suppress(OSError):
        for name in (MANIFEST, _LOCK):
            (folder / name).unlink(missing_ok=True)
        for empty in (folder / JOURNAL, *made):
            if empty.exists():
                empty.rmdir()


def _answer(document: dict[str, Any]) -> Any:
    """What a report shows of a result or of repeated ones, as opposed to how it came about."""
    names = ("status", "failure_probability", "calls", "continuum")
    return [[run.get(name) for name in names] for run in document.get("runs", [document])]
