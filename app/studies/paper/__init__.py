"""The numerical results of Uribe, Papaioannou, Marzouk and Straub (arXiv 2006.05496), as tables."""

from app.studies.paper.bench import Bench
from app.studies.paper.catalogue import STUDIES, chosen_studies
from app.studies.paper.summary import Row

__all__ = ["STUDIES", "Bench", "Row", "chosen_studies"]
