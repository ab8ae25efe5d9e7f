"""The terms that loads add to the residual, and the springs that tie a part to its surroundings."""

from dataclasses import dataclass, replace

import numpy as np
import ufl

from app.fem.bindings import value_at_median
from app.fem.builtin.body import Body
from app.fem.builtin.parameters import Parameters, Part
from app.fem.physics.law import LoadLaw
from app.fem.places import Region, cover, extent_of, spill_warnings
from app.fem.points import Expr
from app.fem.sites import Sites, point_sites
from app.fem.spec import Limits, Load
from app.fem.terms import Term
from app.mesh import locate
from app.mesh.spec import Array, Place


@dataclass(frozen=True)
class Tie:
    """A term that holds a part by its boundary: a spring, a slanted roller, or convection.

    Attributes:
        directions: Of the motion that it resists on each facet, shape (f, components); 0 for none.
    """

    region: Region
    at: Parameters
    integrand: Expr
    directions: Array


def load_terms(body: Body) -> tuple[list[Term], list[Tie]]:
    """Those of the loads that belong to the body's physics, with the ties apart."""
    part, mesh = body.part, body.part.mesh
    terms, ties = [], []
    for load in part.spec.loads:
        law = body.physics.loads.get(load.kind)
        if law is None or law.acts == "warming":
            continue
        if law.acts == "total":
            at = part.at(force_sites(part, load)[1])
            terms.append(at.term(_work(body, load, law, at)))
        elif law.acts == "cells":
            region = cover(mesh, load.place, mesh.dimension)
            terms += [at.term(at.depth * _work(body, load, law, at)) for at in part.over(region)]
        else:
            region, at = boundary_of(part, load.place)
            integrand = at.depth * _work(body, load, law, at, normal_at(region, at))
            if law.stiffens:
                sizes = value_at_median(part.spec, load.values[0], region.centres(), load.key)
                ties.append(Tie(region, at, integrand, np.sign(sizes)[:, None]))
            else:
                terms.append(at.term(integrand))
    return terms, ties


def boundary_of(part: Part, place: Place) -> tuple[Region, Parameters]:
    """The boundary's facets at a place, and their Gauss points, with a bin for each facet."""
    region = cover(part.mesh, place, part.mesh.dimension - 1)
    part.warnings.extend(spill_warnings(region, place))
    return region, part.at(region.sites(2 * part.spec.mesh.order))


def normal_at(region: Region, at: Parameters) -> Expr:
    """The outward normal at the points of `boundary_of`."""
    assert at.sites is not None
    return at.data(region.outward_normals(at.sites))


def force_sites(part: Part, load: Load) -> tuple[int, Sites]:
    """The dimension of a total force's place, and its sites, with weights that add up to 1."""
    if load.at is not None:
        return 0, point_sites(part.mesh, *locate(part.mesh, load.at, f"{load.key}.at"))
    extent = extent_of(part.mesh, load.place, support=True)
    sites = extent.sites(2 * part.spec.mesh.order)
    weights = sites.weights
    if extent.dimension:
        weights = weights * part.circumferences(sites)
        if (thickness := part.spec.thickness) is not None:
            weights *= value_at_median(part.spec, thickness, sites.points, "model.thickness")
    return extent.dimension, replace(sites, weights=weights / weights.sum())


def _work(body: Body, load: Load, law: LoadLaw, at: Parameters, normal: Expr = None) -> Expr:
    key = f"{load.key}.{load.kind}"
    limits = law.parts.values() or [Limits()] * len(load.values)
    values = [at.formula(key, *each) for each in zip(load.values, limits, strict=True)]
    return law.work(body.u, body.v, ufl.as_vector(values), normal)
