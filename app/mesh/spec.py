"""How a problem describes its mesh, and places on it."""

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
    """The ``[mesh]`` table.

    Attributes:
        size: The largest cell size, for a geometry that is meshed here.
        check: Whether a run estimates the mesh's share of its error.
    """

    file: Path
    parameters: Mapping[str, float] = field(default_factory=dict)
    order: int = 2
    element: Literal["lagrange", "serendipity"] = "lagrange"
    refine: int = 0
    size: float | None = None
    check: bool = True


@dataclass(frozen=True, kw_only=True)
class Place:
    """The union of the groups `on`, or all that meets `where`; with neither, the whole mesh."""

    key: str
    on: tuple[str | int, ...] = ()
    where: Expression | None = None
