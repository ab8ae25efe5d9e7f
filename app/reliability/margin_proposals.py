"""Proposals for a union of half-spaces whose borders are only roughly known.

Half-space j has the density ``phi(x) * Phi((slopes[j] @ x - offsets[j]) / widths[j])``, up to a
factor: Au and Beck's (2001) draw given that it fails, with a smooth indicator as in iCE. The
defensive layers repeat each one further in, and stretched about its centre in the inputs that it
reads, since that is where a curved border leaves its tangent plane.
"""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp, softmax

from app.reliability.limit_state import Array

#: The variance that a stretch adds for each unit of a squared direction cosine. It keeps the
#: weights' variance finite up to a curvature of 0.8 over the index.
_STRETCH = 3.0
#: The steps of a Kronecker sequence. No simple fraction is near any of them, so that even a few
#: dozen of its points are even in each dimension; the golden ratio, which is best, picks the part.
_LATTICE = np.array([(np.sqrt(5) - 1) / 2, np.sqrt(2), np.sqrt(3), np.sqrt(13) / 2 + 0.5]) % 1


class Layer(NamedTuple):
    """One copy of all half-spaces in a mixture.

    Attributes:
        share: Of the draws.
        width: What it adds to the smooth indicator's width, in quadrature.
        inset: How much nearer to the median it lies.
        tempering: Its half-spaces weigh as if their indices were multiplied by this.
    """

    share: float
    width: float
    inset: float
    tempering: float


class Projections(NamedTuple):
    """What the densities need to know of n points, each of shape (n, r)."""

    depths: Array
    stretched_depths: Array
    squares: Array
    products: Array


@dataclass(frozen=True)
class Shapes:
    """The `slopes` (r, k) of the half-spaces, and by what `scales` (r, k) each is stretched."""

    slopes: Array
    scales: Array
    squared_lengths: Array
    log_volumes: Array
    pulls: Array
    pull_squares: Array
    pull_depths: Array

    @classmethod
    def of(cls, slopes: Array) -> "Shapes":
        """Every input gets a little more variance too, for a border that no slope shows."""
        scales = np.sqrt(1 + _STRETCH * slopes**2 + 1 / max(slopes.shape[1], 1))
        # Undoing a stretch about the centre c * slopes takes x to x / scales + c * pulls.
        pulls = slopes * (1 - 1 / scales)
        return cls(
            slopes=slopes,
            scales=scales,
            squared_lengths=np.sum(slopes**2, axis=1),
            log_volumes=np.log(scales).sum(axis=1),
            pulls=pulls,
            pull_squares=np.sum(pulls**2, axis=1),
            pull_depths=np.sum(pulls * slopes, axis=1),
        )

    def __getitem__(self, rows: Any) -> "Shapes":
        return Shapes(*(getattr(self, entry.name)[rows] for entry in fields(self)))

    def project(self, points: Array) -> Projections:
        """Points (n, k), for any `Proposal` on these shapes."""
        return Projections(
            points @ self.slopes.T,
            points @ (self.slopes / self.scales).T,
            points**2 @ (self.scales**-2 - 1).T,
            points @ (self.pulls / self.scales).T,
        )


@dataclass(frozen=True)
class Proposal:
    """A mixture of layers of half-spaces, of which all but the first are stretched.

    `offsets`, `widths` and `log_weights` have the shape (layers, r).
    """

    shapes: Shapes
    offsets: Array
    widths: Array
    log_weights: Array

    @classmethod
    def of(
        cls, shapes: Shapes, distances: Array, spreads: Array, counts: Array, layers: list[Layer]
    ) -> "Proposal":
        """For half-spaces that fail where ``slopes @ x + spreads * noise >= distances``.

        Each weighs as its probability over its multiplicity in `counts`. A layer's width leaves
        its centre in place.
        """
        share, width, inset, tempering = np.array(layers).T[:, :, None]
        squares = shapes.squared_lengths + spreads**2
        logs = log_ndtr(-tempering * distances / np.sqrt(squares)) - np.log(counts)
        logs += np.log(share) - log_row_sums(logs)[:, None]
        offsets = (distances - inset) * (1 + width**2 / squares)
        return cls(shapes, offsets, np.hypot(spreads, width), logs)

    @property
    def _lengths(self) -> Array:
        return np.sqrt(self.shapes.squared_lengths + self.widths**2)

    @property
    def _centres(self) -> Array:
        """As multiples of the slopes."""
        return np.maximum(self.offsets, 0) / self._lengths**2

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Shape (count, k). They are spread more evenly than independent draws, and so err less."""
        normal = rng.standard_normal((count, self.shapes.slopes.shape[1]))
        uniform = (rng.random(len(_LATTICE)) + np.outer(np.arange(count), _LATTICE)) % 1
        normal[:, :1] = ndtri(uniform[:, 3:])
        bounds = np.cumsum(softmax(self.log_weights.ravel()))[:-1]
        picks = np.searchsorted(bounds, uniform[:, 0])
        chosen = layer, space = np.divmod(picks, self.log_weights.shape[1])
        slopes, lengths = self.shapes.slopes[space], self._lengths[chosen]
        # The smooth indicator is a sharp one in x and one more normal coordinate, the noise.
        noise, log_tails = ndtri(uniform[:, 1]), log_ndtr(-self.offsets[chosen] / lengths)
        depths = -ndtri_exp(log_tails + np.log1p(-uniform[:, 2]))
        along = (np.einsum("nk,nk->n", slopes, normal) + self.widths[chosen] * noise) / lengths
        points = normal + slopes * ((depths - along) / lengths)[:, None]
        centres = slopes * self._centres[chosen][:, None]
        stretched = centres + self.shapes.scales[space] * (points - centres)
        return np.where(layer[:, None] > 0, stretched, points)

    def log_ratios(self, points: Projections) -> Array:
        """The log of the prior's density over this one's, shape (n,)."""
        shapes, sums = self.shapes, []
        log_weights = self.log_weights - log_ndtr(-self.offsets / self._lengths)
        for layer, centres in enumerate(self._centres):
            depths, logs = points.depths, log_weights[layer]
            if layer:
                depths = points.stretched_depths + centres * shapes.pull_depths
                logs = logs - shapes.log_volumes - centres**2 * shapes.pull_squares / 2
                logs = logs - points.squares / 2 - centres * points.products
            indicators = log_ndtr((depths - self.offsets[layer]) / self.widths[layer])
            sums.append(log_row_sums(logs + indicators))
        return -np.logaddexp.reduce(sums)


def log_row_sums(logs: Array) -> Array:
    """SciPy's logsumexp along the rows, without the overhead that outweighs a quick solve."""
    largest = logs.max(axis=1)
    return largest + np.log(np.exp(logs - largest[:, None]).sum(axis=1))
