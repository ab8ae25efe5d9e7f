"""A problem file, read and checked."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from app.fem.spec import ModelSpec
from app.inputs import RandomInputs
from app.inputs.field import FieldSpec
from app.mesh import mesh_files
from app.problem.advice import usage_notes
from app.problem.axes import PHYSICS_AXES, check_axes
from app.problem.built import BuiltProblem
from app.problem.formula import Formula
from app.problem.method_table import read_method
from app.problem.model_tables import read_model
from app.problem.names import check_names, read_g
from app.problem.overrides import Overrides, apply_overrides, as_texts
from app.problem.random_tables import read_fields, read_variables
from app.problem.reading import parse_toml, read_text
from app.problem.validation import Location, dotted, normalise, validate
from app.reliability.limit_state import LimitState
from app.support.errors import InputError, blame

if TYPE_CHECKING:
    from mpi4py import MPI

_REMARKS = ("format", "title", "description", "method")


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """What `load_problem` gives. No mesh is read until `build`.

    Attributes:
        document: The file's contents after the overrides, normalised; JSON-able.
        overrides: As KEY=VALUE, to repeat the run.
        method: The ``[method]`` table, as options for `app.reliability.methods.choose_method`.
        variables: The random inputs without the fields.
        formulas: Those of the model, by key.
        notes: On how the file was read.
    """

    path: Path
    overrides: tuple[str, ...]
    document: dict[str, Any] = field(repr=False)
    method: dict[str, Any] = field(repr=False)
    variables: RandomInputs = field(repr=False)
    fields: dict[str, FieldSpec] = field(repr=False)
    g: Formula = field(repr=False)
    model_spec: ModelSpec | None = field(repr=False)
    formulas: dict[str, Formula] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    _folder: Path = field(repr=False)

    @property
    def title(self) -> str:
        """The file's title, or else its name."""
        return self.document.get("title") or self.path.stem

    @property
    def description(self) -> str | None:
        """What the file says of itself."""
        return self.document.get("description")

    @property
    def constants(self) -> dict[str, float]:
        """By name."""
        return dict(self.document.get("constants", {}))

    @cached_property
    def model_names(self) -> frozenset[str]:
        """The names that the model uses; of a Python model, every word in its file."""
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
        """The mesh with the files that it includes, and the Python model."""
        if self.model_spec is None:
            return []
        python = self.model_spec.python
        return [*mesh_files(self.model_spec.mesh.file), *(python[:1] if python else ())]

    def fingerprint(self) -> dict[str, Any]:
        """All that decides g, by dotted key, with the files' digests in place of their paths."""
        tables = {name: table for name, table in self.document.items() if name not in _REMARKS}
        flat = dict(_flatten(tables, ()))
        flat["order of inputs"] = ", ".join([*self.variables.variables, *self.fields])
        if self.model_spec is not None:
            files = self.files()
            if self.model_spec.python:
                flat["model.python"] = f"{_digest([files.pop()])}:{self.model_spec.python[1]}"
            flat["mesh.file"] = _digest(files)
        return flat

    def with_overrides(self, overrides: Overrides) -> "Problem":
        """The same problem with further values changed."""
        with blame(file=self.path):
            return _read(
                self.path, self._folder, self.document, self.notes, self.overrides, overrides
            )

    def build(
        self, comm: "MPI.Comm | None" = None, *, fields_from: "Problem | None" = None
    ) -> BuiltProblem:
        """Read the mesh, expand the fields and set up the model. Collective over `comm`.

        Args:
            comm: The ranks that share each solve; by default this one alone.
            fields_from: The problem on whose mesh the fields are expanded, so that the same
                coordinates give the same field on both meshes.
        """
        if self.model_spec is None:
            notes = [*self.notes, *usage_notes(self, ())]
            return BuiltProblem(problem=self, inputs=self.variables, g=self.g, notes=notes)
        from app.problem.building import assemble_model

        fields_spec = (fields_from or self).model_spec or self.model_spec
        with _explained(self.path, self.notes):
            return assemble_model(self, self.model_spec, comm, fields_spec)

    @cached_property
    def _assembly(self) -> BuiltProblem:
        return self.build()

    @property
    def dimension(self) -> int:
        """The number of standard normal inputs. The first use builds the problem."""
        return self._assembly.dimension

    @property
    def limit_state(self) -> LimitState:
        """g in standard normal space, on this rank alone. The first use builds the problem."""
        return self._assembly.limit_state


def load_problem(path: str | os.PathLike[str], overrides: Overrides = ()) -> Problem:
    """Read and check a problem file.

    Args:
        path: The file.
        overrides: Values to change, as ``["fields.E.terms=100"]`` or ``{"fields.E.terms": 100}``.

    Raises:
        InputError: With the file, the key and the remedy.
    """
    path = Path(path)
    with blame(file=path):
        text, notes = read_text(path)
    with _explained(path, notes):
        document = normalise(parse_toml(text))
        return _read(path, path.absolute().parent, document, notes, (), overrides)


@contextmanager
def _explained(path: Path, notes: tuple[str, ...]) -> Iterator[None]:
    """Give an error the file's name, and what was guessed in reading it, which may be its cause."""
    try:
        with blame(file=path):
            yield
    except InputError as error:
        error.message = "\n".join([error.message, *notes])
        raise


def _read(
    path: Path,
    folder: Path,
    document: dict[str, Any],
    notes: tuple[str, ...],
    applied: tuple[str, ...],
    overrides: Overrides,
) -> Problem:
    texts = as_texts(overrides)
    document = validate(apply_overrides(document, texts))
    check_names(document)
    variables, fields = read_variables(document), read_fields(document)
    marginals = {**variables.variables, **{name: spec.marginal for name, spec in fields.items()}}
    medians = {name: marginal.median for name, marginal in marginals.items()}
    model_spec, formulas = read_model(document, folder, medians)
    if model_spec and model_spec.physics in PHYSICS_AXES:
        check_axes(PHYSICS_AXES[model_spec.physics], model_spec, fields, formulas)
    return Problem(
        path=path,
        overrides=applied + texts,
        document=document,
        variables=variables,
        fields=fields,
        g=read_g(document),
        method=read_method(document.get("method", {})),
        model_spec=model_spec,
        formulas=formulas,
        notes=notes,
        _folder=folder,
    )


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
