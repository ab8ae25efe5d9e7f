"""Scalar measures of stress tensors, given as rows of xx, yy, zz, xy, xz and yz.

The principal stresses' gradients come from an eigensolver and not from UFL: the closed form of a
3 x 3 matrix's eigenvalues has no derivative where two are equal, as under a uniaxial stress.
"""

from dataclasses import dataclass

import numpy as np

from app.mesh.spec import Array

_MATRIX = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
_ROW, _COLUMN = np.array([0, 1, 2, 0, 0, 1]), np.array([0, 1, 2, 1, 2, 2])
_OCCURRENCES = np.array([1, 1, 1, 2, 2, 2])
#: Principal stresses that differ by less than this share of the largest count as equal.
_TIE = 1e-8
#: Beyond this cosine of three times Lode's angle, the closed form loses more than three digits.
_CLOSE = 1 - 1e-6


class VonMises:
    """Where it is zero, so is its gradient. Its square is the form `quadratic`."""

    quadratic = np.diag(1.5 * _OCCURRENCES) - np.pad(np.full((3, 3), 0.5), (0, 3))

    def values(self, tensors: Array) -> Array:
        """Shape (p,)."""
        return np.sqrt(_deviator(tensors) ** 2 @ (1.5 * _OCCURRENCES))

    def gradients(self, tensors: Array) -> Array:
        """Shape (p, 6)."""
        size = self.values(tensors)[:, None]
        return 1.5 * _OCCURRENCES * _deviator(tensors) / np.where(size > 0, size, 1)


@dataclass(frozen=True)
class Principal:
    """The `rank`-th greatest. Those that tie share the mean of their gradients."""

    rank: int

    def values(self, tensors: Array) -> Array:
        """Shape (p,)."""
        xx, yy, zz, xy, xz, yz = tensors.T
        if not tensors[:, 4:].any():
            centre, radius = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
            bounds = (np.inf, centre + radius, centre - radius, -np.inf)
            return np.clip(zz, bounds[self.rank], bounds[self.rank - 1])
        radius = VonMises().values(tensors) / 3
        xx, yy, zz, xy, xz, yz = _deviator(tensors).T / np.where(radius > 0, radius, 1)
        cosine = (xx * yy * zz - xx * yz**2 - yy * xz**2 - zz * xy**2) / 2 + xy * xz * yz
        angle = (np.arccos(cosine.clip(-1, 1)) - 2 * np.pi * (self.rank - 1)) / 3
        values = tensors[:, :3].mean(axis=1) + 2 * radius * np.cos(angle)
        close = np.abs(cosine) > _CLOSE
        values[close] = np.linalg.eigvalsh(tensors[close][:, _MATRIX])[:, -self.rank]
        return values

    def gradients(self, tensors: Array) -> Array:
        """Shape (p, 6)."""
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
