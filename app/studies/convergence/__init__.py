"""The error in pf that comes from the mesh, and from the terms that the fields leave out."""

from app.studies.convergence.check import check_mesh, read_error_map
from app.studies.convergence.outcome import Convergence, Step, Trend
from app.studies.convergence.study import study_convergence

__all__ = ["Convergence", "Step", "Trend", "check_mesh", "read_error_map", "study_convergence"]
