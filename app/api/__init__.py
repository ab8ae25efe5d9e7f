"""Estimating from Python: a problem, the ranks, the journal and the run's folder, put together."""

from app.api.entry import estimate, estimate_repeatedly
from app.api.repeats import summarise_runs

__all__ = ["estimate", "estimate_repeatedly", "summarise_runs"]
