"""The list of modes in an estimate."""

import numpy as np

from app.reliability.adaptive.descent import Plane
from app.reliability.evidence import Mode
from app.reliability.limit_state import Array

_LEAST_SHARE = 1e-3


def listed_modes(planes: list[Plane], probabilities: Array) -> tuple[Mode, ...]:
    """The modes that hold a visible share of pf, the largest first."""
    listed = np.flatnonzero(probabilities > _LEAST_SHARE * probabilities.sum())
    shares = probabilities[listed] / probabilities[listed].sum()
    order = np.argsort(-shares.round(6), kind="stable")
    return tuple(Mode(float(shares[i]), planes[listed[i]].point) for i in order)
