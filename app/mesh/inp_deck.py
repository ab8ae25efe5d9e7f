"""What the cards of an Abaqus input file define: nodes, elements, sets and surfaces, by label."""

from dataclasses import dataclass, field

import numpy as np

from app.mesh.data import MAX_CELLS, Indices
from app.mesh.inp_cards import Card
from app.mesh.inp_elements import element_shape
from app.mesh.spec import Array
from app.mesh.text import LABEL_RANGE
from app.support.errors import InputError, suggest

_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system", "import")
_QUIET = ("heading", "preprint", "assembly", "endassembly")


@dataclass
class Deck:
    """All instances together. Instance i's labels are raised by i times `LABEL_RANGE`.

    Sets are filed under (instance, folded name), where the instance 0 is the file's top level.
    """

    instances: list[str] = field(default_factory=lambda: [""])
    nodes: list[tuple[Indices, Array]] = field(default_factory=list)
    elements: list[tuple[Indices, str, Indices]] = field(default_factory=list)
    nset: dict[tuple[int, str], list[Indices]] = field(default_factory=dict)
    elset: dict[tuple[int, str], list[Indices]] = field(default_factory=dict)
    faces: dict[tuple[int, str], list[tuple[Indices, str]]] = field(default_factory=dict)
    spellings: dict[tuple[int, str], str] = field(default_factory=dict)
    unused: dict[str, None] = field(default_factory=dict)

    def entry(self, kind: str, scope: int, name: str) -> list:
        """The members so far of the ``nset``, ``elset`` or ``faces`` of that name."""
        self.spellings.setdefault((scope, name.casefold()), name)
        return getattr(self, kind).setdefault((scope, name.casefold()), [])

    def members(self, kind: str, scope: int, word: str) -> Indices:
        """The labels that a label, a set's name or ``instance.either`` stands for."""
        if word.isdecimal():
            return _labels([word], scope)
        if (scope, word.casefold()) in getattr(self, kind):
            return joined(getattr(self, kind)[scope, word.casefold()])
        if "." in word:
            instance, _, rest = word.partition(".")
            return self.members(kind, self.scope_of(instance), rest)
        raise ValueError(f"there is no {kind} '{word}'")

    def scope_of(self, instance: str) -> int:
        """The number of the instance of that name."""
        names = [name.casefold() for name in self.instances]
        if instance.casefold() not in names:
            raise ValueError(f"there is no instance '{instance}'")
        return names.index(instance.casefold())


def read_deck(cards: list[Card]) -> Deck:
    """Apply the cards, a part's once for each of its instances."""
    deck = Deck()
    parts: dict[str, list[Card]] = {}
    keywords = [card.keyword for card in cards]
    at = 0
    while at < len(cards):
        card, end = cards[at], at
        if (
            card.keyword in ("part", "instance", "assembly")
            and f"end{card.keyword}" not in keywords[at:]
        ):
            raise card.error("it has no end, so the file is cut short. Copy or export it again.")
        if card.keyword in ("part", "instance"):
            end = keywords.index(f"end{card.keyword}", at)
        if card.keyword == "part":
            parts[card.option("name").casefold()] = cards[at + 1 : end]
            if "instance" not in keywords:
                _add_instance(deck, card, cards[at + 1 : end])
        elif card.keyword == "instance":
            if (part := card.option("part").casefold()) not in parts:
                raise card.error(f"there is no part '{part}'. {suggest(part, parts)}")
            _add_instance(deck, card, parts[part] + cards[at + 1 : end])
        else:
            _apply(deck, card, 0)
        at = end + 1
    return deck


def _add_instance(deck: Deck, opening: Card, cards: list[Card]) -> None:
    deck.instances.append(opening.option("name"))
    first = len(deck.nodes)
    for card in cards:
        _apply(deck, card, len(deck.instances) - 1)
    try:
        placement = [_numbers(line) for line in opening.data]
        deck.nodes[first:] = [(tags, _placed(xyz, placement)) for tags, xyz in deck.nodes[first:]]
    except ValueError as error:
        raise opening.error(f"its translation or rotation cannot be read: {error}.") from error


def _placed(points: Array, placement: list[list[float]]) -> Array:
    """Shift the points by a vector, and turn them by degrees about the axis through two points."""
    from scipy.spatial.transform import Rotation

    for numbers in placement:
        if len(numbers) <= 3:
            points = points + [*numbers, 0, 0][:3]
            continue
        start, end = np.reshape(numbers[:-1], (2, 3))
        if not np.linalg.norm(end - start) > 0:
            raise ValueError("the axis has no length")
        axis = (end - start) / np.linalg.norm(end - start)
        points = start + Rotation.from_rotvec(numbers[-1] * axis, degrees=True).apply(
            points - start
        )
    return points


