"""What was found for the latest samples, so that asking again costs no solve."""

from collections.abc import Collection

import numpy as np
from mpi4py import MPI

from app.fem.bindings import Sample
from app.fem.domain import total
from app.mesh.spec import Array

_MOST_SAMPLES = 256
_MOST_BYTES = 128 * 2**20
#: A field's values differ by this much, relatively, when they come from another batch's product.
_ROUNDING = 1e-13
#: So many of the inputs are compared first, and loosely.
_COMPARED_FIRST, _KEY_ROUNDING = 8, 1e-8


class Recent:
    """Samples and some arrays for each, of bounded size. All methods are collective.

    Args:
        comm: The ranks that share a sample.
        names: The inputs that tell samples apart.
    """

    def __init__(self, comm: MPI.Comm, names: Collection[str]):
        self._comm, self._names = comm, sorted(names)
        self.clear()

    def add(self, sample: Sample, arrays: list[Array]) -> None:
        """Remember `arrays`, in place of those that have gone longest without use."""
        inputs = self._flatten(sample)
        if not self._stored:
            fitting = _MOST_BYTES // (8 + sum(each.nbytes for each in (inputs, *arrays)))
            capacity = self._comm.allreduce(int(np.clip(fitting, 2, _MOST_SAMPLES)), MPI.MIN)
            self._keys = np.full((capacity, len(_key(inputs))), np.nan)
            self._last_use = np.zeros(capacity, dtype=int)
        slot = int(self._last_use.argmin())
        self._keys[slot], self._stored[slot] = _key(inputs), (inputs, arrays)
        self._last_use[slot] = self._last_use.max() + 1

    def find(self, sample: Sample) -> list[Array] | None:
        """The arrays of this sample, if they are still there."""
        if not self._stored:
            return None
        inputs = self._flatten(sample)
        gaps = np.abs(self._keys[: len(self._stored)] - _key(inputs))
        differs = (gaps > _KEY_ROUNDING * np.abs(_key(inputs))).any(axis=1)
        for slot in np.flatnonzero(~differs).tolist():
            sizes = {name: np.abs(sample[name]) for name in self._names}
            slack = _ROUNDING * self._flatten(
                {name: size + 0.1 * size.max(initial=0) for name, size in sizes.items()}
            )
            differs[slot] = not (np.abs(self._stored[slot][0] - inputs) <= slack).all()
        for slot in np.flatnonzero(total(self._comm, differs.astype(float)) == 0).tolist():
            self._last_use[slot] = self._last_use.max() + 1
            return self._stored[slot][1]
        return None

    def clear(self) -> None:
        """Forget all."""
        self._stored: dict[int, tuple[Array, list[Array]]] = {}

    def _flatten(self, sample: Sample) -> Array:
        return np.concatenate([[], *(np.ravel(sample[name]) for name in self._names)])


def _key(inputs: Array) -> Array:
    return inputs[:: 1 + len(inputs) // _COMPARED_FIRST]
