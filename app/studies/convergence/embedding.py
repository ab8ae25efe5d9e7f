"""Carrying points into the standard normal space of the same problem with more field terms.

A field's first modes are the same functions whatever its number of terms.
"""

import numpy as np

from app.reliability.limit_state import Array

type Slices = dict[str, slice]


def embed(old: Slices, new: Slices, points: Array) -> Array:
    """From shape (n, d) to the `new` coordinates of each input, with 0 for the further terms."""
    carried = np.zeros((len(points), max(part.stop for part in new.values())))
    for name, part in old.items():
        carried[:, new[name]][:, : part.stop - part.start] = points[:, part]
    return carried


def draw_further_terms(old: Slices, new: Slices, count: int, seed: int) -> Array:
    """`count` points that are 0 but for the further terms. A term always gets the same draws."""
    draws = np.zeros((count, max(part.stop for part in new.values())))
    for index, (name, part) in enumerate(old.items()):
        added = draws[:, new[name]][:, part.stop - part.start :]
        added[:] = np.random.default_rng([seed, index + 1]).standard_normal(added.T.shape).T
    return draws
