"""Moved."""

from app.problem.fields import mesh_region

__all__ = ["mesh_region"]
