"""Parts whose response to a load q is known in closed form.

The elastic solutions are in Timoshenko and Goodier's Theory of Elasticity, and the membrane is
NAFEMS LE1. Each function takes a number from 0 to 1 that sets the part's proportions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Part:
    """A geometry with its model.

    Attributes:
        geo: The script, with no cell size.
        tables: The model's tables, with the response `r`.
        response: r at q = 1.
        size: A typical coarse cell size.
        hot: The point where r is decided, around which a good mesh is finer.
    """

    geo: str
    tables: str
    response: float
    size: float
    hot: tuple[float, ...]


_POISSON = 0.3
_SIDES = """Physical Surface("part") = {1}; Physical Curve("bottom") = {1};
Physical Curve("outer") = {2}; Physical Curve("left") = {3}; Physical Curve("bore") = {4};
"""
_SYMMETRY = """supports = [
  { on = "left", displacement = { x = 0 } }, { on = "bottom", displacement = { y = 0 } }]
"""
_SOLID_SYMMETRY = """supports = [{ where = "x == 0", displacement = { x = 0 } },
  { where = "y == 0", displacement = { y = 0 } }, { on = "ends", displacement = { z = 0 } }]
"""
_HEAT = 'model.physics = "heat"\nmaterials = [{ conductivity = 1 }]\n'


def _elastic(physics: str) -> str:
    return f'model.physics = "{physics}"\nmaterials = [{{ young = 1, poisson = {_POISSON} }}]\n'


def _quarter(inner: tuple[float, float], outer: tuple[float, float]) -> str:
    """Between two ellipses, each given by its half axes."""
    arc = "Circle({0}) = {{{1}, 1, {2}}};"
    if inner[0] != inner[1]:
        arc = "Ellipse({0}) = {{{1}, 1, 2, {2}}};"
    return f"""Point(1) = {{0, 0, 0}}; Point(2) = {{{inner[0]}, 0, 0}};
Point(3) = {{{outer[0]}, 0, 0}}; Point(4) = {{0, {outer[1]}, 0}}; Point(5) = {{0, {inner[1]}, 0}};
Line(1) = {{2, 3}}; {arc.format(2, 3, 4)} Line(3) = {{4, 5}}; {arc.format(4, 5, 2)}
Curve Loop(1) = {{1:4}}; Plane Surface(1) = {{1}};
"""


def _annulus(radius: float) -> str:
    return _quarter((1, 1), (radius, radius)) + _SIDES


def _rectangle(length: float) -> str:
    return f"""Point(1) = {{0, -0.5, 0}}; Point(2) = {{{length}, -0.5, 0}};
Point(3) = {{{length}, 0.5, 0}}; Point(4) = {{0, 0.5, 0}};
Line(1) = {{1, 2}}; Line(2) = {{2, 3}}; Line(3) = {{3, 4}}; Line(4) = {{4, 1}};
Curve Loop(1) = {{1:4}}; Plane Surface(1) = {{1}}; Physical Surface("part") = {{1}};
Physical Curve("root") = {{4}}; Physical Curve("tip") = {{2}}; Physical Curve("edge") = {{1:4}};
"""


def _octant(radius: float) -> str:
    """An eighth of a hollow ball."""
    return f"""SetFactory("OpenCASCADE");
Sphere(1) = {{0, 0, 0, {radius}, 0, Pi / 2, Pi / 2}}; Sphere(2) = {{0, 0, 0, 1}};
BooleanDifference(3) = {{ Volume{{1}}; Delete; }}{{ Volume{{2}}; Delete; }};
bore() = Surface In BoundingBox{{-0.1, -0.1, -0.1, 1.1, 1.1, 1.1}};
ends() = Surface In BoundingBox{{-9, -9, -0.1, 9, 9, 0.1}};
outer() = Surface{{:}}; outer() -= {{bore(), ends()}};
outer() -= Surface In BoundingBox{{-0.1, -9, -9, 0.1, 9, 9}};
outer() -= Surface In BoundingBox{{-9, -0.1, -9, 9, 0.1, 9}};
Physical Volume("part") = {{3}}; Physical Surface("bore") = {{bore()}};
Physical Surface("ends") = {{ends()}}; Physical Surface("outer") = {{outer()}};
"""


def _hoop(radius: float) -> float:
    """Lamé's hoop stress at a tube's bore, for a unit pressure."""
    return (radius**2 + 1) / (radius**2 - 1)


def ring(shape: float) -> Part:
    """The hoop stress at the bore of a ring under pressure."""
    radius = 2 + 2 * shape
    tables = """loads = [{ on = "bore", pressure = "q" }]
