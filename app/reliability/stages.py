"""Which stages of its method a run went through, in plain words."""

from collections import Counter

from app.reliability.methods import METHODS, PRESETS
from app.reliability.result import Result

#: By the `stage` of a row of `Result.levels`.
STAGES = {
    "linearisation": "linearised every margin",
    "margins": "sampled near the margins' design points",
    "prior": "sampled the inputs",
    "search": "searched for design points",
    "exploration": "explored for other failure modes",
    "pilot": "tried pilot lines",
    "curvatures": "measured the curvatures",
    "check": "checked the approximation",
    "lines": "sampled lines",
    "fit": "fitted a proposal in {levels} of iCEred",
    "sampling": "drew the final samples",
    None: "went through {levels}",
}
#: By `Result.estimator`.
ESTIMATORS = {
    "importance-sampling": "importance sampling",
    "lines": "line sampling",
    "monte-carlo": "plain Monte Carlo",
    "subset-simulation": "subset simulation",
    "form": "the first-order approximation",
    "sorm": "the second-order approximation",
}


def method_title(result: Result) -> str:
    """The name of a result's method or preset, as it stands within a sentence."""
    method = PRESETS.get(result.settings.get("preset") or "") or METHODS.get(result.method)
    return method.title if method else result.method


def describe_stages(result: Result) -> str:
    """One or two sentences: what the run did, and what gave pf. Empty if it records neither."""
    counts = Counter(row.get("stage") for row in result.levels)
    if result.method not in ("icered", "ice", "ce", "subset"):
        del counts[None]  # Their rows in the first release were no levels.
    steps = [
        STAGES.get(stage, stage or "").format(levels=f"{count} level{'s' * (count > 1)}")
        for stage, count in counts.items()
    ]
    sentences = []
    if steps:
        listed = f"{', '.join(steps[:-1])} and {steps[-1]}" if len(steps) > 1 else steps[0]
        sentences.append(f"The run {listed}.")
    if result.estimator and result.failure_probability is not None:
        sentences.append(f"pf comes from {ESTIMATORS.get(result.estimator, result.estimator)}.")
    return " ".join(sentences)
