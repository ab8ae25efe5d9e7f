"""Subset simulation with adaptive conditional sampling."""

from app.reliability.subset.pooling import Settings, estimate

__all__ = ["Settings", "estimate"]
