"""All the random inputs of a problem, as functions of independent standard normal coordinates."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from app.inputs.field import RandomField
from app.inputs.marginal import Marginal
from app.inputs.mode_table import ModeTable, tabulate
from app.inputs.nataf import Copula, Correlation, fit_copula
from app.inputs.spectrum import Indices
from app.reliability.limit_state import Array
from app.support.errors import blame

type Names = Collection[str] | None


@dataclass(frozen=True, eq=False)
class RandomInputs:
    """The variables take the first coordinates, in their order, and then each field its terms.

    Attributes:
        sizes: Of the variables that are vectors of independent copies.
        correlations: Between two variables, or between two fields.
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
    def marginals(self) -> dict[str, Marginal]:
        """The distribution of each variable and each field."""
        return {**self.variables, **{name: each.marginal for name, each in self.fields.items()}}

    @cached_property
    def copula(self) -> Copula:
        """The correlated variables' names, and their correlation's factor in normal space."""
        return fit_copula(self.variables, self.correlations)

    @cached_property
    def correlated(self) -> Indices:
        """The coordinates of the correlated variables."""
        return np.array([self.slices[name].start for name in self.copula.names], dtype=np.int64)

    def coordinates(self, name: str) -> Indices:
        """Those on which an input depends: more than its own, if it is correlated."""
        if name in self.copula.names:
            return self.correlated[self.copula.factor[self.copula.names.index(name)] != 0]
        sources = self.fields[name].sources if name in self.fields else (name,)
        return np.r_[*(self.slices[source] for source in sources)]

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
        return self.at({}).values(points)

    def at(self, points: Mapping[str, Array]) -> "InputMap":
        """The map to all variables, and to the fields named here at their points (p, gdim)."""
        tables = {}
        for name, coordinates in points.items():
            with blame(key=f"fields.{name}"):
                tables[name] = tabulate(self.fields[name], coordinates)
        return InputMap(self, tables)


@dataclass(frozen=True, eq=False)
class InputMap:
    """All variables, and some fields at given points. `RandomInputs.at` makes one.

    For n points, a variable has the shape (n,) or (n, size), and a field (n, p). Each method
    takes `names`, to leave the other inputs out.
    """

    inputs: RandomInputs
    tables: Mapping[str, ModeTable]

    @property
    def width(self) -> int:
        """How many values one sample has, by which a caller can bound its batches."""
        return self.inputs.dimension + sum(table.points for table in self.tables.values())

    def values(self, points: Array, names: Names = None) -> dict[str, Array]:
        """From points (n, d) to each input in the user's units."""
        marginals = self.inputs.marginals
        return {
            name: marginals[name].interpolated(z)
            if name in self.tables
            else marginals[name].from_normal(z)
            for name, z in self._images(points, names)
        }

    def pull_back(self, point: Array, gradients: Mapping[str, Any], names: Names = None) -> Array:
        """From r gradients by the inputs' values to those by the coordinates, (r, d).

        Args:
            point: Where they are taken, (d,); or a point for each gradient, (r, d).
            gradients: Shaped as `values` gives them; a field's may be a SciPy sparse array.
                An input that is missing has the gradient 0, and other names are ignored.
        """
        inputs, wanted = self.inputs, gradients if names is None else {*gradients} & {*names}
        points = np.atleast_2d(point)
        count = next((gradient.shape[0] for gradient in gradients.values()), len(points))
        total = np.zeros((count, inputs.dimension))
        for name, z in self._images(points, wanted):
            gradient, slope = gradients[name], inputs.marginals[name].derivative(z)
            by_image = gradient.multiply(slope) if hasattr(gradient, "nnz") else gradient * slope
            if name in self.tables:
                total[:, self._columns[name]] += self.tables[name].pull_back(by_image)
            else:
                total[:, inputs.slices[name]] = by_image.reshape(count, -1)
        total[:, inputs.correlated] = total[:, inputs.correlated] @ inputs.copula.factor
        return total

    def push_forward(
        self, point: Array, directions: Array, names: Names = None
    ) -> dict[str, Array]:
        """Each input's derivatives at a point (d,) along k directions (k, d)."""
        marginals, changes = self.inputs.marginals, self.changes(directions, names)
        return {
            name: changes[name] * marginals[name].derivative(z)
            for name, z in self._images(point[None], names)
        }

    def changes(self, directions: Array, names: Names = None) -> dict[str, Array]:
        """What k directions (k, d) add to each input's standard normal value, or Gaussian field."""
        variables = self.inputs.normal_images(directions).items()
        return {name: z for name, z in variables if names is None or name in names} | {
            name: table.product(directions[:, self._columns[name]])
            for name, table in self.tables.items()
            if names is None or name in names
        }

    def _images(self, points: Array, names: Names) -> Iterator[tuple[str, Array]]:
        """The standard normal values that the inputs' distributions are applied to."""
        for name, z in self.changes(points, names).items():
            if name in self.tables and self.inputs.fields[name].kriging:
                z += self.tables[name].mean
            yield name, z

    @cached_property
    def _columns(self) -> dict[str, Indices | slice]:
        """Each field's coordinates: a slice, which copies nothing, unless there is a gap."""
        found = {name: self.inputs.coordinates(name) for name in self.tables}
        return {
            name: slice(each[0], each[-1] + 1) if np.all(np.diff(each) == 1) else each
            for name, each in found.items()
        }
