"""The problem file: its schema, its formulas, and putting its parts together."""

from app.problem.built import BuiltProblem
from app.problem.problem import Problem, load_problem

__all__ = ["BuiltProblem", "Problem", "load_problem"]
