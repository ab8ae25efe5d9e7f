"""A random field: a marginal distribution applied to an expanded Gaussian field."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.inputs.box_expansion import DEFAULT_POINTS, Box, expand_on_box
from app.inputs.kernels import Kernel
from app.inputs.kriging import Kriging, Measurements
from app.inputs.marginal import Marginal
from app.inputs.mesh_expansion import expand_on_mesh
from app.inputs.patches import Domain, Rule
from app.inputs.spectrum import Expansion, Truncation
from app.reliability.limit_state import Array
from app.support.cache import digest
from app.support.text import counted

# The variance that measurements leave is averaged over this many points.
_SURVEY_POINTS = 2000
# It lies at finer scales than the prior's. To hold its share, the terms may grow by this factor,
# or to this number.
_MORE_TERMS, _FEW_TERMS = 4, 256


@dataclass(frozen=True, kw_only=True)
class FieldSpec:
    """A ``[fields.NAME]`` table. `length` and `points` have one entry, or one an axis.

    Attributes:
        angle: In degrees about z, from x to the axis of the first `length`.
    """

    marginal: Marginal
    kernel: Kernel
    length: tuple[float, ...]
    truncation: Truncation
    domain: str = "mesh"
    points: tuple[int, ...] | None = None
    angle: float = 0.0
    measurements: Measurements | None = None

    def turned(self, coordinates: Array) -> Array:
        """Points (p, gdim) along the axes of `length`."""
        if not self.angle:
            return coordinates
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        return np.hstack([coordinates[:, :2] @ [[cos, -sin], [sin, cos]], coordinates[:, 2:]])


@dataclass(frozen=True, eq=False)
class Region:
    """Where a field lives, in the user's units, along the axes of its `length`.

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
    """A field anywhere in space. Its Gaussian field is `mean` plus `modes` times coefficients.

    Each field has `terms` standard normal coefficients of its own. Fields that are correlated
    form a group, which shares one expansion and all measurements.

    Attributes:
        group: The names of those fields, this one among them.
        index: Its place in the group.
        factor: The Cholesky factor of the group's Gaussian correlations at a point; (q, q).
        variance_share: The share of its Gaussian field's variance that the terms hold: of what
            is left, if there are measurements.
    """

    spec: FieldSpec
    expansion: Expansion
    centre: Array
    group: tuple[str, ...]
    index: int
    factor: Array
    variance_share: float
    kriging: Kriging | None = None

    @property
    def marginal(self) -> Marginal:
        """Its distribution at a point, were no term left out and nothing measured."""
        return self.spec.marginal

    @property
    def eigenvalues(self) -> Array:
        """Each term's share of the Gaussian field's variance before measurements; (terms,)."""
        return self.expansion.eigenvalues

    @property
    def terms(self) -> int:
        """The number of its own coefficients."""
        return len(self.eigenvalues)

    @property
    def most_terms(self) -> int:
        """How many terms could be asked for."""
        return self.expansion.most_terms

    @property
    def sources(self) -> tuple[str, ...]:
        """The fields on whose coefficients it depends."""
        return self.group if self.kriging else self.group[: self.index + 1]

    @cached_property
    def digest(self) -> str:
        """Of all that decides `mean` and `modes` at given `scaled` points."""
        data = self.kriging
        measured = (data.points, data.owners, data.values, data.noise) if data else ()
        return digest(self.expansion.name, self.index, self.factor, *measured)

    def scaled(self, coordinates: Array) -> Array:
        """Points (p, gdim) in the expansion's own coordinates."""
        return (self.spec.turned(coordinates) - self.centre) / self.spec.length

    def mean(self, coordinates: Array) -> Array:
        """Of the Gaussian field at points (p, gdim); shape (p,)."""
        if self.kriging is None:
            return np.zeros(len(coordinates))
        return self.kriging.weights(self.index, self.scaled(coordinates)) @ self.kriging.innovations

    def modes(self, coordinates: Array) -> Array:
        """The Gaussian field of each coefficient of its `sources` at points (p, gdim); (p, k)."""
        return self._modes(self.scaled(coordinates))

    def _modes(self, scaled: Array) -> Array:
        modes = self.expansion.modes(scaled)
        if len(self.group) > 1:
            modes = np.hstack([a * modes for a in self.factor[self.index, : len(self.sources)]])
        if self.kriging:
            modes -= self.kriging.weights(self.index, scaled) @ self.kriging.update
        return modes

    def describe(self) -> str:
        """One line for the user."""
        spec, kernel = self.spec, self.spec.kernel
        smoothness = f" of smoothness {kernel.smoothness:g}" if kernel.smoothness else ""
        length = " x ".join(f"{along:g}" for along in spec.length)
        angle = f" at {spec.angle:g} degrees" if spec.angle else ""
        count = len(spec.measurements.values) if spec.measurements else 0
        others = ", ".join(self.group[: self.index] + self.group[self.index + 1 :])
        parts = (
            self.marginal.describe(),
            f"{kernel.name} kernel{smoothness}, length {length}{angle}",
            others and f"correlated with {others}",
            count and counted(count, "measurement"),
            f"{self.terms:,} terms on the {spec.domain} hold {self.variance_share:.2%} of the "
            f"variance{' that is left' if self.kriging else ''}",
        )
        return "; ".join(part for part in parts if part)


