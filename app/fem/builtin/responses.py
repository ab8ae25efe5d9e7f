"""The responses of a problem file: where each is read, its value, and its derivatives."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from app.fem.sites import Nodes, Sites, point_sites, quadrature_sites
from app.fem.spec import Response
from app.mesh import boundary_distance, locate, nearest_gauss_point, select_any
from app.mesh.data import format_point
from app.mesh.spec import Array


def plan_reading(
    response: Response, nodes: Nodes, *, revolves: bool = False
) -> tuple[Sites, dict[str, Any]]:
    """The sites of a response, and the points, weights and reduction of their bins."""
    mesh = nodes.mesh
    if response.at is not None:
        key = f"{response.key}.at"
        if response.sample == "gauss-point":
            cell, position, _ = nearest_gauss_point(mesh, response.at, nodes.order, key)
            sites = point_sites(mesh, np.array([cell]), position[None])
        else:
            sites = point_sites(mesh, *locate(mesh, response.at, key))
        return sites, {"points": sites.points[:1]}
    selection = select_any(mesh, response.place) if response.place else []
    dimension, rows = selection[0] if selection else (mesh.dimension, mesh.vertices)
    if response.reduce in ("max", "min"):
        # Groups of several dimensions all count; a condition only repeats its highest one.
        chosen = selection if response.place and response.place.on else [(dimension, rows)]
        sites = _join([nodes.sites(*found) for found in chosen])
        points = sites.points[np.unique(sites.bins, return_index=True)[1]]
        return sites, {"points": points, "reduce": response.reduce}
    sites = quadrature_sites(mesh, dimension, rows, 2 * nodes.order)
    weights = sites.weights
    radii = sites.points[:, 0]
    if revolves and (response.reduce == "integral" or radii.max() > 1e-8 * mesh.extent):
        weights = 2 * np.pi * radii * weights
    if response.reduce == "mean":
        weights = weights / weights.sum()
    if response.pointwise:
        apart = replace(sites, weights=np.ones(len(weights)), bins=np.arange(len(weights)))
        return apart, {"points": sites.points, "weights": weights, "reduce": "sum"}
    return replace(sites, weights=weights), {}


def describe_move(response: Response, nodes: Nodes, point: Array) -> str:
    """A note on where a ``gauss-point`` response is really read."""
    asked = np.array(response.at)[: len(point)]
    return (
        f"{response.name} is read at the Gauss point {format_point(point)}: "
        f"{np.linalg.norm(point - asked):.3g} from {format_point(asked)}, and "
        f"{boundary_distance(nodes.mesh, point):.3g} from the nearest boundary."
    )


def _join(groups: Sequence[Sites]) -> Sites:
    """All sites in a row, with each group's bins after those of the one before."""
    starts = np.cumsum([0, *(sites.bins.max() + 1 for sites in groups)])
    shifted = [replace(sites, bins=sites.bins + starts[k]) for k, sites in enumerate(groups)]
    return Sites(*map(np.concatenate, zip(*(vars(s).values() for s in shifted), strict=True)))
