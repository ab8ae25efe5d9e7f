"""A random field: a marginal distribution applied to an expanded Gaussian field."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.inputs.expansion.box import DEFAULT_POINTS, Box, expand_on_box
from app.inputs.expansion.mesh import expand_on_mesh
from app.inputs.expansion.spectrum import Expansion, Truncation
from app.inputs.expansion.voxels import Domain, Rule
from app.inputs.kernels import Kernel
from app.inputs.marginal import Marginal
from app.reliability.limit_state import Array
from app.support.cache import digest

MAX_TERMS = 10_000


@dataclass(frozen=True, kw_only=True)
class FieldSpec:
    """A ``[fields.NAME]`` table. `length` and `points` have one entry, or one an axis."""

    marginal: Marginal
    kernel: Kernel
    length: tuple[float, ...]
    truncation: Truncation
    domain: str = "mesh"
    points: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False)
class Region:
    """Where a field lives, in the user's units.

    Attributes:
        name: A digest of it.
        lower: With `upper`, the corners of its bounding box; (gdim,).
        rule: From a count and the correlation lengths to points and weights; see `Domain`.
    """

    name: str
    lower: Array
    upper: Array
    rule: Callable[[int, Array], Rule]


@dataclass(frozen=True, eq=False)
class RandomField:
    """A field as a function of `terms` standard normal coefficients, anywhere in space."""

    spec: FieldSpec
    expansion: Expansion
    centre: Array

    @property
    def marginal(self) -> Marginal:
        """Its distribution at a point, were no term left out."""
        return self.spec.marginal

    @property
    def eigenvalues(self) -> Array:
        """Each term's share of the Gaussian field's variance; shape (terms,)."""
        return self.expansion.eigenvalues

    @property
    def terms(self) -> int:
        """The number of its coefficients."""
        return len(self.eigenvalues)

    @property
    def variance_share(self) -> float:
        """The share of the Gaussian field's variance that the terms hold."""
        return min(1.0, float(self.eigenvalues.sum()))

    @property
    def constant_shift(self) -> tuple[Array, float]:
        """The coefficients that best give the constant 1, and the share of it that they miss."""
        return self.expansion.shift, self.expansion.missed

    def scaled(self, coordinates: Array) -> Array:
        """Points (p, gdim) in the expansion's own coordinates."""
        return (coordinates - self.centre) / self.spec.length

    def modes(self, coordinates: Array) -> Array:
        """The Gaussian field of each coefficient at points (p, gdim); shape (p, terms)."""
        return self.expansion.modes(self.scaled(coordinates))

    def describe(self) -> str:
        """One line for the user."""
        kernel = self.spec.kernel
        smoothness = f" of smoothness {kernel.smoothness:g}" if kernel.smoothness else ""
        length = " x ".join(f"{along:g}" for along in self.spec.length)
        return (
            f"{self.marginal.describe()}; {kernel.name} kernel{smoothness}, length {length}; "
            f"{self.terms:,} terms on the {self.spec.domain} hold {self.variance_share:.2%} of "
            "the variance"
        )


def expand_field(spec: FieldSpec, region: Region) -> RandomField:
    """Compute the field's expansion, or take it from the cache."""
    gdim = len(region.lower)
    length = np.broadcast_to(spec.length, gdim)
    centre = (region.lower + region.upper) / 2
    # Rounded, so that a square stays a square and meshes of one part share a box.
    sides = tuple(float(f"{side:.11e}") for side in (region.upper - region.lower) / length)
    if spec.domain == "box":
        points = np.broadcast_to(spec.points or DEFAULT_POINTS[gdim], gdim)
        box = Box(spec.kernel, sides, tuple(points.tolist()))
        return RandomField(spec, expand_on_box(box, spec.truncation), centre)

    def rule(count: int) -> Rule:
        points, weights = region.rule(count, length)
        return (points - centre) / length, weights

    domain = Domain(digest(region.name, length), np.array(sides), rule)
    return RandomField(spec, expand_on_mesh(spec.kernel, domain, spec.truncation), centre)
