"""Moved."""

from app.problem.reading import find_file

__all__ = ["find_file"]
