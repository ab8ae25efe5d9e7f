"""The numbers that a form takes at its quadrature points, and which material gives them."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from app.fem.bindings import Binding, Limits
from app.fem.physics.law import Physics
from app.fem.spec import Material
from app.mesh import MeshData, select_cells
from app.mesh.data import Indices, format_point
from app.mesh.spec import Array, Expression
from app.support.errors import InputError, suggest


class Parameters:
    """Some numbers at each quadrature point of a mesh, as one coefficient of a form.

    Formulas are evaluated outside the form, so that problems with the same physics and element
    share their compiled forms.

    Args:
        mesh: A DOLFINx mesh.
        count: How many numbers a point has.
        degree: The quadrature's; None gives each cell one set of numbers.

    Attributes:
        values: A view of the `function`'s array, shape (points, count).
        sensitivities: The response's derivatives by `values`.
    """

    def __init__(self, mesh: Any, count: int, degree: int | None):
        cell = mesh.basix_cell()
        if degree is None or mesh.topology.dim == 0:
            element = basix.ufl.element("DG", cell, 0, shape=(count,))
        else:
            element = basix.ufl.quadrature_element(cell, (count,), degree=degree)
        self.space = fem.functionspace(mesh, element)
        self.function = fem.Function(self.space)
        self.values = self.function.x.array.reshape(-1, count)
        self.sensitivities = np.zeros_like(self.values)
        self.bindings: list[Binding] = []

    def bind(
        self,
        column: int,
        rows: Indices,
        points: Array,
        expression: Expression,
        key: str,
        limits: Limits,
    ) -> None:
        """Let a formula give ``values[rows, column]``; `points` has one for each of all rows."""
        self.bindings.append(
            Binding(
                key=key,
                expression=expression,
                points=points[rows],
                values=self.values[:, column],
                sensitivities=self.sensitivities[:, column],
                rows=rows,
                limits=limits,
            )
        )


class Materials:
    """Which material each cell is made of.

    One material may have no place: it fills the cells that no other one takes.

    Raises:
        InputError: If a cell has no material or two, or a material has the wrong properties.
    """

    def __init__(self, mesh: MeshData, materials: Sequence[Material], physics: Physics):
        self._mesh = mesh
        self._materials = materials
        self._limits = physics.properties
        self._of_cells = np.full(len(mesh.cells), -1)
        for material in materials:
            self._check_properties(material)
        filling = [i for i, m in enumerate(materials) if not m.place.on and m.place.where is None]
        for index, material in enumerate(materials):
            if index not in filling[:1]:
                self._place(index, select_cells(mesh, material.place))
            if index in filling[1:]:
                raise InputError(
                    f"has no place, and nor has {materials[filling[0]].key}. Give one of them "
                    "`on` or `where`.",
                    material.key,
                )
        bare = np.flatnonzero(self._of_cells < 0)
        if len(bare) and not filling:
            raise InputError(
                f"{self._describe(bare)} have no material. Add [[materials]] with "
                f"{' and '.join(self._limits)}: one with no place fills all such cells. (`where` "
                "takes only cells whose vertices all meet it.)",
                "materials",
            )
        self._of_cells[bare] = filling[0] if filling else -1

    def bind(self, parameters: Parameters, cells: Indices, points: Array) -> None:
        """Fill the first columns of `parameters`, whose rows lie in `cells` and at `points`."""
        for index, material in enumerate(self._materials):
            rows = np.flatnonzero(self._of_cells[cells] == index)
            for column, (name, limits) in enumerate(self._limits.items()):
                key = f"{material.key}.{name}"
                parameters.bind(column, rows, points, material.properties[name], key, limits)

    def _check_properties(self, material: Material) -> None:
        for name in material.properties.keys() - self._limits.keys():
            raise InputError(
                f"this physics has no use for it. {suggest(name, self._limits)}",
                f"{material.key}.{name}",
            )
        for name in self._limits.keys() - material.properties.keys():
            raise InputError(f"needs `{name}`.", material.key)

    def _place(self, index: int, cells: Indices) -> None:
        material = self._materials[index]
        taken = cells[self._of_cells[cells] >= 0]
        if len(taken) and (material.place.on or material.place.where):
            raise InputError(
                f"{self._describe(taken)} already have the material "
                f"{self._materials[self._of_cells[taken[0]]].key}. Make the places disjoint, or "
                "give the surrounding material no place: it then fills the remaining cells.",
                material.key,
            )
        self._of_cells[cells] = index

    def _describe(self, cells: Indices) -> str:
        centre = self._mesh.points[self._mesh.cells[cells[0]]].mean(axis=0)
        return f"{len(cells)} cell(s), one of them at {format_point(centre)},"
