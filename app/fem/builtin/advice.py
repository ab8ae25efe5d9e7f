"""Notes and warnings on tables that are valid, but may not give what their author expects."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from app.fem.bindings import value_at_median
from app.fem.builtin.materials import Materials
from app.fem.builtin.parameters import Part
from app.fem.fitting import locked_share
from app.fem.physics.law import LoadLaw, Physics
from app.fem.places import Region, cover
from app.fem.spec import POSITIVE
from app.mesh.spec import Expression

#: A formula of the coordinates: its key, itself, where it acts, and its powers whose sums count.
type _Varying = tuple[str, Expression, Region, tuple[int, ...]]

#: A formula is unresolved if a rule of this much higher a degree changes its sum by this share.
_FINER, _UNRESOLVED = 8, 0.01
#: Of more cells or facets than this, only some are tried.
_MOST_TRIED = 500
#: With this share of a material in cut cells that are too stiff, responses are about 2% off.
_LOCKED = 0.08


def advise(part: Part, stages: Sequence[Physics], materials: Materials) -> None:
    """Add to the notes and warnings of a part whose terms and responses have all been made."""
    loads = {name: law for physics in stages for name, law in physics.loads.items()}
    part.notes.extend(_notes(part, stages, loads))
    for key, formula, region, powers in [*_moduli(part, materials), *_spread_loads(part, loads)]:
        if (error := _sampling_error(part, key, formula, region, powers)) > _UNRESOLVED:
            message = (
                f"{key} = {formula.text} changes too sharply for the cells, and its sum over them "
                f"is off by about {error:.0%}. For a jump, give each side a table with its own "
                "`where`. Else use smaller cells."
            )
            part.warnings.append(("place", message))
    for place in (table.place for table in part.spec.materials if table.place.where):
        if len(materials.cut) and locked_share(part.mesh, part.spec, place) > _LOCKED:
            message = (
                f"The border of {place.key} runs through cells at a slant, between very unlike "
                "materials. Those cells are too stiff, or conduct too well, by enough to move a "
                "response by several percent. Use smaller cells, or let the mesh follow the border."
            )
            part.warnings.append(("place", message))


def _notes(part: Part, stages: Sequence[Physics], loads: Mapping[str, LoadLaw]) -> Iterator[str]:
    spec, bound = part.spec, {binding.key for binding in part.bindings}
    for table in spec.materials:
        for name, law in (each for physics in stages for each in physics.properties.items()):
            if law.need and name in table.properties and f"{table.key}.{name}" not in bound:
                yield f"{table.key}.{name} has no effect without {law.need}."
        if "angle" in table.properties and "pi" in table.properties["angle"].text:
            yield f"{table.key}.angle is in degrees, and not in radians."
    is_plane = part.mesh.dimension == 2 and not part.revolves
    for load in spec.loads:
        if loads[load.kind].acts == "total" and is_plane and spec.thickness is None:
            yield f"{load.key}.{load.kind} acts on a thickness of 1: model.thickness is not set."
    for response in spec.responses:
        if response.reduce == "integral" and spec.thickness is not None:
            yield f"{response.key} is an integral in the plane, without model.thickness."
    points = part.mesh.points
    extent = np.ptp(points, axis=0)
    if len(part.on_axis(points)) and points[:, 1].min() > 0 and extent.argmax() == 0:
        yield (
            f"The mesh turns about the y axis, and so is a solid disc of radius {extent[0]:.6g}. "
            "If a tube along x was meant, swap x and y."
        )
    if spec.mesh.order == 1 and not stages[-1].is_scalar:
        yield (
            "First-order cells are too stiff in bending, unless many lie across each wall. "
            "mesh.order = 2 is safer."
        )


def _moduli(part: Part, materials: Materials) -> Iterator[_Varying]:
    """Their inverses count too, as they do for materials in series."""
    mesh = part.mesh
    for index, table in enumerate(part.spec.materials):
        for name, formula in table.properties.items():
            is_modulus = materials.properties[name.partition("[")[0]].limits == POSITIVE
            if is_modulus and not formula.names.isdisjoint("xyz"):
                region = cover(mesh, table.place, mesh.dimension)
                own = (materials.main[region.cells] == index) & ~np.isin(
                    region.cells, materials.cut
                )
                yield f"{table.key}.{name}", formula, region.take(own), (1, -1)


def _spread_loads(part: Part, loads: Mapping[str, LoadLaw]) -> Iterator[_Varying]:
    for load in part.spec.loads:
        acts = loads[load.kind].acts
        for formula in load.values:
            if acts != "total" and not formula.names.isdisjoint("xyz"):
                region = cover(part.mesh, load.place, part.mesh.dimension - (acts == "boundary"))
                yield f"{load.key}.{load.kind}", formula, region, (1,)


@np.errstate(all="ignore")
def _sampling_error(
    part: Part, key: str, formula: Expression, region: Region, powers: tuple[int, ...]
) -> float:
    """The greatest share by which the Gauss points miss the integral of one of its `powers`."""
    some = np.arange(len(region.rows)) % (1 + len(region.rows) // _MOST_TRIED) == 0
    region = region.take(some & (region.shares == 1))
    degree = part.degree if region.dimension == part.mesh.dimension else 2 * part.spec.mesh.order
    sums = []
    for sites in (region.sites(degree), region.sites(degree + _FINER)):
        values = value_at_median(part.spec, formula, sites.points, key)
        sums.append([sites.weights @ values**power for power in powers])
    sizes = [sites.weights @ np.abs(values) ** power for power in powers]
    return float(np.fmax.reduce(np.abs(np.subtract(sums[0], sums[1])) / sizes, initial=0))
