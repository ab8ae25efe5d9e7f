"""Resume is replay: the method starts again, and the journal answers for as long as it can."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from app.parallel import signals
from app.parallel.pool import gather
from app.reliability.evidence import Indices
from app.reliability.limit_state import Array, BatchFunction, LimitState
from app.runs.journal import (
    KEY_WIDTH,
    MODEL_REVISION,
    UNRECORDED,
    Record,
    failed_rows,
    journal_files,
    keys_of,
    read_records,
)

#: Keys this near belong to one row, rounded differently by another processor or library.
TOLERANCE = 1e-9
#: To that comes this share of a key's size, for the rounding of very long or large rows.
_ROUNDING = 1e-13
#: Of g's usual size: near enough to 0 for pf to rest on the point, yet a factor on g shows.
_NEAR_FAILURE = 0.05
#: These replies only steer a method's draws, and hold choices that rounding can flip.
_UNCHECKED_JOBS = ("linearise",)


class Kind(IntEnum):
    """The kinds of stored reply. If one no longer holds, all of its kind are in doubt."""

    CURRENT = 0
    EARLIER_REVISION = 1
    FAILED = 2


type Kinds = NDArray[np.int8]


class Stale(Exception):
    """A stored reply is not what the model gives now. The message says how they differ."""

    def __init__(self, kind: Kind, message: str):
        super().__init__(message)
        self.kind = kind


class Stored:
    """The stored replies of one job. Only their keys and places are held in memory.

    Each entry is served once, to the row that is nearest to it. So the steps of a root search
    stay distinct however near they come: the entry of one step is spent before the next asks.
    Of equal entries, that of the earlier record is served first.
    """

    def __init__(self, records: list[tuple[Record, Array, Kinds]], left_out: Collection[Kind]):
        """Each of `records` comes with its keys (n, 3) and their kinds (n,)."""
        self._records = [record for record, _, _ in records]
        self._starts = np.cumsum([0, *(len(keys) for _, keys, _ in records)])
        keys = np.concatenate([np.empty((0, KEY_WIDTH)), *(keys for _, keys, _ in records)])
        self._kinds = np.concatenate([np.empty(0, np.int8), *(kinds for _, _, kinds in records)])
        self._entries = np.argsort(keys[:, 0], kind="stable")
        self._keys = np.asfortranarray(keys[self._entries])
        self._spent = np.isin(self._kinds[self._entries], list(left_out))
        self.unused = len(keys)

    def take(self, job: str, rows: Array) -> tuple[Indices, Array, Kinds] | None:
        """Which of `rows` are stored, with their replies (n, k) and kinds; None if none is."""
        places = self._match(keys_of(rows)) if self.unused else np.empty(0, dtype=np.intp)
        found = np.flatnonzero(places >= 0)
        if not len(found):
            return None
        self.unused -= len(found)
        entries = self._entries[places[found]]
        order = np.argsort(entries)
        records = np.searchsorted(self._starts, entries[order], side="right") - 1
        numbers, firsts = np.unique(records, return_index=True)
        pieces = [
            (wanted, self._records[number].replies()[entries[wanted] - self._starts[number]])
            for number, wanted in zip(numbers, np.split(order, firsts[1:]), strict=True)
        ]
        return found, gather(job, pieces), self._kinds[entries]

    def _match(self, keys: Array) -> Indices:
        """For each key, the place of its entry among the sorted ones, or -1."""
        reach = TOLERANCE + _ROUNDING * np.abs(keys).max(axis=1)
        low = np.searchsorted(self._keys[:, 0], keys[:, 0] - reach)
        counts = np.searchsorted(self._keys[:, 0], keys[:, 0] + reach, side="right") - low
        asker = np.repeat(np.arange(len(keys)), counts)
        place = np.repeat(low - np.cumsum(counts) + counts, counts) + np.arange(len(asker))
        distance = np.abs(self._keys[place] - keys[asker]).max(axis=1)
        near = np.flatnonzero((distance <= reach[asker]) & ~self._spent[place])
        near = near[np.argsort(distance[near], kind="stable")]
        asker, place = asker[near], place[near]
        found = np.full(len(keys), -1)
        plain = _only_once(asker) & _only_once(place)
        found[asker[plain]] = place[plain]
        self._spent[place[plain]] = True
        for index, entry in zip(asker[~plain].tolist(), place[~plain].tolist(), strict=True):
            if found[index] < 0 and not self._spent[entry]:
                found[index], self._spent[entry] = entry, True
        return found


def _only_once(numbers: Indices) -> NDArray[np.bool_]:
    _, inverse, counts = np.unique(numbers, return_inverse=True, return_counts=True)
    return counts[inverse] == 1


def load_journal(
    folder: Path | None, dimension: int | None = None, left_out: Collection[Kind] = ()
) -> dict[str, Stored]:
    """What the journal in `folder` holds for each job, the newest first. It need not exist.

    Gradients of another `dimension`, and replies of the kinds `left_out`, are never served.
    """
    records = defaultdict(list)
    for path in reversed(journal_files(folder) if folder else []):
        for record, keys, replies in read_records(path):
            kind = Kind.CURRENT if record.revision == MODEL_REVISION else Kind.EARLIER_REVISION
            kinds = np.where(failed_rows(record.job, replies), Kind.FAILED, kind).astype(np.int8)
            unfit = record.job == "gradient" and dimension not in (None, replies.shape[1])
            records["" if unfit else record.job].append((record, keys, kinds))
    return {job: Stored(found, left_out) for job, found in records.items()}


@dataclass(frozen=True)
class _Witness:
    """A row that was served, with its reply. The lower its `rank`, the more it tells."""

    row: Array
    reply: Array
    rank: float


class SpotCheck:
    """Solves a served row of each kind again, to catch a change that no file shows.

    Args:
        model: Whose rows and replies they are.
        tolerance: The relative change of a reply that is put down to rounding and to the solver.
        kinds: Those that are checked.
        each_job: Whether to go on to the other jobs once a telling value has been confirmed.
    """

    def __init__(
        self,
        model: LimitState,
        tolerance: float,
        kinds: Collection[Kind],
        *,
        each_job: bool = False,
    ):
        self._model = model
        self._each_job = each_job
        self._tolerance = tolerance
        self._kinds = kinds
        #: How large each job's values usually are.
        self._sizes: dict[str, float] = defaultdict(float)
        self._waiting: dict[tuple[str, Kind], _Witness] = {}
        #: The rank of the row that was confirmed.
        self._confirmed: dict[tuple[str, Kind], float] = {}
        self._vouched_for: set[Kind] = set()

    def see(self, job: str, rows: Array, replies: Array, kinds: Kinds) -> None:
        """Take note of served rows. The best to check is one near failure."""
        if job in _UNCHECKED_JOBS:
            return
        ranks = np.zeros(len(rows))
        if job != "gradient":
            sizes = np.abs(self._margins(job, replies).min(axis=1))
            if (finite := np.isfinite(sizes)).any():
                self._sizes[job] = max(self._sizes[job], float(np.median(sizes[finite])))
            ranks = np.abs(sizes - _NEAR_FAILURE * self._sizes[job])
        # A coordinate at 0 tells nothing of its input: there, a field does not feel its modes.
        telling = rows[:, : self._model.dimension].all(axis=1)
        ranks = np.where(telling, np.nan_to_num(ranks), np.inf)
        for kind in self._kinds:
            if len(own := np.flatnonzero(kinds == kind)):
                best, key = own[np.argmin(ranks[own])], (job, kind)
                witness = _Witness(rows[[best]], replies[[best]], ranks[best])
                rival = self._waiting.get(key)
                if key in self._confirmed and not witness.rank < self._confirmed[key] == np.inf:
                    continue
                if rival is None or witness.rank <= rival.rank:
                    self._waiting[key] = witness

    def confirm(self, jobs: dict[str, BatchFunction]) -> None:
        """Solve the rows that wait for it, by the `UNRECORDED` jobs. Raises `Stale`."""
        for job, kind in sorted(self._waiting, key=lambda key: (key[1], key[0] == "gradient")):
            witness = self._waiting.pop((job, kind))
            if kind in self._vouched_for:
                continue
            now = jobs[UNRECORDED + job](witness.row).reshape(1, -1)
            signals.stop_if_asked()  # A signal may have broken the solve.
            if difference := self._difference(job, witness.reply, now):
                raise Stale(kind, f"at a stored point {difference}")
            self._confirmed[job, kind] = witness.rank
            if job != "gradient" and witness.rank < np.inf and not self._each_job:
                self._vouched_for.add(kind)

    def _margins(self, job: str, replies: Array) -> Array:
        """The columns that are compared. Of an extra that is the first, which leads its reply."""
        return replies[
            :, : max(1, replies.shape[1] - self._model.responses) if job == "value" else 1
        ]

    def _difference(self, job: str, stored: Array, now: Array) -> str | None:
        if failed_rows(job, stored)[0] and failed_rows(job, now)[0]:
            return None
        if job == "gradient":
            size = np.abs(stored[np.isfinite(stored)]).max(initial=0.0)
            same = np.allclose(now, stored, 0, self._tolerance * size)
            return None if same else "the gradient is no longer the same"
        (stored,), (now,) = self._margins(job, stored), self._margins(job, now)
        if stored.shape != now.shape:
            return f"the model gave {len(stored)} margins, and now gives {len(now)}"
        tolerances = self._tolerance, self._tolerance * self._sizes[job]
        for index in np.flatnonzero(~np.isclose(now, stored, *tolerances, equal_nan=True))[:1]:
            name = "g" if len(now) == 1 else f"margin {index}"
            return f"{name} was {stored[index]:.6g}, and is now {now[index]:.6g}"
        return None


class Replay:
    """Serves a limit state's jobs from the journal, and has only the other rows solved.

    What was served is spot-checked before anything new is mixed with it.

    Args:
        stored: From `load_journal`.
        jobs: Those of the recorded limit state, on the ranks.
        check: What holds the stored replies against the model.
        watch: Shown each job's name, rows and replies.

    Attributes:
        served: How many rows came from the journal.
        solved: How many did not.
    """

    def __init__(
        self,
        stored: dict[str, Stored],
        jobs: dict[str, BatchFunction],
        check: SpotCheck,
        watch: Callable[[str, Array, Array], None],
    ):
        self._stored = stored
        self._jobs = jobs
        self._check = check
        self._watch = watch
        self.served = self.solved = 0

    @property
    def unused(self) -> int:
        """How many of the stored replies have not been served."""
        return sum(stored.unused for stored in self._stored.values())

    def wrap(self, limit_state: LimitState) -> LimitState:
        """The limit state that the method gets."""
        return limit_state.with_jobs({job: partial(self._serve, job) for job in limit_state.jobs()})

    def confirm(self) -> None:
        """Spot-check what has been served since the last solve. Raises `Stale`."""
        self._check.confirm(self._jobs)

    def _serve(self, job: str, rows: Array) -> Array:
        taken = self._stored[job].take(job, rows) if job in self._stored else None
        if taken is None:
            self.solved += len(rows)
            self.confirm()
            replies = self._jobs[job](rows)
        else:
            found, replies, kinds = taken
            self.served += len(found)
            self._check.see(job, rows[found], replies, kinds)
            if len(missing := np.setdiff1d(np.arange(len(rows)), found, assume_unique=True)):
                self.solved += len(missing)
                self.confirm()
                new = self._jobs[job](rows[missing]).reshape(len(missing), -1)
                replies = gather(job, [(found, replies), (missing, new)])
        self._watch(job, rows, replies)
        return replies
