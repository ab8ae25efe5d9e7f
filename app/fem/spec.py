"""What a finite-element model is built from: plain descriptions, with no DOLFINx in them.

Each description carries the `key` under which it stands in the problem file, for error messages.
"""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from app.mesh.spec import Expression, MeshSpec, Place


@dataclass(frozen=True)
class Limits:
    """The open interval of the values that make physical sense, and how to say it."""

    lower: float = -math.inf
    upper: float = math.inf
    wording: str = "a finite number"


POSITIVE = Limits(0.0, math.inf, "positive")
NOT_NEGATIVE = Limits(-sys.float_info.min, math.inf, "zero or positive")


@dataclass(frozen=True, kw_only=True)
class Material:
    """`properties` by their keys; a list's entries as ``conductivity[0]`` and so on."""

    key: str
    place: Place
    properties: Mapping[str, Expression]


@dataclass(frozen=True, kw_only=True)
class Support:
    """`values` has some of ``x``, ``y``, ``z`` and ``normal``, or ``temperature``.

    They are prescribed; those of a `spring` are stiffnesses for each unit of area.
    """

    key: str
    place: Place
    values: Mapping[str, Expression]
    spring: bool = False


@dataclass(frozen=True, kw_only=True)
class Load:
    """`values` has a vector's components, one scalar, or convection's coefficient and ambient.

    Attributes:
        kind: Its key, which is one of a physics' `loads`.
        at: The point of a force, which then has no place.
    """

    key: str
    place: Place
    kind: str
    values: tuple[Expression, ...]
    at: tuple[float, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class Response:
    """A quantity `at` a point, or on a `place`: reduced over it, or a support's total.

    Attributes:
        quantity: None asks for the evaluation points alone.
        mode: Which eigenvalue, counted from 1.
        pointwise: Whether a mean or an integral is given as its quadrature points and weights.
    """

    key: str
    name: str
    quantity: str | None
    at: tuple[float, ...] | None = None
    sample: Literal["point", "gauss-point"] = "point"
    place: Place | None = None
    reduce: Literal["mean", "integral", "max", "min"] | None = None
    mode: int = 1
    pointwise: bool = False


@dataclass(frozen=True, kw_only=True)
class SolverSpec:
    """The ``[solver]`` table. `tolerance` is an iterative solve's; None takes the default."""

    tolerance: float | None = None
    petsc: Mapping[str, str | int | float | bool] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    """A whole model: a built-in `physics`, or the user's function `python` as (file, name).

    Attributes:
        reference_temperature: If given, steady heat is solved first, and expands the part.
        variables: Each random variable's size; None for a scalar.
        fields: The names of the random fields.
        medians: Each variable's and each field's value where all standard normal inputs are 0.
        spreads: About how far each is from its median at one standard deviation.
        ranges: A low and a high value that each of them takes only rarely.
    """

    mesh: MeshSpec
    physics: str | None = None
    python: tuple[Path, str] | None = None
    thickness: Expression | None = None
    reference_temperature: Expression | None = None
    constants: Mapping[str, float] = field(default_factory=dict)
    variables: Mapping[str, int | None] = field(default_factory=dict)
    fields: tuple[str, ...] = ()
    medians: Mapping[str, float] = field(default_factory=dict)
    spreads: Mapping[str, float] = field(default_factory=dict)
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    materials: tuple[Material, ...] = ()
    supports: tuple[Support, ...] = ()
    loads: tuple[Load, ...] = ()
    responses: tuple[Response, ...] = ()
    solver: SolverSpec = SolverSpec()
