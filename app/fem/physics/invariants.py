"""Scalar measures of stress tensors, given as rows of xx, yy, zz, xy, xz and yz.

The principal stresses come from an eigensolver and not from UFL, because the closed form of a
3 x 3 matrix's eigenvalues has no derivative where two are equal, as under a uniaxial stress.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from app.mesh.spec import Array

_COMPONENTS = ("xx", "yy", "zz", "xy", "xz", "yz")
_MATRIX = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
_ROW, _COLUMN = np.array([0, 1, 2, 0, 0, 1]), np.array([0, 1, 2, 1, 2, 2])
_OCCURRENCES = np.array([1, 1, 1, 2, 2, 2])
#: Principal stresses that differ by less than this share of the largest count as equal.
_TIE = 1e-8


class Measure(Protocol):
    """A function of stress tensors (p, 6)."""

    def values(self, tensors: Array) -> Array:
        """Shape (p,)."""

    def gradients(self, tensors: Array) -> Array:
        """Shape (p, 6)."""


def stress_measures(components: Sequence[str]) -> dict[str, Measure]:
    """Each quantity, by its name in a problem file."""
    measures: dict[str, Measure] = {
        f"stress-{name}": _Component(_COMPONENTS.index(name)) for name in components
    }
    if components:
        measures |= {f"principal-stress-{rank}": _Principal(rank) for rank in (1, 2, 3)}
        measures["von-mises"] = _VonMises()
    return measures


@dataclass(frozen=True)
class _Component:
    index: int

    def values(self, tensors: Array) -> Array:
        return tensors[:, self.index]

    def gradients(self, tensors: Array) -> Array:
        return np.broadcast_to(np.eye(6)[self.index], tensors.shape)


class _VonMises:
    """Where it is zero, so is its gradient."""

    def values(self, tensors: Array) -> Array:
        return np.sqrt(_deviator(tensors) ** 2 @ (1.5 * _OCCURRENCES))

    def gradients(self, tensors: Array) -> Array:
        size = self.values(tensors)[:, None]
        return 1.5 * _OCCURRENCES * _deviator(tensors) / np.where(size > 0, size, 1)


@dataclass(frozen=True)
class _Principal:
    """The `rank`-th greatest. Those that tie share the mean of their gradients."""

    rank: int

    def values(self, tensors: Array) -> Array:
        if not np.isfinite(tensors).all():  # The eigensolver would raise an error.
            return np.full(len(tensors), np.nan)
        return np.linalg.eigvalsh(tensors[:, _MATRIX])[:, -self.rank]

    def gradients(self, tensors: Array) -> Array:
        values, vectors = np.linalg.eigh(tensors[:, _MATRIX])
        gaps = np.abs(values - values[:, -self.rank, None])
        tied = gaps <= _TIE * np.abs(values).max(axis=1, keepdims=True)
        shares = tied / tied.sum(axis=1, keepdims=True)
        products = vectors[:, _ROW] * vectors[:, _COLUMN]
        return _OCCURRENCES * (products @ shares[:, :, None])[:, :, 0]


def _deviator(tensors: Array) -> Array:
    """By differences, so that a pure pressure leaves exactly zero."""
    normal = tensors[:, :3]
    differences = (normal - normal[:, [1, 2, 0]]) + (normal - normal[:, [2, 0, 1]])
    return np.hstack([differences / 3, tensors[:, 3:]])
