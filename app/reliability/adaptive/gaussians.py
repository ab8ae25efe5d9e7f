"""Gaussians that differ from the prior in a few directions, and mixtures of them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from app.reliability.evidence import Indices
from app.reliability.limit_state import Array


@dataclass(frozen=True)
class Gaussian:
    """A Gaussian with its own moments in a subspace, and one standard deviation outside it.

    Attributes:
        axes: Its principal axes as orthonormal rows, shape (r, d). r may be 0.
        centre: The mean along each axis, shape (r,).
        deviations: The standard deviation along each axis, shape (r,).
        spread: The standard deviation in every other direction.
    """

    axes: Array
    centre: Array
    deviations: Array
    spread: float = 1.0

    @classmethod
    def isotropic(cls, dimension: int, spread: float = 1.0) -> "Gaussian":
        """The prior, scaled by `spread`."""
        return cls(np.empty((0, dimension)), np.empty(0), np.empty(0), spread)

    @classmethod
    def around(cls, point: Array) -> "Gaussian":
        """The prior, moved to a point other than the origin."""
        distance = np.linalg.norm(point)
        return cls(point[None] / distance, np.array([distance]), np.ones(1))

    @property
    def mean(self) -> Array:
        """The mean, shape (d,)."""
        return self.centre @ self.axes

    def widened(self) -> "Gaussian":
        """The same mean, with no axis narrower than the prior: its weights have light tails."""
        rank, dimension = self.axes.shape
        # Many directions with one deviation can take only a small step together: after a longer
        # one, no draw would come near the failure domain.
        alike = np.isclose(self.deviations[:, None], self.deviations, rtol=1e-9).sum(axis=1)
        stretched = np.maximum((1 + 0.6 / math.sqrt(max(rank, 1))) * self.deviations, 1.0)
        deviations = np.where(alike < 4, stretched, _loosened(self.deviations, alike))
        spread = 1.0 if self.spread == 1 else float(_loosened(self.spread, dimension - rank))
        return replace(self, deviations=deviations, spread=spread)

    def transform(self, normals: Array) -> Array:
        """Turn draws of the prior, shape (n, d), into draws of this Gaussian."""
        along = normals @ self.axes.T
        change = self.centre + (self.deviations - self.spread) * along
        return self.spread * normals + change @ self.axes

    def log_ratio(self, points: Array, squares: Array) -> Array:
        """The log of its density over the prior's, given the points' squared norms too."""
        along = points @ self.axes.T
        inside = (along**2 - ((along - self.centre) / self.deviations) ** 2).sum(axis=1) / 2
        outside = (squares - (along**2).sum(axis=1)) * (1 - self.spread**-2) / 2
        others = self.axes.shape[1] - len(self.axes)
        return inside + outside - np.log(self.deviations).sum() - others * math.log(self.spread)


@dataclass(frozen=True)
class Mixture:
    """Gaussians, and their shares of shape (k,), which add up to 1."""

    gaussians: tuple[Gaussian, ...]
    shares: Array

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Points of shape (count, d), of which each Gaussian gives its share."""
        points = rng.standard_normal((count, self.gaussians[0].axes.shape[1]))
        owners = allot(rng, self.shares, count)
        for owner in np.unique(owners):
            points[owners == owner] = self.gaussians[owner].transform(points[owners == owner])
        return points

    def log_terms(self, points: Array) -> Array:
        """The log of each Gaussian's share times its density, over the prior's: shape (k, n)."""
        squares = np.einsum("ij,ij->i", points, points)
        ratios = [gaussian.log_ratio(points, squares) for gaussian in self.gaussians]
        return np.log(self.shares)[:, None] + np.array(ratios)

    def log_weights(self, points: Array) -> Array:
        """The log of the prior's density over the mixture's, shape (n,)."""
        return -np.logaddexp.reduce(self.log_terms(points), axis=0)


def _loosened(deviation: Array | float, directions: Array | int) -> Array:
    """A deviation that so many directions share, raised by about as much as their radius varies."""
    return deviation * (1 + 0.7 / np.sqrt(directions))


def allot(rng: np.random.Generator, shares: Array, count: int) -> Indices:
    """`count` sorted indices into `shares`, each as often as its share says, by a random comb."""
    teeth = (rng.random() + np.arange(count)) / count
    return np.searchsorted(np.cumsum(shares)[:-1], teeth)
