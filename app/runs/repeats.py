"""One document for several runs of the same problem."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import Any

from app.reliability.result import FORMAT, Result


def summarise_runs(results: Sequence[Result]) -> dict[str, Any]:
    """The JSON document of repeated runs: each result under ``runs``, and their ``summary``.

    The summary is over the runs that have an estimate and were not interrupted. Its ``observed_cv``
    is the spread between them, to set beside the ``reported_cv`` that they claim.
    """
    finished = [result for result in results if result.status != "interrupted"]
    values = [r.failure_probability for r in finished if r.failure_probability is not None]
    claimed = [result.cv**2 for result in finished if result.cv is not None]
    mean = fmean(values) if values else None
    spread = stdev(values) if len(values) > 1 else None
    calls = {
        name: fmean(getattr(result.calls, name) for result in finished) if finished else None
        for name in ("limit_state", "gradient", "failed")
    }
    return {
        "format": FORMAT,
        "summary": {
            "runs": len(results),
            "converged": sum(result.status == "converged" for result in results),
            "estimates": len(values),
            "mean": mean,
            "standard_error": None if spread is None else spread / math.sqrt(len(values)),
            "observed_cv": spread / mean if spread is not None and mean else None,
            "reported_cv": math.sqrt(fmean(claimed)) if claimed else None,
            "mean_calls": calls,
        },
        "runs": [result.to_dict() for result in results],
    }
