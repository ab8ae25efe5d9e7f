"""From the measured cost of a solve: how many go in one call, and how many groups share a batch."""

import math
from dataclasses import dataclass

#: Results reach the journal, and signals are looked at, at least about this often.
_LONGEST_CHUNK = 0.25
#: Shorter chunks would balance the load no better than they waste the model's batching.
_SHORTEST_CHUNK = 0.025
_HALF_LIFE = 2.0
#: What one more group costs rank 0 in messages: for a batch, and for each byte of its points.
_SECONDS_A_MESSAGE = 2e-4
_SECONDS_A_BYTE = 1e-9
#: A group with no core of its own helps only if the model waits, as on a file or a process.
_LEAST_WORK_WITHOUT_CORE = 0.025


@dataclass
class Pace:
    """The recent cost of one kind of call. Until it is known, every solve is taken as slow."""

    seen: int = 0
    _chunks: int = 0
    _rows: float = 0.0
    _seconds: float = 0.0
    _uncrowded_seconds: float = 0.0

    @property
    def cost(self) -> float:
        """The seconds for one row."""
        return max(self._seconds / self._rows, 1e-9) if self.seen else _LONGEST_CHUNK

    @property
    def crowding(self) -> float:
        """How many groups shared a core while the cost was measured."""
        return self._seconds / self._uncrowded_seconds if self._uncrowded_seconds else 1.0

    @property
    def settled(self) -> bool:
        """Whether the cost rests on more than the first call, which may have compiled forms."""
        return self._chunks > 1

    def add(self, rows: int, seconds: float, crowding: float = 1.0) -> None:
        """Take a measurement into account, made with `crowding` groups to a core."""
        kept = 0.5 ** (seconds / _HALF_LIFE) if self.settled else 0.0
        self._rows = kept * self._rows + rows
        self._seconds = kept * self._seconds + seconds
        self._uncrowded_seconds = kept * self._uncrowded_seconds + seconds / crowding
        self._chunks += 1
        self.seen += rows

    def chunk(self, left: int, groups: int) -> int:
        """How many of the `left` rows one of `groups` should take next. They shrink to the end."""
        # A power of two, so that noise in the timing seldom changes the model's rounding.
        longest = 2 ** max(0, math.floor(math.log2(_LONGEST_CHUNK / self.cost)))
        size = min(longest, 3 * self.seen, math.ceil(left / groups))
        if groups > 1:
            size = min(size, math.ceil(max(left / (2 * groups), _SHORTEST_CHUNK / self.cost)))
        return max(1, size)

    def groups_worth(self, rows: int, size: int, cores: int) -> int:
        """How many groups finish a batch of `rows` points, of `size` bytes in all, the soonest."""
        work = rows * self.cost / self.crowding  # Else too many groups would call for yet more.
        best = math.sqrt(work / (_SECONDS_A_MESSAGE + size * _SECONDS_A_BYTE))
        return max(1, round(min(best, max(cores, work / _LEAST_WORK_WITHOUT_CORE))))
