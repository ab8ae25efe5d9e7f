"""What a linear physics consists of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import ufl

from app.fem.spec import Limits
from app.mesh.spec import Array

type Expr = ufl.core.expr.Expr


@dataclass(frozen=True)
class LoadLaw:
    """A kind of load.

    Attributes:
        work: From the unknown, the test function, the load's values and the outward normal to
            the integrand that it adds to the residual.
        limits: Those of each of its values; None if it is a vector like the unknown.
        stiffens: Whether it depends on the unknown, and so adds to the matrix.
    """

    work: Callable[[Expr, Expr, Expr, Expr], Expr]
    on_boundary: bool
    limits: tuple[Limits, ...] | None = None
    stiffens: bool = False


@dataclass(frozen=True, kw_only=True)
class Physics:
    """The residual is the integral of ``stress(strain(u)) . strain(v)``, and the loads' work.

    For heat, read the temperature's gradient for the strain, and the negated flux for the stress.

    Attributes:
        dimensions: Those of the meshes that it suits.
        components: The names of the unknown's components, as a support gives them.
        properties: The material's properties, in the order in which `stress` takes them. The
            stress is proportional to the first one, the modulus.
        strain: From the unknown, its gradient and the coordinates to a vector.
        stress: From that vector and the properties to its work conjugate, linear in the strain.
        stress_tensor: The same, as xx, yy, zz, xy, xz and yz; None if there is none.
        stress_components: Those of the tensor that can be asked for.
        free_modes: From points (p, dimension) to the fields without strain, (p, components, m).
        solution: The unknown's name as an output.
        reaction: The name of a support's total, and its sign against the residual's.
        revolves: Whether the mesh is a section of a body of revolution, with x the radius.
    """

    dimensions: tuple[int, ...]
    components: tuple[str, ...]
    properties: Mapping[str, Limits]
    strain: Callable[[Expr, Expr, Expr], Expr]
    stress: Callable[..., Expr]
    stress_tensor: Callable[..., Expr] | None = None
    stress_components: tuple[str, ...] = ()
    loads: Mapping[str, LoadLaw]
    free_modes: Callable[[Array], Array]
    solution: str
    reaction: tuple[str, float]
    revolves: bool = False

    def names(self, stem: str) -> list[str]:
        """One name a component: ``displacement-x`` and so on, or just ``temperature``."""
        return [stem] if len(self.components) == 1 else [f"{stem}-{c}" for c in self.components]


def applied(u: Expr, v: Expr, values: Expr, normal: Expr) -> Expr:
    """The work of a force or an inflow."""
    return -ufl.dot(values, v)
