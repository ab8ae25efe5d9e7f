"""The numbers that a form takes at its quadrature points, and which material gives them."""

from collections.abc import Sequence

import numpy as np

from app.fem.bindings import Binding
from app.fem.physics.law import Physics
from app.fem.points import Coefficient
from app.fem.spec import Material
from app.mesh import MeshData, select_cells
from app.mesh.data import Indices, format_point
from app.mesh.spec import Array
from app.support.errors import InputError, suggest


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

    def bind(
        self, properties: Sequence[Coefficient], cells: Indices, points: Array
    ) -> list[Binding]:
        """For a coefficient of each property, whose rows lie in `cells` and at `points`."""
        bindings = []
        for index, material in enumerate(self._materials):
            rows = np.flatnonzero(self._of_cells[cells] == index)
            bindings += [
                Binding(
                    key=f"{material.key}.{name}",
                    expression=material.properties[name],
                    coefficient=each,
                    rows=rows,
                    points=points[rows],
                    limits=limits,
                )
                for each, (name, limits) in zip(properties, self._limits.items(), strict=True)
            ]
        return bindings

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
