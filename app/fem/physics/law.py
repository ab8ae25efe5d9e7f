"""What a linear physics consists of."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from app.fem.spec import Limits
from app.mesh.spec import Array


class _LateUfl:
    """Stands for the module until a form is made, so that a problem file is read without it."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("ufl"), name)


if TYPE_CHECKING:
    import ufl
else:
    ufl = _LateUfl()

type Expr = ufl.core.expr.Expr
#: A material at a point: each of its properties is an attribute, as UFL.
type Properties = Any


@dataclass(frozen=True)
class Property:
    """A key of ``[[materials]]``.

    Attributes:
        need: None if every material must give it. Else what it is for, as in "a frequency".
        default: Its value where it is left out; None makes that an error once it is read.
        per_axis: Whether it may be a list. If one material has a list, all have a vector.
    """

    limits: Limits = field(default_factory=Limits)
    need: str | None = None
    default: float | None = None
    per_axis: bool = False


@dataclass(frozen=True)
class LoadLaw:
    """A key of ``[[loads]]``.

    Attributes:
        acts: For each unit of the boundary's area or of the cells' volume; as a total; or by
            warming the material.
        work: From the unknown, the test function, the load's values and the outward normal to
            the integrand that it adds to the residual.
        vector: Whether it is a list with a value for each axis.
        parts: If it is a table, its keys and their limits.
        stiffens: Whether its first value ties the unknown to the surroundings.
    """

    acts: Literal["boundary", "cells", "total", "warming"]
    work: Callable[[Expr, Expr, Expr, Expr], Expr] = lambda u, v, values, _: -ufl.dot(values, v)
    vector: bool = False
    parts: Mapping[str, Limits] = field(default_factory=dict)
    stiffens: bool = False


@dataclass(frozen=True)
class State:
    """The solution at a point, in one material."""

    x: Expr
    u: Expr
    strain: Expr
    stress: Expr
    material: Properties


@dataclass(frozen=True)
class Quantity:
    """A response with a value at each point: a scalar `of` the state, or a vector's `measure`."""

    of: Callable[[State], Expr]
    measure: Any = None


@dataclass(frozen=True)
class Eigenproblem:
    """The response ``factor * e ** power``, of the least e > 0 with K w = e B w.

    Attributes:
        weight: B's integrand, from the state, the mode w and the test function. K is the stiffness.
        absence: Why there may be no such e, and the remedy.
        needs: The properties that each material must give for it.
    """

    weight: Callable[[State, Expr, Expr], Expr]
    absence: str
    needs: tuple[str, ...] = ()
    factor: float = 1.0
    power: float = 1.0


@dataclass(frozen=True)
class MixedLaw:
    """A form with a pressure as a further unknown, for materials that would else lock.

    Attributes:
        beyond: A property, and the value above which the form is used.
        stress: From the strain, the pressure and the material.
        imbalance: From the same, what the pressure's test function must find zero.
        shear_modulus: From the material; it scales the stabilisation of first-order cells.
    """

    beyond: tuple[str, float]
    stress: Callable[[Expr, Expr, Properties], Expr]
    imbalance: Callable[[Expr, Expr, Properties], Expr]
    shear_modulus: Callable[[Properties], Expr]


@dataclass(frozen=True, kw_only=True)
class Physics:
    """The residual is the integral of ``stress(strain(u)) . strain(v)``, and the loads' work.

    For heat, read the temperature's gradient for the strain, and the negated flux for the stress.

    Attributes:
        dimensions: Those of the meshes that it suits.
        solution: The unknown's name, as a support's key and as an output.
        components: The names of its components; of a scalar, its own name.
        properties: The material's. The first one is a modulus.
        strain: From the unknown, its gradient and the coordinates to a vector, linearly.
        stress: From that vector and the material to its work conjugate, linearly.
        expansion: From the material to its strain for each degree of warming, if it expands.
        reaction: The name of a support's total, and its sign against the residual's.
        free_modes: From points (p, dimension) to the fields without strain, (p, components, m).
        revolves: Whether the mesh is a section of a body of revolution, with x the radius.
    """

    dimensions: tuple[int, ...]
    solution: str
    components: tuple[str, ...]
    properties: Mapping[str, Property]
    strain: Callable[[Expr, Expr, Expr], Expr]
    stress: Callable[[Expr, Properties], Expr]
    expansion: Callable[[Properties], Expr] | None = None
    mixed: MixedLaw | None = None
    loads: Mapping[str, LoadLaw]
    quantities: Mapping[str, Quantity]
    eigenproblems: Mapping[str, Eigenproblem] = field(default_factory=dict)
    reaction: tuple[str, float]
    free_modes: Callable[[Array], Array]
    revolves: bool = False

    @property
    def is_scalar(self) -> bool:
        """Whether the unknown has one component."""
        return len(self.components) == 1

    @property
    def totals(self) -> list[str]:
        """The names of a support's totals, one a component."""
        stem = self.reaction[0]
        return [stem] if self.is_scalar else [f"{stem}-{axis}" for axis in self.components]

    def has(self, quantity: str, dimension: int) -> bool:
        """Whether a quantity exists on a mesh of that dimension, which ``flux-z`` may not."""
        return quantity[-2:] not in ("-x", "-y", "-z")[dimension:]


def by_axis(
    stem: str, of: Callable[[State], Expr], names: Sequence[str] = "xyz"
) -> dict[str, Quantity]:
    """A vector's components as quantities: ``stem-x`` and so on."""

    def component(index: int) -> Quantity:
        return Quantity(lambda state: of(state)[index])

    return {f"{stem}-{name}": component(index) for index, name in enumerate(names)}
