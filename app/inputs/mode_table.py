"""A field's modes at fixed points, stored once for all the ranks on a node."""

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
    """The matrix of modes, (points, terms), as read-only blocks of rows mapped from the cache."""

    points: int
    terms: int
    blocks: tuple[tuple[slice, Array], ...]

    def gaussian(self, coefficients: Array) -> Array:
        """From coefficients (n, terms) to the Gaussian field (n, points)."""
        field = np.empty((len(coefficients), self.points))
        for rows, block in self.blocks:
            field[:, rows] = coefficients @ block.astype(float, copy=False).T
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
    single = 8 * len(coordinates) * field.terms > DOUBLE_PRECISION_BYTES
    kind = np.dtype(np.float32 if single else np.float64)

    def compute(rows: slice) -> dict[str, Array]:
        _require_room(kind.itemsize * (len(coordinates) - rows.start) * field.terms)
        return {"modes": field.modes(coordinates[rows]).astype(kind, copy=False)}

    blocks = []
    for rows in row_chunks(len(coordinates), field.terms, _BLOCK_ENTRIES):
        name = digest(field.expansion.name, field.scaled(coordinates[rows]), kind.name)
        block = cached_arrays("modes", name, partial(compute, rows))["modes"]
        for part in row_chunks(len(block), field.terms, _WIDENED_ENTRIES if single else block.size):
            blocks.append((slice(rows.start + part.start, rows.start + part.stop), block[part]))
    return ModeTable(len(coordinates), field.terms, tuple(blocks))


def _require_room(size: int) -> None:
    """On disk, the table needs no memory of its own: the system pages it in and out."""
    if size > shutil.disk_usage(cache_folder("modes")).free:
        require_memory(
            size,
            what="With no room in the cache folder, the field's modes",
            remedy="Lower `terms`, or point XDG_CACHE_HOME at a larger disk.",
        )
