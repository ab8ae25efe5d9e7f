"""A problem, from a file or from Python, read and checked."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from app.inputs import Marginal
from app.problem.axes import PHYSICS_AXES, check_axes
from app.problem.built import BuiltProblem, build_problem
from app.problem.distributions import describe_object
from app.problem.field_tables import read_fields
from app.problem.function import Function, read_function
from app.problem.model_tables import read_model
from app.problem.names import check_names, read_g
from app.problem.overrides import Overrides, apply_overrides, as_texts, override_at
from app.problem.random_tables import read_variables
from app.problem.reading import as_toml_values, parse_toml, read_text
from app.problem.spec import ProblemSpec
from app.problem.umbridge import read_server
from app.problem.validation import normalise, validate
from app.problem.value_types import Table
from app.reliability.errors import SettingError
from app.reliability.limit_state import LimitState
from app.support.errors import InputError, blame

if TYPE_CHECKING:
    from mpi4py import MPI


type _Objects = dict[str, tuple[Table, Marginal]]


@dataclass(frozen=True)
class _Source:
    """Where a problem's tables came from, and what came with them that they cannot hold.

    Attributes:
        notes: On what was guessed in reading the file.
        objects: Those of SciPy's that a variable's table only identifies, each with that table.
    """

    folder: Path
    path: Path | None = None
    notes: tuple[str, ...] = ()
    objects: _Objects = field(default_factory=dict)
    function: Function | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem(ProblemSpec):
    """What `load_problem`, `from_dict` and `from_function` give. No mesh is read until `build`."""

    _source: _Source = field(repr=False)

    @staticmethod
    def from_dict(tables: Mapping[str, Any], folder: str | os.PathLike[str] = ".") -> "Problem":
        """A problem from the tables that a problem file would hold.

        Args:
            tables: Such as ``{"variables": ..., "failure": {"g": "r - s"}}``. A variable may also
                be one of SciPy's distributions.
            folder: What the paths in them are relative to.

        Raises:
            InputError: With the key and the remedy.
        """
        document, objects = _from_python(tables)
        return _read(_Source(Path(folder).absolute(), objects=objects), document)

    @staticmethod
    def from_function(
        function: Callable[..., Any],
        variables: Mapping[str, Any],
        *,
        correlations: Mapping[tuple[str, str], float] | None = None,
        gradient: Callable[..., Any] | None = None,
        vectorized: bool = False,
        title: str | None = None,
    ) -> "Problem":
        """A problem whose g is a Python function of the variables, in their own units.

        Args:
            function: Takes the variables by name, and gives g, or several margins of which any
                at or below 0 is a failure. NaN marks a failed solve.
            variables: For each name, a continuous distribution of SciPy's with its parameters,
                or a table as in a problem file.
            correlations: Pearson's, by pair of names.
            gradient: Takes the same arguments, and gives g's derivatives by them, in their order
                or by name. With several margins, it gives such a row for each.
            vectorized: Whether both take an array of n samples for each variable.
            title: For the summary and the report.

        Raises:
            InputError: With the argument or the key, and the remedy.
        """
        if not isinstance(variables, Mapping) or not variables:
            raise InputError("must map each variable's name to its distribution.", "variables")
        tables: dict[str, Any] = {"variables": variables, "failure": {"g": Function.text}}
        if isinstance(correlations, Mapping):
            pairs = correlations.items()
            tables["correlations"] = [{"between": pair, "value": value} for pair, value in pairs]
        elif correlations is not None:
            raise InputError('must map pairs to values, as in {("r", "s"): 0.3}.', "correlations")
        name = getattr(function, "__name__", "")
        title = title or (name if name.isidentifier() else "Python function")
        document, objects = _from_python({"title": title, **tables})
        g = read_function(function, gradient, tuple(document["variables"]), vectorized=vectorized)
        return _read(_Source(Path.cwd(), objects=objects, function=g), document)

    def with_overrides(self, overrides: Overrides) -> "Problem":
        """The same problem with further values changed."""
        return _overridden(self._source, self.document, self.overrides, as_texts(overrides))

    def build(
        self, comm: "MPI.Comm | None" = None, *, fields_from: "Problem | None" = None
    ) -> BuiltProblem:
        """Read the mesh, expand the fields and set up the model. Collective over `comm`.

        Args:
            comm: The ranks that share each solve; by default this one alone.
            fields_from: The problem on whose mesh the fields are expanded, so that the same
                coordinates give the same field on both meshes.
        """
        with _explained(self._source, self.overrides):
            # A server is first asked here, so that a problem can be read without it.
            spec = replace(self, g=self.server.connect()) if self.server else self
            return build_problem(spec, comm, fields_from)

    @cached_property
    def _built(self) -> BuiltProblem:
        return self.build()

    @property
    def dimension(self) -> int:
        """The number of standard normal inputs. The first use builds the problem."""
        return self._built.dimension

    @property
    def limit_state(self) -> LimitState:
        """g in standard normal space, on this rank alone. The first use builds the problem."""
        return self._built.limit_state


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
    source = _Source(path.absolute().parent, path, notes)
    with _explained(source):
        document = normalise(parse_toml(text))
    return _overridden(source, document, (), as_texts(overrides))


@contextmanager
def _explained(source: _Source, overrides: tuple[str, ...] = ()) -> Iterator[None]:
    """Blame an error on the override that set its key, or else on the file.

    What was guessed in reading the file is added, since it may be the cause.
    """
    try:
        yield
    except InputError as error:
        if option := override_at(error.key, overrides):
            error.key = f"--set {option}"
        else:
            error.file = error.file or source.path
            error.message = "\n".join([error.message, *source.notes])
        raise


def _overridden(
    source: _Source, document: dict[str, Any], earlier: tuple[str, ...], texts: tuple[str, ...]
) -> Problem:
    changed = apply_overrides(document, texts)
    try:
        with _explained(source, texts):
            return _read(source, changed, earlier + texts)
    except InputError as error:
        if not texts or error.file != source.path or (error.key or "").startswith("--set"):
            raise
        try:
            _read(source, document)
        except InputError:
            raise error from None
        options = ", ".join(f"--set {text.partition('=')[0].strip()}" for text in texts)
        raise InputError(f"with it, {error.key}: {error.message}", options) from None


def _read(source: _Source, document: dict[str, Any], overrides: tuple[str, ...] = ()) -> Problem:
    document = validate(document)
    if source.function is None:
        check_names(document)
    elif document["failure"]["g"] != Function.text or "mesh" in document:
        raise InputError("is a Python function, and takes no formula or mesh.", "failure.g")
    tables = document.get("variables", {})
    given = {
        name: each for name, (table, each) in source.objects.items() if tables.get(name) == table
    }
    variables = read_variables(document, given)
    fields = read_fields(document, source.folder)
    marginals = {**variables.variables, **{name: s.marginal for name, s in fields.specs.items()}}
    server = read_server(document)
    model_spec, formulas = (None, {}) if server else read_model(document, source.folder, marginals)
    formulas |= fields.formulas
    if model_spec and model_spec.physics in PHYSICS_AXES:
        check_axes(PHYSICS_AXES[model_spec.physics], model_spec, fields.specs, formulas)
    return Problem(
        path=source.path,
        overrides=overrides,
        document=document,
        variables=variables,
        fields=fields.specs,
        layers=fields.layers,
        measurement_files=fields.files,
        g=source.function or (server.g if server else read_g(document)),
        method=_read_method(document.get("method", {})),
        model_spec=model_spec,
        server=server,
        formulas=formulas,
        notes=(*source.notes, *fields.notes),
        _source=source,
    )


def _from_python(tables: Mapping[str, Any]) -> tuple[dict[str, Any], _Objects]:
    """The tables as a file would give them, and the distributions that no table can describe."""
    if not isinstance(tables, Mapping):
        raise InputError("the tables must be a dictionary. `load_problem` reads a file.")
    tables, objects = dict(tables), {}
    if isinstance(tables.get("variables"), Mapping):
        tables["variables"] = variables = dict(tables["variables"])
        for name, given in variables.items():
            if not isinstance(given, Mapping):
                with blame(key=f"variables.{name}"):
                    variables[name], marginal = describe_object(given)
                if marginal:
                    objects[name] = variables[name], marginal
    return normalise(as_toml_values(tables)), objects


def _read_method(table: Mapping[str, Any]) -> dict[str, Any]:
    """The table as options for `choose_method`.

    The command line may still choose the method or the preset. So where the table does not, it
    need only suit one of them; the run checks it against the one that is chosen.
    """
    if not table:
        return {}
    from app.reliability.methods import METHODS, PRESETS, choose_method

    if "method" in table:
        raise InputError("is not a known key. Did you mean 'name'?", "method.method")
    options = {"method" if key == "name" else key: value for key, value in table.items()}
    try:
        choose_method(options)
    except SettingError as error:
        for choice in (
            *({"preset": name} for name in PRESETS),
            *({"method": name} for name in METHODS),
        ):
            with suppress(SettingError):
                choose_method(choice | options)
                return options
        key = "name" if error.key == "method" else error.key
        raise InputError(error.message, f"method.{key}") from None
    return options
