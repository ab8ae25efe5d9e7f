"""A problem file, read and checked."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from app.problem.advice import usage_notes
from app.problem.axes import PHYSICS_AXES, check_axes
from app.problem.built import BuiltProblem
from app.problem.method_table import read_method
from app.problem.model_tables import read_model
from app.problem.names import check_names, read_g
from app.problem.overrides import Overrides, apply_overrides, as_texts
from app.problem.random_tables import read_fields, read_variables
from app.problem.reading import parse_toml, read_text
from app.problem.spec import ProblemSpec
from app.problem.validation import normalise, validate
from app.reliability.limit_state import LimitState
from app.support.errors import InputError, blame

if TYPE_CHECKING:
    from mpi4py import MPI


class Problem(ProblemSpec):
    """What `load_problem` gives. No mesh is read until `build`."""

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