def expand_fields(
    specs: Mapping[str, FieldSpec], factor: Array, region: Region
) -> dict[str, RandomField]:
    """Expand one field, or a group with one kernel; the cache keeps what is costly.

    Args:
        factor: The Cholesky factor of their Gaussian correlations at a point; (q, q).
        region: Where any of them lives. All take the most terms that one of them asks for.
    """
    group, first = tuple(specs), next(iter(specs.values()))
    centre = (region.lower + region.upper) / 2
    length = np.broadcast_to(first.length, len(centre))

    def rule(count: int) -> Rule:
        points, weights = region.rule(count, length)
        return (points - centre) / length, weights

    # Rounded, so that a square stays a square and meshes of one part share a box.
    sides = [float(f"{side:.11e}") for side in (region.upper - region.lower) / length]
    domain = Domain(digest(region.name, length), np.array(sides), rule)

    def fields_with(*truncations: Truncation) -> list[RandomField]:
        expansions = [_expand(first, domain, each) for each in dict.fromkeys(truncations)]
        expansion = max(expansions, key=lambda each: len(each.eigenvalues))
        share = min(1.0, float(expansion.eigenvalues.sum()))
        return [
            RandomField(spec, expansion, centre, group, index, factor, share)
            for index, spec in enumerate(specs.values())
        ]

    fields = fields_with(*(spec.truncation for spec in specs.values()))
    if any(spec.measurements for spec in specs.values()):
        fields = _conditioned(fields, fields_with, rule(_SURVEY_POINTS))
    return dict(zip(group, fields, strict=True))


def _expand(spec: FieldSpec, domain: Domain, truncation: Truncation) -> Expansion:
    if spec.domain == "mesh":
        return expand_on_mesh(spec.kernel, domain, truncation)
    gdim = len(domain.sides)
    points = np.broadcast_to(spec.points or DEFAULT_POINTS[gdim], gdim)
    box = Box(spec.kernel, tuple(domain.sides.tolist()), tuple(points.tolist()))
    return expand_on_box(box, truncation)


def _conditioned(
    prior: list[RandomField], fields_with: Callable[[Truncation], list[RandomField]], rule: Rule
) -> list[RandomField]:
    """The group given its measurements, with terms for its share of the variance that is left."""
    chosen = np.random.default_rng(0).choice(len(rule[1]), _SURVEY_POINTS, p=rule[1] / sum(rule[1]))
    most = min(max(_MORE_TERMS * prior[0].terms, _FEW_TERMS), prior[0].most_terms)
    fields = prior
    while True:
        fields = _measured(fields)
        shares = [_term_shares(field, rule[0][chosen]) for field in fields]
        counts = [
            field.spec.truncation.count(share) for field, share in zip(fields, shares, strict=True)
        ]
        if None not in counts or fields[0].terms >= min(most, fields[0].most_terms):
            break
        longer = fields_with(Truncation(min(2 * fields[0].terms, most)))
        if longer[0].terms == fields[0].terms:
            break
        fields = longer
    terms = max(count or fields[0].terms for count in counts)
    if terms < fields[0].terms:
        fields = _measured(fields_with(Truncation(terms)))
    return [
        replace(field, variance_share=min(1.0, float(share[:terms].sum())))
        for field, share in zip(fields, shares, strict=True)
    ]


def _measured(fields: list[RandomField]) -> list[RandomField]:
    parts = [
        (
            field.scaled(data.points),
            [field.index] * len(data.values),
            *data.of_gaussian(field.marginal),
        )
        for field in fields
        if (data := field.spec.measurements)
    ]
    points, owners, values, noise = (np.concatenate(part) for part in zip(*parts, strict=True))
    first = fields[0]
    modes = first.expansion.modes(points)
    kriging = Kriging(first.spec.kernel, first.factor, points, owners, values, noise, modes)
    return [replace(field, kriging=kriging) for field in fields]


def _term_shares(field: RandomField, scaled: Array) -> Array:
    """Each term's share of the variance that the measurements leave at these points; (terms,)."""
    assert field.kriging
    left = 1 - np.sum(field.kriging.weights(field.index, scaled) ** 2, axis=1).mean()
    held = np.mean(field._modes(scaled) ** 2, axis=0).reshape(-1, field.terms).sum(axis=0)
    return held / left
