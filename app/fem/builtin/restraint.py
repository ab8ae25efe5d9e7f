"""Refuse a model whose solution is not unique, and say why.

The cells that share facets form pieces. Without strain, each piece can only take one of the
physics' free modes. The supports, and the points where pieces touch, must rule them all out.
"""

import numpy as np

from app.fem.physics.law import Physics
from app.fem.sites import Nodes
from app.mesh.data import Indices, format_point
from app.mesh.spec import Array
from app.mesh.topology import cell_parts, label_rows
from app.support.errors import InputError

#: A lever shorter than this share of a piece's size holds nothing.
_SLACK = 1e-6
_MOST_JOINED_PIECES = 300


def require_restraint(physics: Physics, nodes: Nodes, held: Array) -> None:
    """Raise an `InputError` unless the nodes are `held` enough.

    That has the sum of d d' over the directions d in which each is held, shape (nodes, c, c).
    """
    mesh = nodes.mesh
    facets = label_rows(cell_parts(mesh, mesh.dimension - 1))[0].reshape(len(mesh.cells), -1)
    pieces = _connected(facets)
    bodies = _connected(nodes.of_cells) if pieces.any() else pieces
    order = np.argsort(bodies, kind="stable")
    for cells in np.split(order, np.flatnonzero(np.diff(bodies[order])) + 1):
        freedom = _freedom(physics, nodes, held, cells, pieces[cells])
        if freedom is None:
            continue
        part = "the part"
        if bodies.any():
            centre = format_point(nodes.points[nodes.of_cells[cells[0]]].mean(axis=0))
            part = (
                f"a piece of {len(cells)} cell(s) at {centre}, which shares no node with the rest,"
            )
        if physics.is_scalar:
            name = physics.solution
            ties = "".join(f" and no {k}" for k, law in physics.loads.items() if law.stiffens)
            raise InputError(
                f"{part} has no fixed {name}{ties}, so its {name} is not determined. Add "
                f"[[supports]] with a `{name}`.",
                "supports",
            )
        raise InputError(f"{part} is free to {freedom}. Add supports that prevent it.", "supports")


def _connected(links: Indices) -> Indices:
    """For each row, the first row that it is joined to through shared entries."""
    roots = np.arange(len(links))
    while True:
        least = np.full(links.max() + 1, len(links))
        np.minimum.at(least, links, roots[:, None])
        joined = roots.copy()
        np.minimum.at(joined, roots, least[links].min(axis=1))
        while (joined[joined] != joined).any():
            joined = joined[joined]
        if (joined == roots).all():
            return roots
        roots = joined


def _freedom(
    physics: Physics, nodes: Nodes, held: Array, cells: Indices, pieces: Indices
) -> str | None:
    """How the body of these `cells` can move, in words; None if it cannot."""
    labels, pieces = np.unique(pieces, return_inverse=True)
    if len(labels) > _MOST_JOINED_PIECES:
        raise InputError(
            f"the mesh falls into {len(labels)} pieces that touch only at corners or edges. "
            "Merge its duplicate nodes.",
            "mesh.file",
        )
    pairs = np.unique(nodes.of_cells[cells] * len(labels) + pieces[:, None])
    node, piece = np.divmod(pairs, len(labels))
    points = nodes.points[node] - nodes.points[node].mean(axis=0)
    modes = physics.free_modes(points / np.abs(points).max())
    if not modes.shape[2]:  # Every motion strains it, as on a bed.
        return None

    def motions(chosen: Indices) -> Array:
        """Of these nodes, for each mode of each piece: (nodes, components, pieces * modes)."""
        found = np.zeros((len(chosen), modes.shape[1], len(labels), modes.shape[2]))
        found[np.arange(len(chosen)), :, piece[chosen]] = modes[chosen]
        return found.reshape(*found.shape[:2], len(labels) * modes.shape[2])

    supported = np.flatnonzero(held[node].any(axis=(1, 2)))
    supports = held[node[supported]] @ motions(supported)
    supports = supports.reshape(-1, supports.shape[2])
    shared = np.flatnonzero(np.diff(node) == 0)
    joints = (motions(shared) - motions(shared + 1)).reshape(-1, supports.shape[1])
    if not len(_null_space(np.vstack([supports, joints]))):
        return None
    rigid = _null_space(supports.reshape(-1, len(labels), modes.shape[2]).sum(axis=1))
    if not len(rigid):
        where = format_point(nodes.points[node[shared[0]]])
        return f"fold where its pieces meet only at a corner or an edge, as at {where}"
    directions = held[node].sum(axis=0)
    sliding = [axis for k, axis in enumerate(physics.components) if not directions[k, k]]
    if len(slanted := _null_space(directions)) > len(sliding):
        sliding = [format_point(direction.round(3) + 0) for direction in slanted]
    return _describe(sliding[-1:] if physics.revolves else sliding, rigid)


def _null_space(rows: Array) -> Array:
    square = np.linalg.qr(np.vstack([rows, np.zeros((rows.shape[1],) * 2)]), mode="r")
    _, sizes, directions = np.linalg.svd(square)
    return directions[sizes <= _SLACK * sizes[0]]


def _describe(sliding: list[str], free: Array) -> str:
    """Name the `free` combinations (k, modes) of translations and rotations."""
    words = [f"move along {' and '.join(sliding)}"] if sliding else []
    if len(free) > len(sliding):
        axis = ""
        if free.shape[1] == 6 and len(free) == len(sliding) + 1:
            direction = np.linalg.svd(free[:, 3:])[2][0]
            direction *= np.sign(direction[np.abs(direction).argmax()])
            axis = f" about an axis along {format_point(direction.round(3) + 0)}"
        words.append(f"rotate{axis}")
    return ", and to ".join(words)
