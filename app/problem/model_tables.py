"""From the tables of the mesh, the model and its parts to a `ModelSpec`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from app.fem.spec import Load, Material, ModelSpec, SolverSpec, Support
from app.mesh.spec import Place
from app.problem.formula import Formula, parse_formula
from app.problem.mesh_table import read_mesh
from app.problem.model_schema import PHYSICS, read_place
from app.problem.names import Document, value_scope, variable_sizes
from app.problem.paths import find_file
from app.problem.random_tables import Table
from app.problem.responses import read_responses
from app.support.errors import InputError, blame, suggest

_PARTS = ("materials", "supports", "loads", "responses")
_HEAT = {
    "materials": ("conductivity",),
    "supports": ("temperature",),
    "loads": ("flux", "source", "convection"),
}
_ELASTIC = {
    "materials": ("young", "poisson"),
    "supports": ("displacement",),
    "loads": ("traction", "pressure", "body_force"),
}


def read_model(
    document: Document, folder: Path, medians: Mapping[str, float]
) -> tuple[ModelSpec | None, dict[str, Formula]]:
    """The model, if there is a mesh, and each of its formulas by key."""
    if "mesh" not in document:
        for name in ("fields", "model", *_PARTS, "solver"):
            if document.get(name):
                raise InputError("needs a mesh. Add a [mesh] table, or remove this one.", name)
        return None, {}
    model = document.get("model", {})
    if ("physics" in model) == ("python" in model):
        raise InputError(f"needs either python or physics: {', '.join(PHYSICS)}.", "model")
    reader = _Reader(document)
    spec = ModelSpec(
        **({"python": _python(document, folder)} if "python" in model else reader.built_in()),
        mesh=read_mesh(document["mesh"], folder),
        constants=document.get("constants", {}),
        variables=variable_sizes(document),
        fields=tuple(document.get("fields", ())),
        medians=medians,
        solver=SolverSpec(**document.get("solver", {})),
    )
    return spec, reader.formulas


def _python(document: Document, folder: Path) -> tuple[Path, str]:
    unused = [name for name in _PARTS if document.get(name)]
    if unused or "thickness" in document["model"]:
        raise InputError(
            "has no effect on a Python model, which defines its own. Remove it.",
            unused[0] if unused else "model.thickness",
        )
    file, _, function = document["model"]["python"].rpartition(":")
    if not file or not function.strip().isidentifier():
        raise InputError('must name a file and a function, as in "model.py:build".', "model.python")
    return find_file(file, folder, "model.python"), function.strip()


@dataclass
class _Reader:
    """Reads the parts of a built-in model, and keeps the `formulas` that it meets."""

    document: Document
    formulas: dict[str, Formula] = field(default_factory=dict)

    def built_in(self) -> dict[str, Any]:
        model = self.document["model"]
        for part in ("materials", "responses"):
            if not self.document.get(part):
                raise InputError("is missing. The model needs at least one.", part)
        parts: dict[str, Any] = {"physics": model["physics"]}
        if "thickness" in model:
            if model["physics"] in ("solid", "axisymmetric"):
                raise InputError("applies only to plane models. Remove it.", "model.thickness")
            parts["thickness"] = self._value(model["thickness"], "model.thickness")
        readers = {"materials": self._material, "supports": self._support, "loads": self._load}
        for part, read in readers.items():
            tables = enumerate(self.document.get(part, ()))
            parts[part] = tuple(read(table, f"{part}[{index}]") for index, table in tables)
        return parts | {"responses": read_responses(self.document, self.formulas)}

    def _valid(self, part: str) -> tuple[str, ...]:
        return (_HEAT if self.document["model"]["physics"] == "heat" else _ELASTIC)[part]

    def _require_valid(self, name: str, part: str, key: str) -> None:
        if name not in self._valid(part):
            raise InputError(
                f"'{name}' does not belong to the physics {self.document['model']['physics']}. "
                f"{suggest(name, self._valid(part))}",
                key,
            )

    def _given(self, table: Table, part: str, key: str) -> list[str]:
        """The table's keys other than its place, of which there is at least one."""
        given = [name for name in table if name not in ("on", "where")]
        for name in given:
            self._require_valid(name, part, f"{key}.{name}")
        if not given:
            raise InputError(f"has no value. Give {' or '.join(self._valid(part))}.", key)
        return given

    def _value(self, source: str | float, key: str) -> Formula:
        with blame(key=key):
            formula = parse_formula(source, value_scope(self.document))
            if any(step.operation in ("floordiv", "mod") for step in formula.program):
                raise InputError("can apply // and % to constants only. Use where(...).")
        self.formulas[key] = formula
        return formula

    def _values(self, table: Table, names: Iterable[str], key: str) -> dict[str, Formula]:
        return {name: self._value(table[name], f"{key}.{name}") for name in names}

    def _place(self, table: Table, key: str, *, required: bool = False) -> Place:
        return read_place(table, key, self.document, self.formulas, required=required)

    def _material(self, table: Table, key: str) -> Material:
        given = self._given(table, "materials", key)
        for name in self._valid("materials"):
            if name not in given:
                raise InputError("is missing. Give a number or a formula.", f"{key}.{name}")
        properties = self._values(table, self._valid("materials"), key)
        return Material(key=key, place=self._place(table, key), properties=properties)

    def _support(self, table: Table, key: str) -> Support:
        if self._given(table, "supports", key) == ["temperature"]:
            values = self._values(table, ["temperature"], key)
        else:
            components = table["displacement"]
            values = self._values(components, components, f"{key}.displacement")
        if not values:
            raise InputError("fixes nothing. Give x, y or z.", f"{key}.displacement")
        return Support(key=key, place=self._place(table, key, required=True), values=values)

    def _load(self, table: Table, key: str) -> Load:
        kind: Any
        kind, *others = self._given(table, "loads", key)
        if others:
            raise InputError(f"has both {kind} and {others[0]}. Give each its own [[loads]].", key)
        given, inner = table[kind], f"{key}.{kind}"
        if kind == "convection":
            values = [*self._values(given, ("coefficient", "ambient"), inner).values()]
        elif isinstance(given, list):
            values = [self._value(part, f"{inner}[{axis}]") for axis, part in enumerate(given)]
        else:
            values = [self._value(given, inner)]
        place = self._place(table, key, required=kind not in ("body_force", "source"))
        return Load(key=key, place=place, kind=kind, values=tuple(values))
