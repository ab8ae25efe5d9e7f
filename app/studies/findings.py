"""Add to a result what its samples say of why the part fails. No solve is made."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from app.reliability.evidence import Mode
from app.reliability.result import Result, plain
from app.studies.failures import FEWEST_EFFECTIVE, Failures, collect_failures, effective_size
from app.studies.hot_spots import with_hot_spots
from app.studies.importance import importance, mode_importance, typical_failure
from app.studies.threshold import threshold_curve

if TYPE_CHECKING:
    from app.problem import BuiltProblem

#: A longer vector's entries are left to the scene file.
_LONGEST_VECTOR = 1000


def add_findings(result: Result, built: "BuiltProblem | None") -> Result:
    """Fill in the modes, the importance, the sensitivities and the threshold curve.

    Args:
        result: With its evidence.
        built: None for a bare limit state, whose inputs have no names or units.
    """
    result = with_hot_spots(result, built)
    estimate = result.evidence
    if estimate is None or not estimate.probability or result.status == "interrupted":
        return result
    failures = collect_failures(estimate.parts)
    if built:
        result = replace(result, importance=importance(estimate, failures, built.inputs.slices))
    if not estimate.modes and failures:
        estimate = replace(estimate, modes=(typical_failure(failures, estimate),))
        note = "This method seeks no most likely failure state; the one given is from its samples."
        result = replace(result, evidence=estimate, notes=[*result.notes, note])
    result = replace(result, modes=[_describe(mode, built) for mode in estimate.modes])
    if built is None:
        return replace(result, threshold_curve=threshold_curve(estimate))
    if estimate.modes:
        from app.problem.advice import tail_notes

        tails = tail_notes(built.inputs, estimate.modes[0].point)
        result = replace(result, notes=[*result.notes, *tails])
    if not failures or effective_size(failures) < FEWEST_EFFECTIVE:
        note = "Too few independent samples failed to give sensitivities. Lower --target-cv."
        return replace(result, notes=[*result.notes, note])
    return _with_sensitivities(result, built, failures)


def _describe(mode: Mode, built: "BuiltProblem | None") -> dict[str, Any]:
    entry = {"share": float(mode.share), "distance": float(np.linalg.norm(mode.point))}
    entry |= {"place": plain(mode.place)} if mode.place else {}
    if built is None:
        return entry | ({"point": plain(mode.point)} if len(mode.point) <= _LONGEST_VECTOR else {})
    values = built.inputs.variable_values(mode.point[None])
    return entry | {
        "variables": {name: plain(v[0]) for name, v in values.items() if v.size <= _LONGEST_VECTOR},
        "importance": mode_importance(mode, built.inputs.slices),
    }


def _with_sensitivities(
    result: Result, built: "BuiltProblem", failures: Sequence[Failures]
) -> Result:
    from app.studies.sensitivity import constant_sensitivity, constant_slopes, input_sensitivities

    assert result.evidence and result.failure_probability
    constants, inputs = built.problem.constants, built.inputs
    found = list(input_sensitivities(inputs, failures))
    threshold = None
    for name, slopes in constant_slopes(built, failures).items():
        known = np.concatenate(slopes)
        known = known[np.isfinite(known)]
        if not len(known):
            continue
        if sensitivity := constant_sensitivity(name, constants[name], slopes, failures):
            found.append(sensitivity)
        if threshold is None and np.ptp(known) < 1e-6 * abs(known[0]):
            threshold = name, constants[name], float(np.median(known))

    covered = {sensitivity.name for sensitivity in found}
    in_g = sorted(built.problem.g.constants)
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
