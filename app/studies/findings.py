"""Add to a result what its samples say of why the part fails. No solve is made."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from app.reliability.evidence import Mode
from app.reliability.limit_state import Array
from app.reliability.result import Result, plain
from app.studies import importance
from app.studies.failures import Failures, collect_failures, effective_size
from app.studies.threshold import threshold_curve

if TYPE_CHECKING:
    from app.problem import BuiltProblem

#: With fewer effective failed samples, not even the standard errors can be trusted.
_FEWEST_EFFECTIVE = 8
#: A longer vector's entries are left to the scene file.
_LONGEST_VECTOR = 1000


def add_findings(
    result: Result, assembly: "BuiltProblem | None", responses_by_g: Mapping[float, Array] = {}
) -> Result:
    """Fill in the modes, the importance, the sensitivities and the threshold curve.

    Args:
        result: With its evidence.
        assembly: None for a bare limit state, whose inputs have no names or units.
        responses_by_g: The responses that went with each value of g.
    """
    estimate = result.evidence
    if estimate is None or not estimate.probability or result.status == "interrupted":
        return result
    failures = collect_failures(estimate.parts)
    own_modes = estimate.modes
    if not own_modes and failures:
        estimate = replace(estimate, modes=(importance.typical_failure(failures, estimate),))
        note = "This method seeks no most likely failure state; the one given is from its samples."
        result = replace(result, evidence=estimate, notes=[*result.notes, note])
    result = replace(result, modes=[_describe(mode, assembly) for mode in estimate.modes])
    if assembly is None:
        return replace(result, threshold_curve=threshold_curve(estimate))

    shares = importance.mode_importance(own_modes, assembly.inputs.slices)
    if shares is None and failures:
        shares = importance.sample_importance(failures, assembly.inputs.slices, estimate.basis)
    result = replace(result, importance=shares)
    if not failures or effective_size(failures) < _FEWEST_EFFECTIVE:
        return result
    return _with_sensitivities(result, assembly, failures, responses_by_g)


def _describe(mode: Mode, assembly: "BuiltProblem | None") -> dict[str, Any]:
    entry = {"share": float(mode.share), "distance": float(np.linalg.norm(mode.point))}
    if assembly is None:
        return entry | ({"point": plain(mode.point)} if len(mode.point) <= _LONGEST_VECTOR else {})
    values = assembly.inputs.variable_values(mode.point[None])
    return entry | {
        "variables": {name: plain(v[0]) for name, v in values.items() if v.size <= _LONGEST_VECTOR},
        "importance": importance.point_importance(mode.point, assembly.inputs.slices),
    }


def _with_sensitivities(
    result: Result,
    assembly: "BuiltProblem",
    failures: Sequence[Failures],
    responses_by_g: Mapping[float, Array],
) -> Result:
    from app.studies.sensitivity import constant_sensitivity, constant_slopes, input_sensitivities

    assert result.evidence and result.failure_probability
    constants, inputs = assembly.problem.constants, assembly.inputs
    found = list(input_sensitivities(inputs, failures))
    threshold = None
    for name, slopes in constant_slopes(assembly, failures, responses_by_g).items():
        known = np.concatenate(slopes)
        known = known[np.isfinite(known)]
        if not len(known):
            continue
        if sensitivity := constant_sensitivity(name, constants[name], slopes, failures):
            found.append(sensitivity)
        if threshold is None and np.ptp(known) < 1e-6 * abs(known[0]):
            threshold = name, constants[name], float(np.median(known))

    covered = {sensitivity.name for sensitivity in found}
    in_g = sorted(assembly.problem.g.constants)
    left_out = [name for name in (*inputs.slices, *in_g) if name not in covered]
    note = (
        f"The samples give no sensitivity to {', '.join(left_out)}. "
        "Compare two runs that differ by --set, with one seed."
    )
    cv = result.cv or 0.0
    return replace(
        result,
        sensitivities=[each.to_dict(result.failure_probability, cv) for each in found],
        threshold_curve=threshold_curve(result.evidence, threshold),
        notes=[*result.notes, note] if left_out else result.notes,
    )
