"""All that the report shows beyond ``result.json``, gathered while the model is still at hand."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from app.reliability.evidence import Estimate
from app.reliability.limit_state import Array
from app.reliability.result import Result
from app.report.marks import Mark, collect_marks
from app.report.part import Part, make_part
from app.report.samples import Samples, collect_samples

if TYPE_CHECKING:
    from app.problem import BuiltProblem

MOST_MODES = 3
_MOST_DIRECTIONS = 4
#: A later mode, or a later eigenvalue, is shown if it is at least this much of the first.
_LEAST_MODE, _LEAST_EIGENVALUE = 1e-3, 1e-8


@dataclass(frozen=True)
class State:
    """The fields and the solution at the part's nodes, where mode number `mode` is likeliest."""

    mode: int
    values: dict[str, Array]


@dataclass(frozen=True)
class Direction:
    """One unit vector of the failure-informed subspace, signed to point towards failure.

    Attributes:
        components: A scalar variable's component; the length of a vector's or a field's.
        vectors: Each vector variable's components.
        fields: What a unit step adds to each field's underlying unit Gaussian, at the nodes.
    """

    components: dict[str, float]
    vectors: dict[str, Array]
    fields: dict[str, Array]


@dataclass(frozen=True, kw_only=True)
class Scene:
    """What a run's pictures are drawn from.

    Attributes:
        stamp: From `stamp_of`: the result that this belongs to.
        fields: Each random field's number of terms, and the share of its variance that they hold.
        quantities: The results in the states that the responses read, those in g first.
        remarks: Why something that could be expected is not here.
        sample_counts: How many rows the sample files have, and out of how many.
        samples: Those rows. They have files of their own, so a stored scene is without them.
    """

    stamp: list[Any]
    part: Part | None = None
    marks: tuple[Mark, ...] = ()
    fields: dict[str, tuple[int, float]] = field(default_factory=dict)
    quantities: tuple[str, ...] = ()
    states: tuple[State, ...] = ()
    directions: tuple[Direction, ...] = ()
    remarks: tuple[str, ...] = ()
    sample_counts: tuple[int, int] | None = None
    samples: Samples | None = None


def stamp_of(result: Result) -> list[Any]:
    """What tells a result from an earlier one in the same folder."""
    return [result.method, result.seed, result.calls.total, result.failure_probability]


def collect_scene(result: Result, assembly: "BuiltProblem | None") -> Scene:
    """Gather the scene, with one solve for each of the first few failure modes."""
    evidence = result.evidence or Estimate(None)
    to_variables = assembly.inputs.variable_values if assembly else None
    samples = collect_samples(evidence.parts, result.dimension, to_variables)
    scene = Scene(
        stamp=stamp_of(result),
        directions=_directions(evidence, assembly),
        sample_counts=(len(samples.weights), samples.total) if samples else None,
        samples=samples,
    )
    if not (assembly and assembly.mesh and assembly.model and assembly.problem.model_spec):
        return scene
    states, remarks = _states(result, evidence, assembly)
    fields = assembly.inputs.fields
    return replace(
        scene,
        part=make_part(assembly.mesh),
        marks=collect_marks(assembly.problem.model_spec, assembly.mesh, assembly.model.read_points),
        fields={name: (int(f.terms), float(f.variance_share)) for name, f in fields.items()},
        quantities=_quantities(assembly, states[0].values) if states else (),
        states=states,
        remarks=remarks,
    )


def _states(
    result: Result, evidence: Estimate, assembly: "BuiltProblem"
) -> tuple[tuple[State, ...], tuple[str, ...]]:
    if result.status == "interrupted":
        return (), ("The run was stopped, so no solve was spent on pictures.",)
    states, remarks = [], []
    for number, mode in enumerate(evidence.modes[:MOST_MODES], 1):
        if mode.share < _LEAST_MODE * evidence.modes[0].share:
            break
        values = assembly.state(mode.point)
        solved = [array for name, array in values.items() if name not in assembly.inputs.fields]
        if not any(np.isfinite(array).any() for array in solved):
            remarks.append(f"The model could not be solved in the state of mode {number}.")
        states.append(State(number, {name: np.asarray(a, float) for name, a in values.items()}))
    return tuple(states), tuple(remarks)


def _quantities(assembly: "BuiltProblem", values: dict[str, Array]) -> tuple[str, ...]:
    """What the responses read, and then the usual measure of the solution."""
    assert assembly.problem.model_spec
    used = assembly.problem.g.names
    responses = sorted(assembly.problem.model_spec.responses, key=lambda r: r.name not in used)
    read = [response.quantity for response in responses]
    read = [name for name in read if name in values or name.rpartition("-")[0] in values]
    if not any("stress" in name for name in read) and "von-mises" in values:
        read.append("von-mises")
    solved = [name for name in values if name not in assembly.inputs.fields]
    return tuple(dict.fromkeys(read or solved))


def _directions(evidence: Estimate, assembly: "BuiltProblem | None") -> tuple[Direction, ...]:
    if evidence.basis is None or evidence.basis.shape[1] == 1:
        return ()
    basis = evidence.basis[:_MOST_DIRECTIONS]
    if evidence.eigenvalues is not None and len(evidence.eigenvalues):
        basis = basis[: np.sum(evidence.eigenvalues > _LEAST_EIGENVALUE * evidence.eigenvalues[0])]
    if evidence.modes:
        basis = basis * np.where(basis @ evidence.modes[0].point < 0, -1, 1)[:, None]
    if assembly is None:
        return tuple(Direction({}, {"u": row}, {}) for row in basis)
    inputs = assembly.inputs
    shapes = {name: _field_shapes(assembly, name, basis) for name in inputs.fields}
    directions = []
    for index, row in enumerate(basis):
        blocks = {name: row[block] for name, block in inputs.slices.items()}
        whole = {name: b for name, b in blocks.items() if name in shapes or len(b) > 1}
        directions.append(
            Direction(
                components={
                    name: float(np.linalg.norm(block) if name in whole else block[0])
                    for name, block in blocks.items()
                },
                vectors={name: block for name, block in whole.items() if name not in shapes},
                fields={name: values[index] for name, values in shapes.items()},
            )
        )
    return tuple(directions)


def _field_shapes(assembly: "BuiltProblem", name: str, basis: Array) -> Array:
    """A field's part of each direction at the mesh's nodes, shape (r, n)."""
    assert assembly.mesh
    return assembly.inputs.at({name: assembly.mesh.points}).changes(basis, [name])[name]
