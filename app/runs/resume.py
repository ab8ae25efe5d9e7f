"""What may differ between a stored run and the one that goes on with it, and what the user hears.

A change by the user is refused. A change by a later release is not: what still holds is used.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from app.reliability.limit_state import LimitState
from app.reliability.methods import ChosenMethod
from app.reliability.result import Doubt
from app.runs.folder import Manifest
from app.runs.journal import MODEL_REVISION
from app.runs.options import MESH_SETTINGS, STOPPING_RULES, Options, changes, refuse
from app.runs.provenance import code_digest
from app.runs.replay import Kind, Replay, SpotCheck, Stale

#: A smaller relative change of a stored reply moves pf by under 0.5%, and may be mere rounding.
_LEAST_CHANGE = 1e-4
#: Other ranks or processors move a reply by up to this many times an iterative solver's tolerance.
_TOLERANCES = 100
#: Of a fingerprint, which the first release did not record. The spot check stands in for them.
_LATER_KEYS = ("mesh.mesher_files",)
_WHY_SET_ASIDE = {
    Kind.EARLIER_REVISION: "The model now gives other values than the version that stored them.",
    Kind.FAILED: "Solves that had failed now succeed.",
}
_EDITED = Doubt(
    "edited-function",
    "The function has been edited since this run began. It still gives the stored values where "
    "they were checked, so all of them were used. If the edit changes g anywhere, start a new run "
    "in another folder.",
)


def require_same_problem(
    options: Options, stored: Manifest, fingerprint: dict[str, Any] | None
) -> None:
    """Refuse to resume a run that was made for something else."""
    if stored.repeated != options.repeated:
        refuse(options, [f"it was started {'with' if stored.repeated else 'without'} --repeat"])
    if (stored.fingerprint is None) != (fingerprint is None):
        was = "a LimitState" if stored.fingerprint is None else "a Problem"
        refuse(options, [f"it was made for {was}"])
    old, new = stored.fingerprint or {}, fingerprint or {}
    if stored.model_revision == 1:
        new = {key: value for key, value in new.items() if key not in _LATER_KEYS}
    refuse(options, changes(old, new))


def require_same_dimension(options: Options, stored: Manifest | None, dimension: int) -> None:
    """Refuse another number of inputs, unless a correction of this program may explain it."""
    if stored and (stored.model_revision == MODEL_REVISION or options.functions):
        refuse(options, changes({"dimension": stored.dimension}, {"dimension": dimension}))


def asks_for_more(settings: Mapping[str, Any], stored: Mapping[str, Any]) -> bool:
    """Whether a run that ended under the `stored` settings is not finished under these."""
    keys = (*STOPPING_RULES, *(MESH_SETTINGS if settings.get("mesh_check", True) else ()))
    return any(settings.get(key) != stored.get(key) for key in keys)


def spot_check(
    options: Options, stored: Manifest | None, model: LimitState, kinds: Collection[Kind]
) -> SpotCheck:
    """One value is enough, unless the user's code may have been edited: its gradient, perhaps."""
    spec = options.problem and options.problem.model_spec
    tolerance = max(_LEAST_CHANGE, _TOLERANCES * ((spec and spec.solver.tolerance) or 0.0))
    edited = stored is not None and stored.code != code_digest(options.functions)
    return SpotCheck(model, tolerance, kinds, each_job=edited)


def set_aside(options: Options, stale: Stale) -> Kind:
    """The kind of stored replies to go on without. Refuses if the user changed the model."""
    if options.functions and stale.kind != Kind.FAILED:
        refuse(options, [f"{stale}, so the function or its data has changed"])
    if stale.kind == Kind.CURRENT:
        reason = (
            f"{stale}, so something that the model depends on has changed, such as a module, a "
            "data file or a library"
        )
        refuse(options, [reason])
    return stale.kind


def unused(
    replay: Replay, left_out: Sequence[Kind], stored: Manifest | None, method: ChosenMethod
) -> str:
    """The note on how many stored solves the estimate could not use, and why."""
    why = "Another version, processor or cap on calls can take a run to other points."
    if left_out:
        why = _WHY_SET_ASIDE[left_out[0]]
    elif stored and stored.revision != method.revision:
        why = "The method now draws other points than the version that stored them."
    return (
        f"{replay.unused:,} of the {replay.unused + replay.served:,} stored solves could not be "
        f"used. {why} The result is valid, and the journal keeps them."
    )


def unused_in_steps(count: int) -> str:
    """The same for the further models of the mesh check or of `converge`."""
    return (
        f"The check of the mesh and the terms could not use {count:,} of its stored solves, since "
        "the tolerance, the estimate or the model has changed. The journal keeps them."
    )


def edit_warnings(options: Options, stored: Manifest | None) -> list[Doubt]:
    """A warning if the user's code is not what it was, since a spot check sees only its points."""
    was, now = stored.code if stored else {}, code_digest(options.functions)
    return [_EDITED] if any(was.get(python, each) != each for python, each in now.items()) else []