responses.r = { quantity = "stress-yy", at = [1, 0] }"""
    tables = _elastic("plane-stress") + _SYMMETRY + tables
    return Part(_annulus(radius), tables, _hoop(radius), 0.6, (1, 0))


def hole(shape: float) -> Part:
    """The highest stress anywhere around Kirsch's hole, with his tractions on an outer circle."""
    radius = 3 + 3 * shape
    cos, sin, near = f"(x / {radius})", f"(y / {radius})", radius**-2
    radial = f"({1 - near} + {1 - 4 * near + 3 * near**2} * ({cos}**2 - {sin}**2)) / 2"
    shear = f"{-1 - 2 * near + 3 * near**2} * {sin} * {cos}"
    x, y = f"{radial} * {cos} - {shear} * {sin}", f"{radial} * {sin} + {shear} * {cos}"
    tables = f"""loads = [{{ on = "outer", traction = ["q * ({x})", "q * ({y})"] }}]
responses.r = {{ quantity = "principal-stress-1", reduce = "max" }}"""
    return Part(_annulus(radius), _elastic("plane-stress") + _SYMMETRY + tables, 3, 0.5, (0, 1))


def membrane(_: float) -> Part:
    """The stress at the end of the inner ellipse."""
    tables = """loads = [{ on = "outer", pressure = "-q" }]
responses.r = { quantity = "stress-yy", at = [2, 0] }"""
    geo = _quarter((2, 1), (3.25, 2.75)) + _SIDES
    return Part(geo, _elastic("plane-stress") + _SYMMETRY + tables, 9.266, 0.25, (2, 0))


def disc(shape: float) -> Part:
    """The highest stress in a spinning disc, which is the same all around its bore."""
    radius = 2 + 2 * shape
    tables = """loads = [{ body_force = ["q * x", "q * y"] }]
responses.r = { quantity = "von-mises", reduce = "max" }"""
    stress = ((3 + _POISSON) * radius**2 + 1 - _POISSON) / 4
    return Part(_annulus(radius), _elastic("plane-stress") + _SYMMETRY + tables, stress, 0.5, ())


def cantilever(shape: float) -> Part:
    """The tip's deflection, with the exact displacements at the root."""
    length, nu = 2 + 4 * shape, _POISSON
    x, y = f"2 * q * y * {2 + nu} * (y**2 - 0.25)", f"-q * {6 * nu * length} * y**2"
    tables = f"""supports = [{{ on = "root", displacement = {{ x = "-({x})", y = "-({y})" }} }}]
loads = [{{ on = "tip", traction = [0, "6 * q * (0.25 - y**2)"] }}]
responses.r = {{ quantity = "displacement-y", at = [{length}, 0] }}"""
    deflection = (4 + 5 * nu) * length / 2 + 4 * length**3
    return Part(_rectangle(length), _elastic("plane-stress") + tables, deflection, 0.25, ())


def vessel(shape: float) -> Part:
    """The hoop stress in a hollow ball under pressure, as a body of revolution."""
    radius = 1.5 + shape
    tables = """loads = [{ on = "bore", pressure = "q" }]
responses.r = { quantity = "stress-yy", at = [1, 0] }"""
    stress = (radius**3 + 2) / (2 * radius**3 - 2)
    tables = _elastic("axisymmetric") + _SYMMETRY + tables
    return Part(_annulus(radius), tables, stress, 0.3, (1, 0))


def ball(shape: float) -> Part:
    """The bore's growth in the same ball, as a solid."""
    cube = (1.5 + shape) ** 3
    tables = """loads = [{ on = "bore", pressure = "q" }]
responses.r = { quantity = "displacement-x", at = [1, 0, 0] }"""
    growth = (1 - 2 * _POISSON + (1 + _POISSON) * cube / 2) / (cube - 1)
    tables = _elastic("solid") + _SOLID_SYMMETRY + tables
    return Part(_octant(1.5 + shape), tables, growth, 0.6, (1, 0, 0))


