"""Making the runs that the studies ask for, each once and on a free rank, and their means."""

import json
import math
import secrets
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import fmean, median, stdev
from typing import Any

from app.parallel import signals
from app.parallel.launcher import one_thread
from app.parallel.ranks import world
from app.reliability.errors import Interrupted
from app.reliability.estimation import run_method
from app.reliability.methods import choose_method
from app.reliability.result import Result, plain
from app.studies.paper.examples import Example

type Row = dict[str, Any]

FORMAT = 1
_KEPT_VECTORS = 2
_QUICK_RUNS = 2
_SECONDS_BETWEEN_LINES = 10.0


@dataclass(frozen=True)
class Case:
    """One point of a figure: an example, and options for `choose_method` without the seed."""

    example: Example
    options: Mapping[str, Any]
    with_subspace: bool = False

    def key(self, seed: int) -> str:
        """Words that tell its run with this seed from any other."""
        options = [f"{name}={value}" for name, value in sorted(self.options.items())]
        subspace = ["with_subspace"] if self.with_subspace else []
        return " ".join([repr(self.example), *options, f"seed={seed}", *subspace])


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


class Bench:
    """The runs of all studies. Every rank must make one, and ask it for the same.

    Args:
        folder: Where finished runs are stored. Those that are there already are not made again.
        quick: Whether the studies are to take few runs of a few small cases.
        runs: The runs of each case; by default, the paper's number.
        seed: That of each case's first run.
        on_progress: Called on rank 0 with a line now and then.
    """

    def __init__(
        self,
        folder: Path,
        *,
        quick: bool = False,
        runs: int | None = None,
        seed: int = 1,
        on_progress: Callable[[str], None] = lambda line: None,
    ):
        self.quick = quick
        self.seed = seed
        self._runs = runs or (_QUICK_RUNS if quick else None)
        self._records = world().on_root(lambda: load_records(folder))
        self._log = RecordLog(folder)
        self._on_progress = on_progress if world().is_root else lambda line: None
        self._told = time.monotonic()

    def choose[T](self, full: T, quick: T) -> T:
        """The paper's values, or those of the quick mode."""
        return quick if self.quick else full

    def repeated(self, cases: Sequence[Case], papers_runs: int) -> list[list[Record]]:
        """The records of each case, by seed."""
        return self._run(cases, range(self.seed, self.seed + (self._runs or papers_runs)))

    def once(self, cases: Sequence[Case]) -> list[Record]:
        """The record of one run of each case."""
        return [records[0] for records in self._run(cases, [self.seed])]

    def _run(self, cases: Sequence[Case], seeds: Sequence[int]) -> list[list[Record]]:
        wanted = {case.key(seed): (case, seed) for seed in seeds for case in cases}
        missing = [key for key in wanted if key not in self._records]

        def make(index: int) -> Record:
            self._tell(f"  run {index + 1:,} of {len(missing):,}")
            record = _record(*wanted[missing[index]])
            self._log.add(missing[index], record)
            return record

        self._told = time.monotonic()
        self._records.update(zip(missing, world().map(make, range(len(missing))), strict=True))
        return [[self._records[case.key(seed)] for seed in seeds] for case in cases]

    def _tell(self, line: str) -> None:
        if time.monotonic() - self._told >= _SECONDS_BETWEEN_LINES:
            self._told = time.monotonic()
            self._on_progress(line)


def summarise(case: Case, records: Sequence[Record]) -> Row:
    """Means over the runs. Those of pf and its cv are over the runs that gave an estimate."""
    estimates = [record.probability for record in records if record.probability]
    pf = _mean(estimates)
    spread = stdev(estimates) if len(estimates) > 1 else None
    return {
        "samples": case.options.get("samples"),
        "runs": len(records),
        "estimates": len(estimates),
        "warned": sum(bool(record.warnings) for record in records),
        "reference_pf": case.example.reference,
        "pf": pf,
        "standard_error": None if spread is None else spread / math.sqrt(len(estimates)),
        "median_pf": median(estimates) if estimates else None,
        "reported_cv": _mean(record.cv for record in records),
        "observed_cv": spread / pf if spread is not None and pf else None,
        "limit_state_calls": _mean(record.limit_state_calls for record in records),
        "gradient_calls": _mean(record.gradient_calls for record in records),
        "levels": _mean(record.levels for record in records),
        "final_rank": _mean(record.ranks[-1] for record in records if record.ranks),
        "highest_rank": max((rank for record in records for rank in record.ranks), default=None),
        "final_smoothing": _mean(record.smoothing for record in records),
    }


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def _record(case: Case, seed: int) -> Record:
    signals.stop_if_asked()
    with signals.excusing():
        limit_state = case.example.limit_state()
    signals.renew()
    plan = choose_method({**case.options, "seed": seed})
    with one_thread():
        result = run_method(limit_state, plan, lambda _: signals.stop_if_asked())
    if result.status == "interrupted":
        raise Interrupted
    return Record.of(result, with_subspace=case.with_subspace)
