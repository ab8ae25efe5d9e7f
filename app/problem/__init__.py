"""The problem file: its schema, its formulas, and putting its parts together."""

from app.problem.assembly import Assembly
from app.problem.problem import Problem, load_problem

__all__ = ["Assembly", "Problem", "load_problem"]
