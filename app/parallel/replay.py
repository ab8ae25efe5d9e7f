"""Serve a resumed run from the journal of its earlier invocations."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from app.parallel.journal import (
    JOBS,
    KEY_WIDTH,
    NUMBER,
    journal_files,
    keys_of,
    read_records,
)
from app.reliability.limit_state import Array

#: Keys this near belong to one point, rounded differently by another processor or library.
TOLERANCE = 1e-9


class Replay:
    """The stored results of one job. Only their keys and places are held in memory.

    Each entry is served once, to the point that is nearest to it. So the steps of a root search
    stay distinct however near they come: the entry of one step is spent before the next asks.
    """

    def __init__(self, files: list[Path], records: list[tuple[int, int, int, Array]]):
        """`records` gives the file's index, the offset, a row's width, and the keys of each."""
        self._files = files
        self._places = [record[:3] for record in records]
        self._starts = np.cumsum([0, *(len(record[3]) for record in records)])
        keys = np.concatenate([np.empty((0, KEY_WIDTH)), *(record[3] for record in records)])
        self._entries = np.argsort(keys[:, 0], kind="stable")
        self._keys = np.asfortranarray(keys[self._entries])
        self._spent = np.zeros(len(keys), dtype=bool)
        self.left = len(keys)

    def serve(
        self,
        points: Array,
        solve: Callable[[Array], Array],
        check: Callable[[Array, Array], None] | None = None,
    ) -> Array:
        """The results (n, k) at `points` (n, d): the stored ones, and from `solve` the others.

        Before anything is solved, `check` is shown the stored points and their results.
        """
        found = self._match(keys_of(points)) if self.left else np.empty(0, dtype=np.intp)
        stored = found >= 0
        if not stored.any():
            return solve(points)
        rows = self._read(self._entries[found[stored]])
        self.left -= len(rows)
        if check:
            check(points[stored], rows)
        results = np.empty((len(points), rows.shape[1]))
        results[stored] = rows
        if not stored.all():
            results[~stored] = solve(points[~stored])
        return results

    def _match(self, keys: Array) -> NDArray[np.intp]:
        """For each key, the place of its entry among the sorted ones, or -1."""
        low = np.searchsorted(self._keys[:, 0], keys[:, 0] - TOLERANCE)
        counts = np.searchsorted(self._keys[:, 0], keys[:, 0] + TOLERANCE, side="right") - low
        asker = np.repeat(np.arange(len(keys)), counts)
        place = np.repeat(low - np.cumsum(counts) + counts, counts) + np.arange(len(asker))
        distance = np.abs(self._keys[place] - keys[asker]).max(axis=1)
        near = np.flatnonzero((distance <= TOLERANCE) & ~self._spent[place])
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

    def _read(self, entries: NDArray[np.intp]) -> Array:
        """The results of these entries, which are numbered through all records."""
        order = np.argsort(entries)
        records = np.searchsorted(self._starts, entries[order], side="right") - 1
        numbers, firsts = np.unique(records, return_index=True)
        pieces = []
        for number, wanted in zip(numbers, np.split(entries[order], firsts[1:]), strict=True):
            file, offset, width = self._places[number]
            offset += int(wanted[0] - self._starts[number]) * width * NUMBER.itemsize
            count = (wanted[-1] - wanted[0] + 1) * width
            rows = np.fromfile(self._files[file], NUMBER, count, offset=offset).reshape(-1, width)
            pieces.append(rows[wanted - wanted[0], KEY_WIDTH:])
        return np.concatenate(pieces)[np.argsort(order)]


def load_replays(folder: Path) -> dict[str, Replay]:
    """What the journal in `folder` holds for each job. The folder need not exist."""
    files = journal_files(folder)
    records: dict[str, list[tuple[int, int, int, Array]]] = {job: [] for job in JOBS}
    for index, path in enumerate(files):
        for record in read_records(path):
            keys = record.rows[:, :KEY_WIDTH].copy()
            records[record.job].append((index, record.offset, record.rows.shape[1], keys))
    return {job: Replay(files, records[job]) for job in JOBS}


def _only_once(numbers: NDArray[np.intp]) -> NDArray[np.bool_]:
    _, inverse, counts = np.unique(numbers, return_inverse=True, return_counts=True)
    return counts[inverse] == 1
