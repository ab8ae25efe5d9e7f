"""What is kept of one run, and the files from which a stopped study goes on."""

import json
import secrets
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from app.reliability.result import Result, plain

FORMAT = 1
_KEPT_VECTORS = 2


@dataclass(frozen=True)
class Record:
    """A result's figures. `ranks` has one entry for each level of a method that has a subspace."""

    status: str
    probability: float | None
    cv: float | None
    limit_state_calls: int
    gradient_calls: int
    levels: int
    warnings: list[str]
    ranks: list[int]
    smoothing: float | None
    eigenvalues: list[float]
    eigenvectors: list[list[float]]

    @classmethod
    def of(cls, result: Result, *, with_subspace: bool) -> "Record":
        """The record of a result, with the last level's eigenpairs only if they are asked for."""
        basis = result.evidence.basis if result.evidence and with_subspace else None
        return cls(
            status=result.status,
            probability=result.failure_probability,
            cv=result.cv,
            limit_state_calls=result.calls.limit_state,
            gradient_calls=result.calls.gradient,
            levels=len(result.levels),
            warnings=[doubt.code for doubt in result.warnings],
            ranks=[level["rank"] for level in result.levels if "rank" in level],
            smoothing=plain(result.levels[-1].get("smoothing")) if result.levels else None,
            eigenvalues=[] if basis is None else result.eigenvalues or [],
            eigenvectors=[] if basis is None else basis[:_KEPT_VECTORS].tolist(),
        )


class RecordLog:
    """One process's own file in `folder`, with a line of JSON for each run that it finishes."""

    def __init__(self, folder: Path):
        self._path = folder / f"{secrets.token_hex(8)}.jsonl"

    def add(self, key: str, record: Record) -> None:
        """Store the record of the run that `key` describes."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps({"format": FORMAT, "run": key, **asdict(record)}) + "\n")


def load_records(folder: Path) -> dict[str, Record]:
    """All records in `folder`. A line that is cut short, or of another format, is left out."""
    records = {}
    for path in sorted(folder.glob("*.jsonl")):
        for line in path.read_bytes().splitlines():
            with suppress(ValueError, TypeError, KeyError, AttributeError):
                entry = json.loads(line)
                if entry.pop("format") == FORMAT:
                    key = str(entry.pop("run"))
                    records[key] = Record(**entry)
    return records
