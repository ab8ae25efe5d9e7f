"""Estimating from Python: a problem, the ranks, the journal and the run's folder, put together."""

from app.runs.entry import estimate, estimate_repeatedly
from app.runs.repeats import summarise_runs

__all__ = ["estimate", "estimate_repeatedly", "summarise_runs"]
