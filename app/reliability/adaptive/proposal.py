"""The proposal: a Gaussian for each way to fail, and defensive ones around them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.reliability.adaptive.gaussians import Gaussian, Mixture
from app.reliability.adaptive.subspace import span
from app.reliability.limit_state import Array

#: The shares of the fitted Gaussians, of their widened twins, and of the two around the origin.
_FITTED, _TWINS, _WIDE = 0.68, 0.24, 0.04
#: The part of the samples that is dealt out evenly, so that no component starves.
_EVEN = 0.12


@dataclass(frozen=True)
class Component:
    """A fitted Gaussian, its share of pf, and the unit gradients (m, d) that its axes came from."""

    gaussian: Gaussian
    share: float
    normals: Array

    @classmethod
    def around(cls, point: Array, share: float) -> "Component":
        """A component that has yet to be fitted."""
        return cls(Gaussian.around(point), share, np.empty((0, len(point))))


@dataclass(frozen=True)
class Proposal:
    """Components, and the reliability index that sets the width of the defensive Gaussians.

    With an index of None there is no defence: the proposal is the prior.
    """

    components: tuple[Component, ...]
    index: float | None

    @classmethod
    def prior(cls, dimension: int) -> "Proposal":
        """Plain Monte Carlo."""
        return cls((Component(Gaussian.isotropic(dimension), 1.0, np.empty((0, dimension))),), None)

    @cached_property
    def axes(self) -> Array:
        """Orthonormal rows that span all components' subspaces, shape (r, d)."""
        return span(np.vstack([component.gaussian.axes for component in self.components]))

    @cached_property
    def mixture(self) -> Mixture:
        """The fitted Gaussians, then their twins in the same order, then the wide ones."""
        fitted = [component.gaussian for component in self.components]
        shares = evened(np.array([component.share for component in self.components]))
        if self.index is None:
            return Mixture(tuple(fitted), shares)
        rank, dimension = self.axes.shape
        wide = (
            Gaussian(self.axes, np.zeros(rank), np.full(rank, _reaching(self.index, rank))),
            Gaussian.isotropic(dimension, _reaching(self.index, dimension)),
        )
        return Mixture(
            (*fitted, *(gaussian.widened() for gaussian in fitted), *wide),
            np.concatenate([_FITTED * shares, _TWINS * shares, [_WIDE, _WIDE]]),
        )

    def memberships(self, points: Array) -> Array:
        """How far each of n points belongs to each of k components, shape (k, n)."""
        count = len(self.components)
        terms = self.mixture.log_terms(points)
        if self.index is not None:
            terms = np.logaddexp(terms[:count], terms[count : 2 * count])
        return np.exp(terms - np.logaddexp.reduce(terms, axis=0))

    def joined(self, components: list[Component]) -> "Proposal":
        """The proposal with more components, whose shares are on the same scale."""
        return replace(self, components=(*self.components, *components))


def evened(shares: Array) -> Array:
    """Shares of the samples for these shares of pf, which need not add up to 1."""
    return (1 - _EVEN) * shares / shares.sum() + _EVEN / len(shares)


def _reaching(index: float, dimension: int) -> float:
    """The scale at which a typical draw is as far out as the prior is with probability pf."""
    if not dimension:
        return 1.0
    ratio = max(index, 1.0) / math.sqrt(dimension)
    return math.sqrt(1 + math.sqrt(2) * ratio + ratio**2 / 2)
