"""The latest solutions, so that a gradient at a point just evaluated costs only the adjoint."""

import numpy as np
from mpi4py import MPI

from app.fem.bindings import Sample
from app.fem.domain import total
from app.mesh.spec import Array

_MOST_SOLUTIONS = 256
_MOST_BYTES = 128 * 2**20
#: A field's values differ by this much, relatively, when they come from another batch's product.
_ROUNDING = 1e-13
#: So many of the inputs are compared first, and loosely.
_COMPARED_FIRST, _KEY_ROUNDING = 8, 1e-8


class RecentSolutions:
    """A ring of samples and their solutions, of bounded size. All methods are collective."""

    def __init__(self, comm: MPI.Comm, sample: Sample, unknowns: int):
        self._comm = comm
        self._names = list(sample)
        inputs = len(self._flatten(sample))
        fitting = _MOST_BYTES // (8 * (1 + inputs + unknowns))
        capacity = comm.allreduce(max(1, min(_MOST_SOLUTIONS, fitting)), MPI.MIN)
        self._inputs = np.empty((capacity, inputs))
        self._solutions = np.empty((capacity, unknowns))
        self._step = 1 + inputs // _COMPARED_FIRST
        self._keys = np.empty((capacity, len(range(0, inputs, self._step))))
        self._count = 0

    def add(self, sample: Sample, solution: Array) -> None:
        """Remember a solution, in place of the oldest."""
        slot = self._count % len(self._inputs)
        self._inputs[slot] = inputs = self._flatten(sample)
        self._keys[slot] = inputs[:: self._step]
        self._solutions[slot] = solution
        self._count += 1

    def find(self, sample: Sample) -> Array | None:
        """The solution of this sample, if it is still there."""
        inputs = self._flatten(sample)
        keys = inputs[:: self._step]
        gaps = np.abs(self._keys[: self._count] - keys)
        differs = (gaps > _KEY_ROUNDING * np.abs(keys)).any(axis=1)
        for slot in np.flatnonzero(~differs):
            sizes = {name: np.abs(values) for name, values in sample.items()}
            slack = _ROUNDING * self._flatten(
                {name: size + 0.1 * size.max(initial=0) for name, size in sizes.items()}
            )
            differs[slot] = not (np.abs(self._inputs[slot] - inputs) <= slack).all()
        found = np.flatnonzero(total(self._comm, differs.astype(float)) == 0)
        return self._solutions[found[0]] if len(found) else None

    def clear(self) -> None:
        """Forget all."""
        self._count = 0

    def _flatten(self, sample: Sample) -> Array:
        return np.concatenate([[], *(np.ravel(sample[name]) for name in self._names)])
