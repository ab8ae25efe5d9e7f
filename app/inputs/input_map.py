"""From standard normal points to the inputs' values at fixed places, and its derivatives."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from app.inputs.mode_table import ModeTable
from app.reliability.limit_state import Array

if TYPE_CHECKING:
    from app.inputs.random_inputs import RandomInputs

type Names = Collection[str] | None


@dataclass(frozen=True, eq=False)
class InputMap:
    """All variables, and some fields at given points. `RandomInputs.at` makes one.

    For n points, a variable has the shape (n,) or (n, size), and a field (n, p). Each method
    takes `names`, to leave the other inputs out.
    """

    inputs: "RandomInputs"
    tables: Mapping[str, ModeTable]

    @property
    def width(self) -> int:
        """How many values one sample has, by which a caller can bound its batches."""
        return self.inputs.dimension + sum(table.points for table in self.tables.values())

    def values(self, points: Array, names: Names = None) -> dict[str, Array]:
        """From points (n, d) to each input in the user's units."""
        marginals = self.inputs.marginals
        return {name: marginals[name].from_normal(z) for name, z in self._images(points, names)}

    def pull_back(self, point: Array, gradients: Mapping[str, Any], names: Names = None) -> Array:
        """From r gradients by the inputs' values to those by the coordinates, (r, d).

        Args:
            point: Where they are taken, (d,); or a point for each gradient, (r, d).
            gradients: Shaped as `values` gives them; a field's may be a SciPy sparse array.
                An input that is missing has the gradient 0, and other names are ignored.
        """
        inputs, wanted = self.inputs, gradients if names is None else {*gradients} & {*names}
        count = next(iter(gradients.values())).shape[0]
        total = np.zeros((count, inputs.dimension))
        for name, z in self._images(np.atleast_2d(point), wanted):
            gradient, slope = gradients[name], inputs.marginals[name].derivative(z)
            by_image = gradient.multiply(slope) if hasattr(gradient, "nnz") else gradient * slope
            total[:, inputs.slices[name]] += (
                self.tables[name].pull_back(by_image)
                if name in self.tables
                else by_image.reshape(count, -1)
            )
        total[:, inputs.correlated] = total[:, inputs.correlated] @ inputs.copula.factor
        return total

    def push_forward(
        self, point: Array, directions: Array, names: Names = None
    ) -> dict[str, Array]:
        """Each input's derivatives at a point (d,) along k directions (k, d)."""
        marginals, moved = self.inputs.marginals, dict(self._images(directions, names))
        return {
            name: moved[name] * marginals[name].derivative(z)
            for name, z in self._images(point[None], names)
        }

    def _images(self, points: Array, names: Names) -> list[tuple[str, Array]]:
        """The standard normal values that the inputs' distributions are applied to."""
        images = self.inputs.normal_images(points)
        for name, table in self.tables.items():
            if names is None or name in names:
                images[name] = table.gaussian(points[:, self.inputs.slices[name]])
        return [(name, z) for name, z in images.items() if names is None or name in names]
