"""A proposal that is any Gaussian within a subspace, and the prior at right angles to it."""

from dataclasses import dataclass

import numpy as np

from app.reliability.batches import pieces
from app.reliability.limit_state import Array

#: Keeps the density finite where the weighted samples lie in a plane.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class SubspaceGaussian:
    """A Gaussian by its principal axes. With no axes, it is the prior.

    Attributes:
        axes: Orthonormal rows, shape (r, d).
        means: Along each axis, shape (r,).
        deviations: Along each axis, shape (r,).
    """

    axes: Array
    means: Array
    deviations: Array

    @classmethod
    def prior(cls, dimension: int) -> "SubspaceGaussian":
        """The standard normal distribution."""
        return cls(np.empty((0, dimension)), np.empty(0), np.empty(0))

    @classmethod
    def fit(cls, basis: Array, points: Array, weights: Array) -> "SubspaceGaussian":
        """The best fit in the span of `basis` (r, d) to points (n, d) whose weights add up to 1."""
        local = points @ basis.T
        mean = weights @ local
        local -= mean
        return cls._from_moments(basis, mean, (local.T * weights) @ local)

    def widened_outward(self) -> "SubspaceGaussian":
        """This Gaussian, with a variance of at least 1 along its mean."""
        outward = self.means / (np.linalg.norm(self.means) or 1.0)
        lacking = max(0.0, 1 - float(np.sum((outward * self.deviations) ** 2)))
        covariance = np.diag(self.deviations**2) + lacking * np.outer(outward, outward)
        return self._from_moments(self.axes, self.means, covariance)

    @classmethod
    def _from_moments(cls, basis: Array, mean: Array, covariance: Array) -> "SubspaceGaussian":
        variances, rotation = np.linalg.eigh(covariance)
        deviations = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
        return cls(rotation.T @ basis, mean @ rotation, deviations)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Fresh points, shape (count, d). They do not depend on the axes' signs or order."""
        points = rng.standard_normal((count, self.axes.shape[1]))
        if len(self.axes):
            for rows in pieces(*points.shape):
                local = points[rows] @ self.axes.T
                points[rows] += (self.means + (self.deviations - 1) * local) @ self.axes
        return points

    def log_ratios(self, points: Array) -> Array:
        """The log of the prior's density over this one's, at points of shape (n, d)."""
        local = points @ self.axes.T
        standard = (local - self.means) / self.deviations
        return np.sum(standard**2 - local**2, axis=1) / 2 + np.log(self.deviations).sum()
