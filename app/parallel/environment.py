"""Moved to `launcher`."""

from app.parallel.launcher import _THREAD_VARIABLES, one_thread

__all__ = ["_THREAD_VARIABLES", "one_thread"]
