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

    def gaps(self, values: Mapping[str, Array], tolerance: float) -> Array:
        """Shape (n, k): functions whose zeros are a condition's borders and kinks; 0 on them."""

    def decide(self, gaps: Array) -> NDArray[np.bool_]:
        """Where a condition is true, shape (n,), from the signs of its `gaps`."""


@dataclass(frozen=True, kw_only=True)
class MeshSpec:
    """The ``[mesh]`` table.

    Attributes:
        size: The largest cell size, for a geometry that is meshed here.
        scale: A factor on the file's coordinates. `size` is a length after it.
        ignore: The names of the file's cards that the user knows to be left out.
        check: Whether a run estimates the mesh's share of its error.
        splits: Local refinements after `refine`, each as the centres of the cells that it
            splits. No key of the table sets them: `app.mesh.split_cells` does.
    """

    file: Path
    parameters: Mapping[str, float] = field(default_factory=dict)
    order: int = 2
    element: Literal["lagrange", "serendipity"] = "lagrange"
    refine: int = 0
    size: float | None = None
    scale: float = 1.0
    ignore: tuple[str, ...] = ()
    check: bool = True
    splits: tuple[tuple[tuple[float, ...], ...], ...] = field(default=(), repr=False)


@dataclass(frozen=True, kw_only=True)
class Place:
    """The union of the groups `on`, or all that meets `where`; with neither, the whole mesh."""

    key: str
    on: tuple[str | int, ...] = ()
    where: Expression | None = None
