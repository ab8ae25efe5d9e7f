"""All the random inputs of a problem, as functions of independent standard normal coordinates."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from app.inputs.field import RandomField
from app.inputs.input_map import InputMap
from app.inputs.marginal import Marginal
from app.inputs.mode_table import tabulate
from app.inputs.nataf import Copula, Correlation, fit_copula
from app.reliability.limit_state import Array
from app.support.errors import blame


@dataclass(frozen=True, eq=False)
class RandomInputs:
    """The variables take the first coordinates, in their order, and then each field its terms.

    Attributes:
        sizes: Of the variables that are vectors of independent copies.
    """

    variables: Mapping[str, Marginal]
    sizes: Mapping[str, int] = field(default_factory=dict)
    correlations: tuple[Correlation, ...] = ()
    fields: Mapping[str, RandomField] = field(default_factory=dict)

    @cached_property
    def slices(self) -> dict[str, slice]:
        """The coordinates of each variable and each field."""
        widths = {name: self.sizes.get(name, 1) for name in self.variables}
        widths |= {name: random_field.terms for name, random_field in self.fields.items()}
        ends = zip(widths, accumulate(widths.values()), strict=True)
        return {name: slice(end - widths[name], end) for name, end in ends}

    @cached_property
    def dimension(self) -> int:
        """The number of coordinates."""
        return max((part.stop for part in self.slices.values()), default=0)

    @cached_property
    def copula(self) -> Copula:
        """The correlated variables' names, and their correlation's factor in normal space."""
        return fit_copula(self.variables, self.correlations)

    @cached_property
    def correlated(self) -> list[int]:
        """The coordinates of the correlated variables."""
        return [self.slices[name].start for name in self.copula.names]

    @cached_property
    def marginals(self) -> dict[str, Marginal]:
        """The distribution of each variable and each field."""
        return {**self.variables, **{name: each.marginal for name, each in self.fields.items()}}

    def coordinates(self, name: str) -> NDArray[np.int64]:
        """Those on which an input depends: more than its own, if it is correlated."""
        if name in self.copula.names:
            row = self.copula.factor[self.copula.names.index(name)]
            return np.array(self.correlated)[row != 0]
        return np.arange(self.dimension)[self.slices[name]]

    def at(self, points: Mapping[str, Array]) -> InputMap:
        """The map to all variables, and to the fields named here at their points (p, gdim)."""
        tables = {}
        for name, coordinates in points.items():
            with blame(key=f"fields.{name}"):
                tables[name] = tabulate(self.fields[name], coordinates)
        return InputMap(self, tables)

    def with_marginal(self, name: str, marginal: Marginal) -> "RandomInputs":
        """With another distribution for one variable or field, and the same correlations."""
        if name in self.variables:
            return replace(self, variables={**self.variables, name: marginal})
        old = self.fields[name]
        changed = replace(old, spec=replace(old.spec, marginal=marginal))
        return replace(self, fields={**self.fields, name: changed})

    def normal_images(self, points: Array) -> dict[str, Array]:
        """Each variable's own, correlated, standard normal value; (n,) or (n, size)."""
        images = {
            name: points[:, part if name in self.sizes else part.start]
            for name, part in self.slices.items()
            if name in self.variables
        }
        mixed = self.copula.factor @ points[:, self.correlated].T
        return images | dict(zip(self.copula.names, mixed, strict=True))

    def variable_values(self, points: Array) -> dict[str, Array]:
        """From points (n, d) to each variable in the user's units; (n,) or (n, size)."""
        images = self.normal_images(points)
        return {name: self.variables[name].from_normal(z) for name, z in images.items()}

    def to_standard(self, values: Mapping[str, Array]) -> Array:
        """The inverse of `variable_values`; shape (n, the number of the variables' coordinates)."""
        points = np.column_stack(
            [marginal.to_normal(values[name]) for name, marginal in self.variables.items()]
        )
        if self.correlated:
            from scipy.linalg import solve_triangular

            mixed = points[:, self.correlated].T
            independent = solve_triangular(
                self.copula.factor, mixed, lower=True, check_finite=False
            )
            points[:, self.correlated] = independent.T
        return points

    def pull_back(self, points: Array, derivatives: Mapping[str, Array]) -> Array:
        """From derivatives by some variables' values to a gradient (n, d), 0 for the fields."""
        gradient = np.zeros((len(points), self.dimension))
        for name, z in self.normal_images(points).items():
            if name in derivatives:
                by_image = derivatives[name] * self.variables[name].derivative(z)
                gradient[:, self.slices[name]] = by_image.reshape(len(points), -1)
        gradient[:, self.correlated] = gradient[:, self.correlated] @ self.copula.factor
        return gradient
