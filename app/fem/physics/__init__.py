"""The built-in physics, as UFL. To add one, write its functions and list it in `PHYSICS`."""

from app.fem.physics import elasticity, heat
from app.fem.physics.law import Physics
from app.support.errors import InputError, suggest

PHYSICS = {
    "plane-stress": elasticity.PLANE_STRESS,
    "plane-strain": elasticity.PLANE_STRAIN,
    "axisymmetric": elasticity.AXISYMMETRIC,
    "solid": elasticity.SOLID,
    "heat": heat.HEAT,
}


def find_physics(name: str, dimension: int) -> Physics:
    """The physics of that name, if it suits a mesh of that dimension."""
    if name not in PHYSICS:
        raise InputError(f"there is no physics {name!r}. {suggest(name, PHYSICS)}", "model.physics")
    if dimension not in PHYSICS[name].dimensions:
        fitting = [other for other, physics in PHYSICS.items() if dimension in physics.dimensions]
        raise InputError(
            f"{name} does not suit a {dimension}D mesh. Use {' or '.join(fitting)}, or another "
            "mesh.",
            "model.physics",
        )
    return PHYSICS[name]