def _apply(deck: Deck, card: Card, scope: int) -> None:
    readers = {
        "node": _add_nodes,
        "element": _add_elements,
        "nset": _add_set,
        "elset": _add_set,
        "surface": _add_surface,
    }
    if card.keyword in _GENERATORS and card.data:
        raise card.error(
            "this is not supported. Export the mesh with each node and element listed."
        )
    try:
        if card.keyword in readers:
            readers[card.keyword](deck, card, scope)
        elif card.keyword not in _QUIET:
            deck.unused[card.keyword] = None
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise card.error(f"its data cannot be read: {str(error)[:120]}.") from error


def _numbers(line: str) -> list[float]:
    """A line's numbers, where an empty field is 0 and an exponent may be written with D."""
    words = line.rstrip(", \t").lower().replace("d", "e").split(",")
    return [float(word.strip() or 0) for word in words]


def _labels(words: list[str], scope: int) -> Indices:
    labels = np.array(words, dtype=np.int64)
    if ((labels < 0) | (labels >= LABEL_RANGE)).any():
        raise ValueError("a label is out of range")
    return labels + scope * LABEL_RANGE


def joined(arrays: list[Indices]) -> Indices:
    """Any number of lists of labels as one."""
    return np.concatenate([np.empty(0, dtype=np.int64), *arrays])


def _add_nodes(deck: Deck, card: Card, scope: int) -> None:
    if card.options.get("system", "r").lower() != "r":
        raise card.error("only Cartesian coordinates are supported. Export the mesh with those.")
    rows = [_numbers(line) for line in card.data]
    if odd := [
        line for line, row in zip(card.data, rows, strict=True) if len(row) not in (2, 3, 4, 7)
    ]:
        raise ValueError(f"'{odd[0]}' is not a label and coordinates with decimal points")
    labels = _labels([line.partition(",")[0] for line in card.data], scope)
    points = np.array([[*row, 0, 0][1:4] for row in rows], dtype=float).reshape(-1, 3)
    deck.nodes.append((labels, points))
    if card.options.get("nset"):
        deck.entry("nset", scope, card.options["nset"]).append(labels)


def _add_elements(deck: Deck, card: Card, scope: int) -> None:
    shape = element_shape(card.option("type"))
    if shape is None:
        raise card.error(
            f"the element type {card.option('type')} is not supported. Use continuum or heat "
            "transfer triangles, quadrilaterals, tetrahedra or hexahedra, and remove the others."
        )
    cell_type, count = shape
    labels = _labels(" ".join(card.data).replace(",", " ").split(), scope)
    if len(labels) % (count + 1):
        raise ValueError(f"each element needs a label and {count} nodes; is the file cut short?")
    table = labels.reshape(-1, count + 1)
    deck.elements.append((table[:, 0], cell_type, table[:, 1:]))
    if card.options.get("elset"):
        deck.entry("elset", scope, card.options["elset"]).append(table[:, 0])


def _add_set(deck: Deck, card: Card, scope: int) -> None:
    kind = card.keyword
    source = deck.scope_of(card.option("instance")) if "instance" in card.options else scope
    found = []
    for row in card.rows():
        if "generate" in card.options:
            first, last, step = [*map(int, row), 1][:3]
            if step < 1 or not 0 <= (last - first) // step <= 10 * MAX_CELLS:
                raise ValueError(f"'{', '.join(row)}' is not a first label, a last one and a step")
            found.append(_labels(row[:1], source) + np.arange(0, last - first + 1, step))
        elif all(word.isdecimal() for word in row):
            found.append(_labels(row, source))
        else:
            found += [deck.members(kind, source, word) for word in row]
    if kind == "nset" and "elset" in card.options:
        chosen = deck.members("elset", source, card.option("elset"))
        found += [nodes[np.isin(labels, chosen)].ravel() for labels, _, nodes in deck.elements]
    deck.entry(kind, scope, card.option(kind)).append(np.unique(joined(found)))


def _add_surface(deck: Deck, card: Card, scope: int) -> None:
    kind, name = card.options.get("type", "element").lower(), card.option("name")
    if kind not in ("node", "element") or card.options.keys() & {"combine", "crop"}:
        deck.unused[f"surface {name}"] = None
        return
    for word, *rest in filter(None, card.rows()):
        if kind == "node":
            deck.entry("nset", scope, name).append(deck.members("nset", scope, word))
        else:
            face = rest[0].upper() if rest else ""
            deck.entry("faces", scope, name).append((deck.members("elset", scope, word), face))
