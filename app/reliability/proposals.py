"""Densities to sample from: Gaussians that differ from the prior in a subspace, and mixtures."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from app.reliability.evidence import Indices
from app.reliability.limit_state import Array
from app.reliability.run import pieces

#: Keeps the density finite where the weighted samples lie in a plane.
_LEAST_VARIANCE = 1e-12
#: A widened Gaussian's radius grows by about this many of its own standard deviations.
_WIDENING = 0.7
#: So many axes with one deviation are widened as a group, whose radius hardly varies.
_GROUP = 4
#: The part of the samples that is dealt out evenly among modes, in case one was misjudged.
_EVEN_SHARE = 0.12
_GOLDEN = (math.sqrt(5) - 1) / 2


class Proposal(Protocol):
    """A density to sample from."""

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Fresh points, shape (count, d). Fewer points are the beginning of more."""

    def log_ratios(self, points: Array) -> Array:
        """The log of the prior's density over this one's, shape (n,)."""


@dataclass(frozen=True)
class Gaussian:
    """A Gaussian with its own moments in a subspace, and one standard deviation outside it.

    Attributes:
        axes: Its principal axes as orthonormal rows, shape (r, d). r may be 0.
        means: Along each axis, shape (r,).
        deviations: Along each axis, shape (r,).
        spread: The standard deviation in every other direction.
    """

    axes: Array
    means: Array
    deviations: Array
    spread: float = 1.0

    @classmethod
    def prior(cls, dimension: int, spread: float = 1.0) -> "Gaussian":
        """The standard normal distribution, scaled by `spread`."""
        return cls(np.empty((0, dimension)), np.empty(0), np.empty(0), spread)

    @classmethod
    def around(cls, point: Array) -> "Gaussian":
        """The prior, moved to a point."""
        if not (distance := np.linalg.norm(point)):
            return cls.prior(len(point))
        return cls(point[None] / distance, np.array([distance]), np.ones(1))

    @classmethod
    def fit(cls, basis: Array, points: Array, weights: Array) -> "Gaussian":
        """The best fit in the span of `basis` (r, d) to points (n, d) whose weights add up to 1."""
        local = points @ basis.T
        mean = weights @ local
        local -= mean
        return cls.from_moments(basis, mean, (local.T * weights) @ local)

    @classmethod
    def from_moments(cls, basis: Array, mean: Array, covariance: Array) -> "Gaussian":
        """From a mean (r,) and a covariance (r, r) in the coordinates of `basis` (r, d)."""
        variances, rotation = np.linalg.eigh(covariance)
        deviations = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
        return cls(rotation.T @ basis, mean @ rotation, deviations)

    @property
    def mean(self) -> Array:
        """The mean, shape (d,)."""
        return self.means @ self.axes

    def widened(self) -> "Gaussian":
        """The same mean, with no single axis narrower than the prior: weights have light tails."""
        rank, dimension = self.axes.shape
        # Many directions with one deviation can take only a small step together: after a longer
        # one, no draw would come near the failure domain.
        alike = np.isclose(self.deviations[:, None], self.deviations, rtol=1e-9).sum(axis=1)
        single = np.maximum(_loosened(self.deviations, max(rank, 1)), 1.0)
        deviations = np.where(alike < _GROUP, single, _loosened(self.deviations, alike))
        spread = 1.0 if self.spread == 1 else float(_loosened(self.spread, dimension - rank))
        return replace(self, deviations=deviations, spread=spread)

    def transform(self, normals: Array) -> Array:
        """Turn draws of the prior, shape (n, d), into draws of this Gaussian, in place."""
        for rows in pieces(*normals.shape):
            local = normals[rows] @ self.axes.T
            normals[rows] *= self.spread
            normals[rows] += (self.means + (self.deviations - self.spread) * local) @ self.axes
        return normals

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Fresh points, shape (count, d). They do not depend on the axes' signs or order."""
        return self.transform(rng.standard_normal((count, self.axes.shape[1])))

    def log_ratios(self, points: Array) -> Array:
        """The log of the prior's density over this one's, at points of shape (n, d)."""
        local = points @ self.axes.T
        standard = (local - self.means) / self.deviations
        inside = np.sum(standard**2 - local**2, axis=1) / 2 + np.log(self.deviations).sum()
        if self.spread == 1:
            return inside
        squares = np.einsum("ij,ij->i", points, points) - np.sum(local**2, axis=1)
        others = self.axes.shape[1] - len(self.axes)
        return inside + squares * (self.spread**-2 - 1) / 2 + others * math.log(self.spread)


@dataclass(frozen=True)
class Mixture:
    """Gaussians, and their shares of shape (k,), which add up to 1."""

    gaussians: tuple[Gaussian, ...]
    shares: Array

    def draw_labelled(self, rng: np.random.Generator, count: int) -> tuple[Array, Indices]:
        """Fresh points (count, d), of which each Gaussian gives its share, and which gave each."""
        owners = allot(rng, self.shares, count)
        points = rng.standard_normal((count, self.gaussians[0].axes.shape[1]))
        for owner in np.unique(owners):
            points[owners == owner] = self.gaussians[owner].transform(points[owners == owner])
        return points, owners

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Fresh points, shape (count, d)."""
        return self.draw_labelled(rng, count)[0]

    def log_terms(self, points: Array) -> Array:
        """The log of each Gaussian's share times its density, over the prior's: shape (k, n)."""
        ratios = [gaussian.log_ratios(points) for gaussian in self.gaussians]
        return np.log(self.shares)[:, None] - np.array(ratios)

    def log_ratios(self, points: Array) -> Array:
        """The log of the prior's density over the mixture's, shape (n,)."""
        return -np.logaddexp.reduce(self.log_terms(points), axis=0)


def allot(rng: np.random.Generator, shares: Array, count: int) -> Indices:
    """`count` indices into `shares`, each about as often as its share says, in any first part too.

    They come from the golden-ratio sequence with a random start, so each alone is a fair draw.
    """
    marks = (rng.random() + _GOLDEN * np.arange(count)) % 1
    return np.searchsorted(np.cumsum(shares)[:-1], marks)


def evened(shares: Array) -> Array:
    """Shares of the samples for these shares of pf, which need not add up to 1."""
    return (1 - _EVEN_SHARE) * shares / shares.sum() + _EVEN_SHARE / len(shares)


def _loosened(deviation: Array | float, directions: Array | int) -> Array:
    """A deviation that so many directions share, raised by about as much as their radius varies."""
    return deviation * (1 + _WIDENING / np.sqrt(directions))
