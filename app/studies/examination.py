"""What can be known of a problem from a few solves: its state at the median, and its gradient."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from app.parallel.ranks import world
from app.reliability.limit_state import LimitState
from app.reliability.result import Doubt, plain
from app.studies.gradient_check import gradient_error

if TYPE_CHECKING:
    from app.problem import BuiltProblem, Problem

type Document = dict[str, Any]

FORMAT = 1
_TIGHT_TOLERANCE = 1e-13
#: A larger error can mislead the methods that follow the gradient.
_LARGEST_GRADIENT_ERROR = 1e-4
_NO_VALUE = Doubt(
    "no-value",
    "g has no value at the median inputs: the solve failed, or a formula is undefined there.",
)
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
        error = gradient_error(replace(outputs, value=lambda u: outputs.value(u)[:, 0]), seed)
        doubts = _gradient_doubts(error)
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
        return groups.spread(outputs, partial(examine, built))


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
        "groups": [
            {
                "name": group.name,
                "number": group.number,
                "dimension": group.dimension,
                "entities": len(group.entities),
            }
            for group in mesh.groups
        ],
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
