"""How the failure probability moves with the mesh, and with the number of field terms."""

from app.studies.convergence.outcome import Convergence, Step, Trend
from app.studies.convergence.study import study_convergence

__all__ = ["Convergence", "Step", "Trend", "study_convergence"]
