"""From the tables of the mesh, the model and its parts to a `ModelSpec`."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from app.fem.physics import PHYSICS
from app.fem.spec import Load, Material, ModelSpec, SolverSpec, Support
from app.inputs.marginal import Marginal
from app.mesh.spec import Place
from app.problem.formula import Formula, parse_formula
from app.problem.mesh_table import read_mesh
from app.problem.model_schema import keys_of, physics_of, read_place
from app.problem.names import Document, value_scope, variable_sizes
from app.problem.reading import find_file
from app.problem.responses import read_responses
from app.problem.value_types import Table, as_tuple
from app.support.errors import InputError, blame, suggest

_PARTS = ("materials", "supports", "loads", "responses")
#: An input's range reaches so many standard deviations from its median.
_REACH = 4.0


def read_model(
    document: Document, folder: Path, marginals: Mapping[str, Marginal]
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
        medians={name: marginal.median for name, marginal in marginals.items()},
        spreads={name: (high - low) / 2 for name, (low, high) in _ranges(marginals, 1).items()},
        ranges=_ranges(marginals, _REACH),
        solver=SolverSpec(**document.get("solver", {})),
    )
    return spec, reader.formulas


def _ranges(marginals: Mapping[str, Marginal], reach: float) -> dict[str, tuple[float, float]]:
    return {name: tuple(each.from_normal([-reach, reach])) for name, each in marginals.items()}


def _python(document: Document, folder: Path) -> tuple[Path, str]:
    unused = [name for name in _PARTS if document.get(name)]
    unused += [f"model.{name}" for name in document["model"] if name != "python"]
    if unused:
        raise InputError(
            "has no effect on a Python model, which defines its own. Remove it.", unused[0]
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
        parts = {"physics": model["physics"], **self._settings(model)}
        readers = {"materials": self._material, "supports": self._supports, "loads": self._load}
        for part, read in readers.items():
            tables = enumerate(self.document.get(part, ()))
            parts[part] = tuple(each for k, table in tables for each in read(table, f"{part}[{k}]"))
        return parts | {"responses": read_responses(self.document, self.formulas)}

    def _settings(self, model: Table) -> dict[str, Formula]:
        physics = PHYSICS[model["physics"]]
        if "thickness" in model and (physics.revolves or min(physics.dimensions) == 3):
            raise InputError("applies only to plane models. Remove it.", "model.thickness")
        if model.get("heat") and physics.expansion is None:
            raise InputError("applies only to an elastic physics. Remove it.", "model.heat")
        if model.get("heat", False) != ("reference_temperature" in model):
            raise InputError(
                "is missing. Give the temperature at which the part is free of stress."
                if model.get("heat")
                else "has no effect without `heat = true`. For a known rise, use the load "
                "`temperature_change`.",
                "model.reference_temperature",
            )
        names = [name for name in ("thickness", "reference_temperature") if name in model]
        return self._values(model, names, "model")

    def _given(self, table: Table, part: str, key: str) -> list[str]:
        """The table's keys other than its place, of which there is at least one."""
        physics = physics_of(self.document)
        valid = [name for each in physics for name in keys_of(each)[part]]
        given = [name for name in table if name not in ("on", "where", "at")]
        for name in given:
            if name not in valid:
                remedy = suggest(name, valid)
                if physics[-1].expansion and name in keys_of(PHYSICS["heat"])[part]:
                    remedy = f"To solve for the temperature first, set model.heat = true. {remedy}"
                raise InputError(
                    f"'{name}' does not belong to the physics {self.document['model']['physics']}. "
                    f"{remedy}",
                    f"{key}.{name}",
                )
        if not given:
            raise InputError(f"has no value. Give {' or '.join(valid)}.", key)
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

    def _entries(self, given: Any, key: str) -> list[Formula]:
        if not isinstance(given, list):
            return [self._value(given, key)]
        return [self._value(entry, f"{key}[{axis}]") for axis, entry in enumerate(given)]

    def _material(self, table: Table, key: str) -> Iterator[Material]:
        given = self._given(table, "materials", key)
        properties: dict[str, Formula] = {}
        for physics in physics_of(self.document):
            for name, law in physics.properties.items():
                if name not in given and not law.need:
                    raise InputError("is missing. Give a number or a formula.", f"{key}.{name}")
        for name in given:
            values = self._entries(table[name], f"{key}.{name}")
            names = [name] if len(values) == 1 else [f"{name}[{k}]" for k in range(len(values))]
            properties |= dict(zip(names, values, strict=True))
        yield Material(key=key, place=self._place(table, key), properties=properties)

    def _supports(self, table: Table, key: str) -> Iterator[Support]:
        """One for each of the table's keys."""
        for name in self._given(table, "supports", key):
            if not isinstance(table[name], dict):
                values = self._values(table, [name], key)
            elif not (values := self._values(table[name], table[name], f"{key}.{name}")):
                raise InputError("fixes nothing. Give x, y, z or normal.", f"{key}.{name}")
            place = self._place(table, key, required=True)
            yield Support(key=key, place=place, values=values, spring=name == "spring")

    def _load(self, table: Table, key: str) -> Iterator[Load]:
        kind, *others = self._given(table, "loads", key)
        if others:
            raise InputError(f"has both {kind} and {others[0]}. Give each its own [[loads]].", key)
        law = next(each.loads[kind] for each in physics_of(self.document) if kind in each.loads)
        given, inner = table[kind], f"{key}.{kind}"
        values = self._values(given, law.parts, inner).values() or self._entries(given, inner)
        if "at" in table and law.acts != "total":
            raise InputError(
                f"only a force can act at a point. Give {kind} a place: `on` or `where`.",
                f"{key}.at",
            )
        if "at" in table and ("on" in table or "where" in table):
            raise InputError("has both a point `at` and a place. Keep one of them.", key)
        at = as_tuple(table["at"]) if "at" in table else None
        place = self._place(table, key, required=at is None and law.acts in ("boundary", "total"))
        yield Load(key=key, place=place, kind=kind, values=tuple(values), at=at)
