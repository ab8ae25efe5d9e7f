"""Problems with known answers, drawn at random from the parts, each with two meshes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.special import ndtr

from benchmarks.continuum import parts
from benchmarks.continuum.parts import Part

_EACH = 3
#: A good mesh has second-order cells, smaller than the coarse ones by these factors: everywhere,
#: and at the hot point. Away from that, they grow by this share of the distance.
_FINER = {2: (6, 40), 3: (2.5, 12)}
_GROWTH = 0.2


@dataclass(frozen=True)
class Case:
    """A problem's two files, and the pf of the part itself."""

    name: str
    geo: str
    toml: str
    probability: float

    def write(self, folder: Path) -> Path:
        """Put the files into `folder`, and give the problem file's path."""
        (folder / f"{self.name}.geo").write_text(self.geo)
        path = folder / f"{self.name}.toml"
        path.write_text(f'mesh.file = "{self.name}.geo"\n{self.toml}\n')
        return path


def meshed(part: Part, size: float, near: float | None = None, *, quads: bool = False) -> str:
    """The part's script with this cell size, and the size `near` at its hot point."""
    script = f"{part.geo}Mesh.MeshSizeMax = {size}; Mesh.MeshSizeFromPoints = 0;\n"
    if near and part.hot:
        squares = " + ".join(
            f"({axis} - {at})^2" for axis, at in zip("xyz", part.hot, strict=False)
        )
        script += f"""Field[1] = MathEval; Field[1].F = "{near} + {_GROWTH} * sqrt({squares})";
Background Field = 1; Mesh.MeshSizeExtendFromBoundary = 0;
"""
    return script + ("Mesh.RecombineAll = 1; Mesh.RecombinationAlgorithm = 3;\n" if quads else "")


def loaded(part: Part, index: float, load: float, strength: float) -> str:
    """The tables for a lognormal load and strength, with these deviations of their logarithms."""
    median = part.response * math.exp(index * math.hypot(load, strength))

    def lognormal(median: float, deviation: float) -> str:
        mean, cv = median * math.exp(deviation**2 / 2), math.sqrt(math.expm1(deviation**2))
        return f'{{ distribution = "lognormal", mean = {mean}, cv = {cv} }}'

    return f"""variables.q = {lognormal(1, load)}
variables.limit = {lognormal(median, strength)}
failure.g = "limit - r"
{part.tables}"""


def draw(seed: int) -> Iterator[tuple[Case, Case]]:
    """Each problem on a coarse mesh, and on a good one."""
    rng = np.random.default_rng(seed)
    for number in range(1, _EACH + 1):
        for dimension, kinds in ((2, parts.PLANE), (3, parts.SOLID)):
            for kind in kinds:
                yield _with_variables(rng, kind, number, dimension)
        yield _with_field(rng, number)


def _with_variables(
    rng: np.random.Generator, kind: Callable[[float], Part], number: int, dimension: int
) -> tuple[Case, Case]:
    part, index = kind(round(rng.random(), 2)), rng.uniform(3, 4.7)
    tables = loaded(part, index, rng.uniform(0.08, 0.25), rng.uniform(0.04, 0.1))
    order = 1 if number == 1 else 2 if number == 2 else rng.integers(1, 3)
    quads = dimension == 2 and rng.random() < 0.3
    size = part.size * rng.uniform(0.7, 1.3) * (0.6 if order == 1 else 1)
    name, geo = f"{kind.__name__}-{number}", meshed(part, size, quads=quads)
    coarse = Case(name, geo, f"mesh.order = {order}\n{tables}", float(ndtr(-index)))
    geo = meshed(part, *(part.size / finer for finer in _FINER[dimension]), quads=quads)
    return coarse, replace(coarse, name=f"{name}-good", geo=geo, toml=tables)


def _with_field(rng: np.random.Generator, number: int) -> tuple[Case, Case]:
    """A slab whose source is a normal field, with too few terms beside its coarse mesh."""
    shape, length, index = round(rng.random(), 2), rng.uniform(0.2, 0.4), rng.uniform(3, 4.7)
    part = parts.slab(shape)
    limit = part.response + index * 0.3 * parts.slab_deviation(shape, length)
    middle = part.tables.replace('reduce = "max"', f"at = {list(part.hot)}")

    def tables(truncation: str) -> str:
        field = f'distribution = "normal", mean = 1, std = 0.3, length = {length}, {truncation}'
        return f'fields.q = {{ kernel = "gaussian", {field} }}\nfailure.g = "{limit} - r"\n{middle}'

    name, few = f"patchy-{number}", f"terms = {rng.integers(2, 9)}"
    coarse = Case(name, meshed(part, part.size), tables(few), float(ndtr(-index)))
    geo = meshed(part, *(part.size / finer for finer in _FINER[2]))
    return coarse, replace(coarse, name=f"{name}-good", geo=geo, toml=tables("variance = 0.99"))
