"""Making the runs that the studies ask for: each once, and each on the next free rank."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from app.parallel import signals
from app.parallel.environment import one_thread
from app.parallel.ranks import world
from app.reliability.errors import Interrupted
from app.reliability.estimation import run_method
from app.reliability.methods import choose_method
from app.studies.paper.examples import Example
from app.studies.paper.records import Record, RecordLog, load_records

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
