"""The responses of a problem file: where each is read, and what is read there."""

from dataclasses import replace
from typing import Any

import numpy as np

from app.fem.builtin.body import Body
from app.fem.builtin.loads import force_sites
from app.fem.builtin.parameters import Part
from app.fem.physics.law import Quantity, State
from app.fem.places import extent_of
from app.fem.points import Expr
from app.fem.responses import Measure, Output, PointOutput
from app.fem.sites import Sites, join, point_sites
from app.fem.spec import Response
from app.mesh import boundary_distance, locate, nearest_gauss_point, select_any
from app.mesh.data import Indices, format_point
from app.mesh.spec import Place

_SUMS = ("mean", "integral")
#: With this share of one material, a cell is cut only by a tolerance, as in ``y > 1.999``.
_UNMIXED = 0.98


def local_output(body: Body, response: Response) -> Output:
    """A quantity at a point, or at the points from which it is reduced over a place."""
    part, earlier = body.part, len(body.part.bindings)
    sites = plan_sites(part, response)
    if response.reduce in ("max", "min"):
        sites = _by_material(sites, body.materials.main)
    quantity = body.physics.quantities.get(response.quantity or "", Quantity(lambda _: 0.0))
    output = output_at(part, response, sites, quantity.of(state_at(body, sites)), quantity.measure)
    read = [
        each for each in part.bindings[earlier:] if each.coefficient in set(output.coefficients)
    ]
    part.bindings[earlier:] = read
    if read and response.reduce not in _SUMS:
        _warn_of_forces(body, response, sites)
        _warn_of_borders(body, response, sites)
    return output


def output_at(
    part: Part, response: Response, sites: Sites, expression: Expr, measure: Measure | None = None
) -> Output:
    """An expression, or its `measure`, at the sites that `plan_sites` gave."""
    layout: dict[str, Any] = {}
    if response.reduce not in _SUMS:
        points = sites.points[np.unique(sites.bins, return_index=True)[1]]
        layout = {"points": points, "reduce": response.reduce}
    elif response.pointwise:
        layout = {"points": sites.points, "weights": sites.weights, "reduce": "sum"}
        sites = replace(sites, weights=np.ones(len(sites.bins)), bins=np.arange(len(sites.bins)))
    return PointOutput(part.domain, expression, own_sites(part, sites), measure, **layout)


def own_sites(part: Part, sites: Sites) -> Sites:
    """This rank's, with those on an axis of revolution exactly on it."""
    own = part.domain.mine(sites)
    own.points[part.on_axis(own.points), 0] = 0
    return own


def state_at(body: Body, sites: Sites, *, anchored: bool = True) -> State:
    """The state in the material at those of the `sites` that are this rank's."""
    mixed = bool(np.isin(sites.cells, body.materials.cut).any())
    return body.layers(body.part.at(sites), mixed=mixed, anchored=anchored)[0].state


def plan_sites(part: Part, response: Response) -> Sites:
    """With a bin for each node of a maximum or a minimum, and else with one."""
    mesh, place = part.mesh, response.place or Place(key=response.key)
    if response.at is not None:
        return _point(part, response, response.at)
    if response.reduce in ("max", "min") and place.where is None:
        return join([part.nodes.sites(*found) for found in select_any(mesh, place)])
    extent = extent_of(mesh, place)
    if response.reduce in ("max", "min"):
        nodes = part.nodes.sites(extent.dimension, extent.region.whole)
        return join([nodes, extent.corner_sites()])
    sites = extent.sites(2 * part.spec.mesh.order)
    weights = sites.weights * part.circumferences(sites)
    if response.reduce == "mean":
        weights /= weights.sum()
    elif len(part.on_axis(sites.points)) == len(weights):
        weights *= 0
    return replace(sites, weights=weights, bins=0 * sites.bins)


def _by_material(sites: Sites, of_cells: Indices) -> Sites:
    """Give a node a bin for each material around it, since their mean would hide a peak."""
    _, bins = np.unique(
        sites.bins * (of_cells.max() + 1) + of_cells[sites.cells], return_inverse=True
    )
    return replace(sites, weights=1 / np.bincount(bins)[bins], bins=bins)


def _point(part: Part, response: Response, at: tuple[float, ...]) -> Sites:
    mesh, key = part.mesh, f"{response.key}.at"
    if response.sample != "gauss-point":
        return point_sites(mesh, *locate(mesh, at, key))
    cell, position, point = nearest_gauss_point(mesh, at, part.spec.mesh.order, key)
    asked = np.array(at)[: len(point)]
    part.notes.append(
        f"{response.name} is read at the Gauss point {format_point(point)}: "
        f"{np.linalg.norm(point - asked):.3g} from {format_point(asked)}, and "
        f"{boundary_distance(mesh, point):.3g} from the nearest boundary."
    )
    return point_sites(mesh, np.array([cell]), position[None])


def _warn_of_borders(body: Body, response: Response, sites: Sites) -> None:
    """If a stress is read where materials meet."""
    part, materials = body.part, body.materials
    if np.isin(sites.cells, materials.cut[materials.shares.max(axis=1) < _UNMIXED]).any():
        message = (
            f"{response.key} is read in cells that a material's border cuts. Single values there "
            "can be far off, unless the border runs parallel to the mesh's lines. Let the mesh "
            "follow the border, or take a mean."
        )
        part.warnings.append(("place", message))
    elif response.at is not None and np.ptp(materials.main[sites.cells]):
        part.notes.append(
            f"{response.key} is read on the border of two materials, as the mean of both sides. "
            "Move the point into one of them for its own value."
        )


def _warn_of_forces(body: Body, response: Response, sites: Sites) -> None:
    """If a stress is read in or beside a cell in which a force acts on no area."""
    part, vertices = body.part, body.part.mesh.vertices
    for load in part.spec.loads:
        if load.kind in body.physics.loads and body.physics.loads[load.kind].acts == "total":
            dimension, loaded = force_sites(part, load)
            near = np.isin(vertices[sites.cells], vertices[loaded.cells]).any()
            if near and dimension < part.mesh.dimension - 1:
                message = (
                    f"{response.key} reads a stress under the force of {load.key}, which acts on "
                    "no area. The stress is infinite there in theory, so its value depends on the "
                    "mesh alone. Spread the force over a face, or read the stress further away."
                )
                part.warnings.append(("point-force", message))
