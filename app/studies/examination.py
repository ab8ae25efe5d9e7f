"""What can be known of a problem from a few solves: its state at the median, and its gradient."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from app.mesh import MeshData, bounds
from app.mesh.data import Group
from app.parallel.ranks import world
from app.reliability.limit_state import Array, LimitState
from app.reliability.result import Doubt, plain

if TYPE_CHECKING:
    from app.problem import BuiltProblem, Problem

type Document = dict[str, Any]

FORMAT = 1
_TIGHT_TOLERANCE = 1e-13
#: A larger error can mislead the methods that follow the gradient.
_LARGEST_GRADIENT_ERROR = 1e-4
#: Tried in turn until the error is this small: curvature spoils a long step, rounding a short one.
_STEPS = (1e-3, 1e-4, 1e-5, 1e-2, 1e-6)
_GOOD_ENOUGH = 1e-7
#: The test point's distance from the origin in each coordinate, tried in turn while solves fail.
_SPREADS = (0.7, 0.2, 0.01)
_NO_VALUE = Doubt(
    "no-value",
    "g has no value at the median inputs: the solve failed, or a formula is undefined there.",
)
_NO_GRADIENT = "The model gives no gradient, so methods that need one take finite differences."
_NOTHING_RANDOM = "Nothing is random. To get a probability, add a variable or a field."
_ALREADY_FAILS = (
    "g <= 0 at the median inputs, where the part thus fails. If that is not meant, check the sign "
    "of g and the units."
)


def solve_at_median(problem: "Problem", *, ranks_per_solve: int = 1) -> Document:
    """The responses and g where all standard normal inputs are 0. Collective."""
    return _with_model(problem, ranks_per_solve, _median, tight=False)


def check_problem(problem: "Problem", *, seed: int = 0, ranks_per_solve: int = 1) -> Document:
    """That, with the mesh's groups, the inputs and the gradient's error. Collective."""

    def check(built: "BuiltProblem", outputs: LimitState) -> Document:
        document = _median(built, outputs)
        error, doubts = None, []
        if outputs.gradient:
            error = gradient_error(replace(outputs, value=lambda u: outputs.value(u)[:, 0]), seed)
            doubts = _gradient_doubts(error)
        else:
            document["notes"].append(_NO_GRADIENT)
        if not built.dimension:
            document["notes"].append(_NOTHING_RANDOM)
        return document | {
            **_describe_mesh(built),
            "inputs": _describe_inputs(built),
            "gradient_error": error,
            "passed": document["g"] is not None and not doubts,
            "warnings": document["warnings"] + plain(doubts),
        }

    return _with_model(problem, ranks_per_solve, check, tight=True)


def _with_model(
    problem: "Problem",
    ranks_per_solve: int,
    examine: Callable[["BuiltProblem", LimitState], Document],
    *,
    tight: bool,
) -> Document:
    """Build on every solve group. `examine` gets a limit state whose rows are g and responses."""
    groups = world().groups(ranks_per_solve)
    with closing(groups.build(problem.build)) as built:
        if tight and built.model:
            built.model.set_tolerance(_TIGHT_TOLERANCE)
        if built.dimension:
            outputs = LimitState(built.dimension, built.outputs, built.limit_state.gradient)
        else:  # A limit state has at least one coordinate.
            outputs = LimitState(1, lambda points: built.outputs(points[:, :0]), np.zeros_like)
        with groups.spread(outputs) as spread:
            document = examine(built, spread) if spread else {}
    return world().on_root(lambda: document)


def _median(built: "BuiltProblem", outputs: LimitState) -> Document:
    g, *responses = outputs.value(np.zeros((1, outputs.dimension)))[0]
    model = built.model
    return plain(
        {
            "format": FORMAT,
            "responses": dict(zip(built.response_names, responses, strict=True)),
            "g": g,
            "dimension": built.dimension,
            "unknowns": model.unknowns if model else None,
            "read_points": model.read_points if model else {},
            "notes": [*built.notes, *([_ALREADY_FAILS] if g <= 0 else [])],
            "warnings": [*built.warnings, *([] if np.isfinite(g) else [_NO_VALUE])],
        }
    )


def gradient_error(limit_state: LimitState, seed: int = 0) -> float | None:
    """The gradient's error relative to its length, at a random point; None if solves fail there.

    The point is off the origin, where symmetry can hide an error and `min` often has a kink. One
    difference is taken along the gradient, and one along a standard normal vector, which sees an
    error in any direction at its full size.
    """
    assert limit_state.gradient is not None
    offset, random_direction = np.random.default_rng(seed).standard_normal(
        (2, limit_state.dimension)
    )
    for spread in _SPREADS:
        point = spread * offset
        gradient = limit_state.gradient(point[None])[0]
        if np.isfinite(gradient).all():
            error = _error_at(limit_state, point, gradient, random_direction)
            if np.isfinite(error):
                return error
    return None


def _error_at(limit_state: LimitState, point: Array, gradient: Array, direction: Array) -> float:
    length = float(np.linalg.norm(gradient))
    directions = np.array([direction, gradient / length] if length else [direction])
    errors = np.full(len(directions), np.inf)
    for step in _STEPS:
        shifts = step * np.vstack([directions, -directions])
        ahead, behind = np.split(limit_state.value(point + shifts), 2)
        differences = (ahead - behind) / (2 * step)
        scale = length or float(np.abs(differences).max()) or 1.0
        errors = np.fmin(errors, np.abs(differences - directions @ gradient) / scale)
        if errors.max() <= _GOOD_ENOUGH:
            break
    return float(errors.max())


def _gradient_doubts(error: float | None) -> list[Doubt]:
    if error is None:
        return [Doubt("gradient", "The gradient was not tested: g has no value near the median.")]
    if error <= _LARGEST_GRADIENT_ERROR:
        return []
    message = (
        f"The gradient is off by {error:.1e} of its length. If another --seed agrees, g is not "
        "smooth or its solves are inexact: mend that, or use --method subset, which needs none."
    )
    return [Doubt("gradient", message)]


def _describe_mesh(built: "BuiltProblem") -> Document:
    mesh = built.mesh
    if mesh is None:
        return {"mesh": None, "groups": []}
    return {
        "mesh": {
            "cell_type": mesh.cell_type,
            "cells": len(mesh.cells),
            "nodes": len(mesh.points),
            "lower": mesh.points.min(axis=0).tolist(),
            "upper": mesh.points.max(axis=0).tolist(),
        },
        "groups": [_describe_group(mesh, group) for group in mesh.groups],
    }


def _describe_group(mesh: MeshData, group: Group) -> Document:
    lower, upper = plain(bounds(mesh, group)) if len(group.entities) else (None, None)
    return {
        "name": group.name,
        "number": group.number,
        "kind": group.kind,
        "dimension": group.dimension,
        "entities": len(group.entities),
        "lower": lower,
        "upper": upper,
    }


def _describe_inputs(built: "BuiltProblem") -> list[Document]:
    inputs = built.inputs
    kinds = [(name, "variable", each, each) for name, each in inputs.variables.items()]
    fields = [(name, "field", each.marginal, each) for name, each in inputs.fields.items()]
    return [
        {
            "name": name,
            "kind": kind,
            "size": inputs.slices[name].stop - inputs.slices[name].start,
            "median": marginal.median,
            "description": described.describe(),
        }
        for name, kind, marginal, described in kinds + fields
    ]
