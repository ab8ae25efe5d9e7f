"""The values that one pass was given, kept for a second pass that asks for the same points."""

import zlib
from collections import deque

import numpy as np

from app.reliability.limit_state import Array

#: 40 MB. Later batches are solved again.
_MOST_VALUES = 5_000_000


class Replies:
    """Batches of values in the order in which they were asked for. `count` is their total size."""

    def __init__(self) -> None:
        self.count = 0
        self._batches: deque[tuple[int, Array]] = deque()

    def add(self, points: Array, values: Array) -> None:
        """Keep g (n,) at a batch of points (n, d)."""
        if len(values) and self.count < _MOST_VALUES:
            self._batches.append((_checksum(points), values))
            self.count += len(values)

    def take(self, points: Array) -> Array | None:
        """The next batch's values if it had these points; if not, all the rest is dropped."""
        if not self._batches or not len(points):
            return None
        checksum, values = self._batches.popleft()
        self.count -= len(values)
        if len(values) == len(points) and checksum == _checksum(points):
            return values
        self._batches.clear()
        self.count = 0
        return None


def _checksum(points: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(points).data)
