"""All that a problem states, checked, before any mesh is read."""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from app.fem.spec import ModelSpec
from app.inputs import RandomInputs
from app.inputs.field import FieldSpec
from app.mesh import mesh_files, mesher_files
from app.mesh.spec import Place
from app.problem.formula import Formula
from app.problem.function import Function
from app.problem.names import read_g
from app.problem.umbridge import Server
from app.problem.validation import Location, dotted
from app.support.cache import digest

_REMARKS = ("format", "title", "description", "method")


@dataclass(frozen=True, kw_only=True, eq=False)
class ProblemSpec:
    """A problem's tables, and what they describe.

    Attributes:
        path: None if the problem was made in Python.
        document: The file's contents after the overrides, normalised; JSON-able.
        overrides: As KEY=VALUE, to repeat the run.
        method: The ``[method]`` table, as options for `app.reliability.methods.choose_method`.
        variables: The random inputs without the fields.
        server: The UM-Bridge server whose outputs g uses, if there is one.
        layers: Of the fields that are kept to one.
        measurement_files: Of the fields that have one.
        formulas: Those of the model, by key.
        notes: On how the file was read.
    """

    path: Path | None
    overrides: tuple[str, ...]
    document: dict[str, Any] = field(repr=False)
    method: dict[str, Any] = field(repr=False)
    variables: RandomInputs = field(repr=False)
    fields: dict[str, FieldSpec] = field(repr=False)
    layers: dict[str, Place] = field(repr=False)
    measurement_files: dict[str, Path] = field(repr=False)
    g: Formula | Function = field(repr=False)
    model_spec: ModelSpec | None = field(repr=False)
    server: Server | None = field(repr=False)
    formulas: dict[str, Formula] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)

    @property
    def title(self) -> str:
        """The file's title, or else its name."""
        return self.document.get("title") or (self.path.stem if self.path else "Problem")

    @property
    def description(self) -> str | None:
        """What the file says of itself."""
        return self.document.get("description")

    @property
    def constants(self) -> dict[str, float]:
        """By name."""
        return dict(self.document.get("constants", {}))

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        """The user's Python function and its gradient. The fingerprint cannot see into them."""
        if not isinstance(self.g, Function):
            return ()
        return (self.g.value, self.g.gradient) if self.g.gradient else (self.g.value,)

    @cached_property
    def model_names(self) -> frozenset[str]:
        """The names that the model uses; of a Python model, every word in its file."""
        if self.server:  # Its outputs are not stored, so g cannot be worked out again without it.
            return self.server.g.names.union(self.server.g.constants, self.server.inputs)
        if self.model_spec and self.model_spec.python:
            source = self.model_spec.python[0].read_text(encoding="utf-8", errors="replace")
            return frozenset(re.findall(r"\w+", source))
        used = (formula.names | formula.constants for formula in self.formulas.values())
        return frozenset().union(*used)

    @property
    def g_constants(self) -> dict[str, float]:
        """The constants that only g uses, and not as an index: each can change with no solve."""
        free = self.g.constants - self.g.index_constants - self.model_names
        return {name: value for name, value in self.constants.items() if name in free}

    def g_with(self, constants: Mapping[str, float]) -> Formula:
        """g with other values for some constants."""
        return read_g(self.document | {"constants": {**self.constants, **constants}})

    def files(self) -> list[Path]:
        """The mesh with the files that it includes, the Python model, and the measurements."""
        if self.model_spec is None:
            return []
        python = self.model_spec.python[:1] if self.model_spec.python else ()
        measured = dict.fromkeys(self.measurement_files.values())
        mesh = self.model_spec.mesh.file
        return [*mesh_files(mesh), *mesher_files(mesh), *python, *measured]

    def fingerprint(self) -> dict[str, Any]:
        """All that decides g, by dotted key, with the files' digests in place of their paths."""
        tables = {name: table for name, table in self.document.items() if name not in _REMARKS}
        flat = dict(_flatten(tables, ()))
        for key in ("mesh.check", "model.umbridge", "model.timeout"):
            flat.pop(key, None)
        flat["order of inputs"] = ", ".join([*self.variables.variables, *self.fields])
        if self.model_spec is not None:
            if python := self.model_spec.python:
                flat["model.python"] = f"{_digest([python[0]])}:{python[1]}"
            flat["mesh.file"] = _digest(mesh_files(self.model_spec.mesh.file))
            if further := mesher_files(self.model_spec.mesh.file):
                flat["mesh.mesher_files"] = _digest(further)
        for name, spec in self.fields.items():
            if data := spec.measurements:  # Their numbers, however the file was saved.
                flat[f"fields.{name}.measurements"] = digest(data.points, data.values, data.errors)
        return flat


def _flatten(value: Any, location: Location) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) or (isinstance(value, list) and len(location) == 1):
        for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flatten(entry, (*location, key))
    else:
        yield dotted(location), value


def _digest(files: list[Path]) -> str:
    state = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            state.update(hashlib.file_digest(file, "sha256").digest())
    return f"sha256 {state.hexdigest()[:16]}"