def tube(shape: float) -> Part:
    """The hoop stress at the bore of a slice of a long tube, as a solid."""
    radius = 1.5 + shape
    geo = f"""{_quarter((1, 1), (radius, radius))}
made() = Extrude {{0, 0, 0.4}} {{ Surface{{1}}; }};
Physical Volume("part") = {{made(1)}}; Physical Surface("ends") = {{1, made(0)}};
Physical Surface("bore") = {{made(5)}};
"""
    tables = """loads = [{ on = "bore", pressure = "q" }]
responses.r = { quantity = "stress-yy", at = [1, 0, 0.2] }"""
    return Part(geo, _elastic("solid") + _SOLID_SYMMETRY + tables, _hoop(radius), 0.5, (1, 0, 0.2))


def slab(shape: float) -> Part:
    """The hottest point of an evenly heated rectangle with cold edges."""
    length = 1 + shape
    tables = """supports = [{ on = "edge", temperature = 0 }]
loads = [{ source = "q" }]
responses.r = { quantity = "temperature", reduce = "max" }"""
    odd = np.arange(1, 30, 2)
    series = (-1) ** (odd // 2) / (odd**3 * np.cosh(odd * math.pi * length / 2))
    peak = 1 / 8 - 4 / math.pi**3 * float(series.sum())
    return Part(_rectangle(length), _HEAT + tables, peak, 0.3, (length / 2, 0))


def lagging(shape: float) -> Part:
    """The heat that a pipe loses."""
    radius = 3 + 5 * shape
    tables = """supports = [{ on = "bore", temperature = "q" }, { on = "outer", temperature = 0 }]
responses.r = { quantity = "heat-flow", on = "outer" }"""
    return Part(_annulus(radius), _HEAT + tables, math.pi / 2 / math.log(radius), 1.3, ())


def cable(shape: float) -> Part:
    """The temperature under a cable's sheath, which air cools."""
    radius = 3 + 3 * shape
    tables = """loads = [{ on = "bore", flux = "q" },
  { on = "outer", convection = { coefficient = 2, ambient = 0 } }]
responses.r = { quantity = "temperature", at = [1, 0] }"""
    return Part(_annulus(radius), _HEAT + tables, math.log(radius) + 0.5 / radius, 1.3, (1, 0))


def cavity(shape: float) -> Part:
    """The mean temperature of a heated cavity in a ball."""
    radius = 2 + shape
    tables = """supports = [{ on = "outer", temperature = 0 }]
loads = [{ on = "bore", flux = "q" }]
responses.r = { quantity = "temperature", on = "bore", reduce = "mean" }"""
    return Part(_octant(radius), _HEAT + tables, 1 - 1 / radius, 0.8, ())


def block(shape: float) -> Part:
    """The middle of a block with cold faces, which is heated most there."""
    length = 1 + shape
    geo = f"""SetFactory("OpenCASCADE"); Box(1) = {{0, 0, 0, {length}, 1, 1}};
Physical Volume("part") = {{1}}; Physical Surface("faces") = {{1:6}};
"""
    tables = f"""supports = [{{ on = "faces", temperature = 0 }}]
loads = [{{ source = "q * sin(pi * x / {length}) * sin(pi * y) * sin(pi * z)" }}]
responses.r = {{ quantity = "temperature", at = [{length / 2}, 0.5, 0.5] }}"""
    peak = 1 / (math.pi**2 * (2 + length**-2))
    return Part(geo, _HEAT + tables, peak, 0.33, (length / 2, 0.5, 0.5))


def slab_deviation(shape: float, correlation_length: float) -> float:
    """The deviation of the middle's temperature in `slab`, if q is a field of unit variance.

    Its kernel is Gaussian, which factors along the axes, as the sines of Green's function do.
    """
    odd = np.arange(1, 80, 2)
    nodes, weights = np.polynomial.legendre.leggauss(300)
    covariances, waves = [], []
    for side in (1 + shape, 1):
        kernel = np.exp(-((side / 2 * np.subtract.outer(nodes, nodes) / correlation_length) ** 2))
        cosines = np.cos(np.outer(odd, nodes) * math.pi / 2) * weights
        covariances.append(cosines @ kernel @ cosines.T)
        waves.append((odd * math.pi / side) ** 2)
    green = 1 / np.add.outer(*waves)
    return math.sqrt(np.sum(green * (covariances[0] @ green @ covariances[1])))


PLANE: tuple[Callable[[float], Part], ...] = (
    *(ring, hole, membrane, disc, cantilever, vessel),
    *(slab, lagging, cable),
)
SOLID: tuple[Callable[[float], Part], ...] = (ball, tube, cavity, block)
