"""A field's modes at fixed points, stored once for all the ranks on a node."""

import random
import shutil
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from app.inputs.field import RandomField
from app.inputs.kernels import row_chunks
from app.reliability.limit_state import Array
from app.support.cache import cache_folder, cached_arrays, digest
from app.support.memory import require_memory

# A larger table is stored in single precision. Products with it are still taken in double.
DOUBLE_PRECISION_BYTES = 2**30
_BLOCK_ENTRIES = 2**25
_WIDENED_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class ModeTable:
    """A Gaussian field at fixed points.

    Attributes:
        mean: Shape (points,).
        blocks: The matrix of modes, (points, terms), as read-only rows mapped from the cache.
    """

    terms: int
    mean: Array
    blocks: tuple[tuple[slice, Array], ...]

    @property
    def points(self) -> int:
        """Their number."""
        return len(self.mean)

    def product(self, coefficients: Array) -> Array:
        """From coefficients (n, terms) to the Gaussian field less its mean, (n, points)."""
        field = np.empty((len(coefficients), self.points))
        for rows, block in self.blocks:
            np.matmul(coefficients, block.astype(float, copy=False).T, out=field[:, rows])
        return field

    def pull_back(self, derivatives: Any) -> Array:
        """From derivatives by the Gaussian field (n, points), dense or sparse, to (n, terms)."""
        total = np.zeros((derivatives.shape[0], self.terms))
        columns = derivatives.tocsc() if hasattr(derivatives, "nnz") else None
        for rows, block in self.blocks:
            if columns is None:
                total += derivatives[:, rows] @ block.astype(float, copy=False)
            elif (part := columns[:, rows]).nnz:
                touched = np.unique(part.indices)
                total[touched] += part.tocsr()[touched] @ block
        return total


def tabulate(field: RandomField, coordinates: Array) -> ModeTable:
    """The field's modes at points (p, gdim), computed a block at a time if they are not cached."""
    terms = field.terms * len(field.sources)
    single = 8 * len(coordinates) * terms > DOUBLE_PRECISION_BYTES
    kind = np.dtype(np.float32 if single else np.float64)
    measured = len(field.kriging.values) if field.kriging else 0
    chunks = list(row_chunks(len(coordinates), terms + measured, _BLOCK_ENTRIES))
    found: dict[slice, dict[str, Array]] = {}

    def compute(rows: slice) -> dict[str, Array]:
        missing = len(coordinates) - sum(done.stop - done.start for done in found)
        _require_room(kind.itemsize * missing * terms)
        modes = field.modes(coordinates[rows]).astype(kind, copy=False)
        return {"mean": field.mean(coordinates[rows]), "modes": modes}

    # Each rank goes in an order of its own, and so they share the work through the cache.
    for rows in random.Random().sample(chunks, len(chunks)):
        name = digest(field.digest, field.scaled(coordinates[rows]), kind.name)
        found[rows] = cached_arrays("modes", name, partial(compute, rows))
    mean, blocks = np.empty(len(coordinates)), []
    for rows in chunks:
        mean[rows], block = found[rows]["mean"], found[rows]["modes"]
        for part in row_chunks(len(block), terms, _WIDENED_ENTRIES if single else block.size):
            blocks.append((slice(rows.start + part.start, rows.start + part.stop), block[part]))
    return ModeTable(terms, mean, tuple(blocks))


def _require_room(size: int) -> None:
    """On disk, the table needs no memory of its own: the system pages it in and out."""
    if size > shutil.disk_usage(cache_folder("modes")).free:
        require_memory(
            size,
            what="With no room in the cache folder, the field's modes",
            remedy="Lower `terms`, or point XDG_CACHE_HOME at a larger disk.",
        )
