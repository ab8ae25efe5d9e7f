"""The figures of a case's repeated runs, as columns of a table."""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean, median, stdev
from typing import Any

from app.studies.paper.bench import Case
from app.studies.paper.records import Record

type Row = dict[str, Any]


def summarise(case: Case, records: Sequence[Record]) -> Row:
    """Means over the runs. Those of pf and its cv are over the runs that gave an estimate."""
    estimates = [record.probability for record in records if record.probability]
    pf = _mean(estimates)
    spread = stdev(estimates) if len(estimates) > 1 else None
    return {
        "samples": case.options.get("samples"),
        "runs": len(records),
        "estimates": len(estimates),
        "warned": sum(bool(record.warnings) for record in records),
        "reference_pf": case.example.reference,
        "pf": pf,
        "standard_error": None if spread is None else spread / math.sqrt(len(estimates)),
        "median_pf": median(estimates) if estimates else None,
        "reported_cv": _mean(record.cv for record in records),
        "observed_cv": spread / pf if spread is not None and pf else None,
        "limit_state_calls": _mean(record.limit_state_calls for record in records),
        "gradient_calls": _mean(record.gradient_calls for record in records),
        "levels": _mean(record.levels for record in records),
        "final_rank": _mean(record.ranks[-1] for record in records if record.ranks),
        "highest_rank": max((rank for record in records for rank in record.ranks), default=None),
        "final_smoothing": _mean(record.smoothing for record in records),
    }


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None
