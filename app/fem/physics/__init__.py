"""The built-in physics, as UFL. To add one, write its file and list it in `PHYSICS`.

The problem file's keys and quantities follow from this table. Importing it loads no solver.
"""

from app.fem.physics import elasticity, heat
from app.fem.physics.law import Physics

PHYSICS = {
    "plane-stress": elasticity.PLANE_STRESS,
    "plane-strain": elasticity.PLANE_STRAIN,
    "axisymmetric": elasticity.AXISYMMETRIC,
    "solid": elasticity.SOLID,
    "heat": heat.HEAT,
}


def stages(name: str, *, with_heat: bool) -> list[Physics]:
    """The physics that a model solves, in their order."""
    return [heat.HEAT, PHYSICS[name]] if with_heat else [PHYSICS[name]]
