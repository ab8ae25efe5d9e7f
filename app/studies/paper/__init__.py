"""The numerical results of Uribe, Papaioannou, Marzouk and Straub (arXiv 2006.05496), as tables."""

from app.studies.paper.bench import Bench, Row
from app.studies.paper.studies import PUBLISHED, STUDIES, chosen_studies

__all__ = ["PUBLISHED", "STUDIES", "Bench", "Row", "chosen_studies"]
