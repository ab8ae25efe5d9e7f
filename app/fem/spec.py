"""What a finite-element model is built from: plain descriptions, with no DOLFINx in them.

Each description carries the `key` under which it stands in the problem file, for error messages.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]


class Expression(Protocol):
    """A scalar formula, or a plain number, with the problem's constants already filled in."""

    @property
    def text(self) -> str:
        """As the user wrote it."""

    @property
    def names(self) -> frozenset[str]:
        """The variables, fields and coordinates (x, y, z) that it uses."""

    def numeric(self, values: Mapping[str, Array]) -> Array:
        """Its values, shape (n,), from shape (n,) for a scalar name and (n, size) for a vector.

        A formula that uses no name gives shape ().
        """

    def partials(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Its exact derivative by each name that it uses, in the shape of that name's values."""

    def symbolic(self, values: Mapping[str, Any], operations: Mapping[str, Callable]) -> Any:
        """Build it from another algebra's scalars; a vector's value is a list of them.

        Arithmetic uses Python's operators, and what uses no name stays a float. `operations` has
        the rest, on scalars: ``abs sqrt exp log sin cos tan tanh not`` with one argument,
        ``min max lt le gt ge eq ne and or`` with two, and ``where`` with three.
        """

    def holds(self, values: Mapping[str, Array], tolerance: float) -> NDArray[np.bool_]:
        """Where a condition is true, shape (n,), with each coordinate good to `tolerance`."""


@dataclass(frozen=True, kw_only=True)
class MeshSpec:
    """The ``[mesh]`` table."""

    file: Path
    parameters: Mapping[str, float] = field(default_factory=dict)
    order: int = 2
    element: Literal["lagrange", "serendipity"] = "lagrange"
    refine: int = 0


@dataclass(frozen=True, kw_only=True)
class Place:
    """The union of the groups `on`, or all that meets `where`; with neither, the whole mesh."""

    key: str
    on: tuple[str | int, ...] = ()
    where: Expression | None = None


@dataclass(frozen=True, kw_only=True)
class Material:
    """`properties` has ``young`` and ``poisson``, or ``conductivity``."""

    key: str
    place: Place
    properties: Mapping[str, Expression]


@dataclass(frozen=True, kw_only=True)
class Support:
    """`values` has some of ``x``, ``y`` and ``z``, or ``temperature``."""

    key: str
    place: Place
    values: Mapping[str, Expression]


@dataclass(frozen=True, kw_only=True)
class Load:
    """`values` has a vector's components, one scalar, or convection's coefficient and ambient."""

    key: str
    place: Place
    kind: Literal["traction", "pressure", "body_force", "flux", "source", "convection"]
    values: tuple[Expression, ...]


@dataclass(frozen=True, kw_only=True)
class Response:
    """A quantity `at` a point, or on a `place`: reduced over it, or a support's total."""

    key: str
    name: str
    quantity: str
    at: tuple[float, ...] | None = None
    sample: Literal["point", "gauss-point"] = "point"
    place: Place | None = None
    reduce: Literal["mean", "integral", "max", "min"] | None = None


@dataclass(frozen=True, kw_only=True)
class SolverSpec:
    """The ``[solver]`` table. `tolerance` is an iterative solve's; None takes the default."""

    tolerance: float | None = None
    petsc: Mapping[str, str | int | float | bool] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    """A whole model: a built-in `physics`, or the user's function `python` as (file, name).

    Attributes:
        variables: Each random variable's size; None for a scalar.
        fields: The names of the random fields.
        medians: Each variable's and each field's value where all standard normal inputs are 0.
    """

    mesh: MeshSpec
    physics: str | None = None
    python: tuple[Path, str] | None = None
    thickness: Expression | None = None
    constants: Mapping[str, float] = field(default_factory=dict)
    variables: Mapping[str, int | None] = field(default_factory=dict)
    fields: tuple[str, ...] = ()
    medians: Mapping[str, float] = field(default_factory=dict)
    materials: tuple[Material, ...] = ()
    supports: tuple[Support, ...] = ()
    loads: tuple[Load, ...] = ()
    responses: tuple[Response, ...] = ()
    solver: SolverSpec = SolverSpec()
