"""What the cards of an Abaqus input file define: nodes, elements, sets and surfaces, by label."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from app.mesh.data import Indices, Kind, joined
from app.mesh.readers.frames import cartesian, frame
from app.mesh.readers.inp_cards import GENERATORS, Card, fields, spelt_out
from app.mesh.reference import NODE_COUNTS
from app.mesh.spec import Array
from app.mesh.text import LABEL_RANGE
from app.support.errors import InputError, suggest

# The element families whose name is followed by the number of nodes, and their cell types.
_FAMILIES = {
    r"T[23]D|DC1D|DCC1D|AC1D": ("interval",),
    r"CPS|CPEG?|CG?AX|DCC?2D|DCC?AX|AC2D|ACAX|(?:SF)?M3D|D?S|STRI": ("triangle", "quadrilateral"),
    r"[DA]?CC?3D|SC|CSS": ("tetrahedron", "pyramid", "prism", "hexahedron"),
}
#: A beam's name ends in its order, of which the cubic one has two nodes.
BEAM = re.compile(r"B[23]([123])[A-Z]*")
_SYSTEMS = ("RECTANGULAR", "CYLINDRICAL", "SPHERICAL")


@dataclass(frozen=True)
class Elements:
    """Those of one card: `labels` (e,) and `nodes` (e, k). `cell_type` is None for no cell."""

    card: Card
    name: str
    cell_type: str | None
    labels: Indices
    nodes: Indices


@dataclass
class Definition:
    """One card's share of a set or surface, whose `members` are found when first needed."""

    position: int
    scope: int
    card: Card
    members: Indices | None = None
    asked: bool = False


@dataclass
class Deck:
    """All instances together. Instance i's labels are raised by i times `LABEL_RANGE`.

    Attributes:
        instances: Their names. The first is the file's top level.
        sets: By kind, instance and folded name.
        spellings: The name as first written, by instance and folded name.
        others: The cards that define no part of the mesh, each with its instance.
        undefined: The sets that list a label which nothing bears.
    """

    instances: list[str] = field(default_factory=lambda: [""])
    nodes: list[tuple[Indices, Array]] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)
    sets: dict[tuple[Kind, int, str], list[Definition]] = field(default_factory=dict)
    spellings: dict[tuple[int, str], str] = field(default_factory=dict)
    others: list[tuple[int, Card]] = field(default_factory=list)
    undefined: dict[str, None] = field(default_factory=dict)
    count: int = 0

    @cached_property
    def labels(self) -> dict[Kind, Indices]:
        """Those of all nodes and of all elements, sorted. For use once all cards are read."""
        return {
            "nset": np.unique(joined([labels for labels, _ in self.nodes])),
            "elset": np.unique(joined([each.labels for each in self.elements])),
        }

    def define(
        self, kind: Kind, scope: int, name: str, card: Card, members: Indices | None
    ) -> None:
        """Add a card's share to a set or surface."""
        self.count += 1
        self.spellings.setdefault((scope, name.casefold()), name)
        shares = self.sets.setdefault((kind, scope, name.casefold()), [])
        shares.append(Definition(self.count, scope, card, members))

    def scope_of(self, instance: str) -> int:
        """The number of the instance of that name."""
        names = [name.casefold() for name in self.instances]
        if instance.casefold() not in names:
            raise ValueError(f"there is no instance '{instance}'")
        return names.index(instance.casefold())

    def resolve(self, kind: Kind, scope: int, word: str) -> tuple[int, str]:
        """The instance in which `word` is a label or a name, and `word` without ``instance.``."""
        if word.isdecimal() or (kind, scope, word.casefold()) in self.sets:
            return scope, word.casefold()
        for index, instance in enumerate(self.instances):
            if index and word.casefold().startswith(f"{instance.casefold()}."):
                return self.resolve(kind, index, word[len(instance) + 1 :])
        raise ValueError(f"there is no {kind} '{word}'")

    def members(self, kind: Kind, scope: int, word: str, before: float = math.inf) -> Indices:
        """The labels that a label or a set's name stands for.

        A set that stands in another counts as it was `before` that, unless it comes only later.
        """
        scope, word = self.resolve(kind, scope, word)
        if word.isdecimal():
            return _labels([word], scope)
        return self.set_members(kind, scope, word, before)

    def set_members(self, kind: Kind, scope: int, name: str, before: float = math.inf) -> Indices:
        """As `members`, for a set's own instance and folded name."""
        shares = self.sets[kind, scope, name]
        shares = [share for share in shares if share.position < before] or shares
        return joined([self._share(kind, share) for share in shares])

    def nodes_of(self, elements: Indices) -> Indices:
        """The labels of the nodes of the elements with these labels."""
        return joined([each.nodes[np.isin(each.labels, elements)] for each in self.elements])

    def _share(self, kind: Kind, share: Definition) -> Indices:
        card, known = share.card, self.labels[kind]
        if share.members is not None:
            return share.members
        if share.asked:
            raise card.error("this set is defined by itself.")
        share.asked = True
        with reading(card):
            named = "INSTANCE" in card.options
            scope = self.scope_of(card.option("INSTANCE")) if named else share.scope
            found = []
            for row in card.rows():
                if "GENERATE" in card.options:
                    found.append(_generated(row, scope, known))
                elif all(word.isdecimal() for word in row):
                    found.append(_labels(row, scope))
                else:
                    found += [self.members(kind, scope, word, share.position) for word in row]
            if kind == "nset" and "ELSET" in card.options:
                listed = self.members("elset", scope, card.option("ELSET"), share.position)
                found.append(self.nodes_of(listed))
        share.members = np.intersect1d(joined(found), known)
        if len(share.members) < len(np.unique(joined(found))):
            self.undefined[card.option(card.keyword)] = None
        return share.members


@contextmanager
def reading(card: Card) -> Iterator[None]:
    """Blame the card for data that cannot be parsed."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise card.error(f"its data cannot be read: {str(error)[:120]}.") from error


def read_deck(cards: list[Card]) -> Deck:
    """Apply the cards, a part's once for each of its instances."""
    deck = Deck()
    parts: dict[str, list[Card]] = {}
    openings, top_level = [], []
    keywords = [card.keyword for card in cards]
    at = 0
    while at < len(cards):
        card, end = cards[at], at
        if card.keyword in ("PART", "INSTANCE", "ASSEMBLY"):
            if f"END {card.keyword}" not in keywords[at:]:
                raise card.error(
                    "it has no end, so the file is cut short. Copy or export it again."
                )
            end = at if card.keyword == "ASSEMBLY" else keywords.index(f"END {card.keyword}", at)
        if card.keyword == "PART":
            parts[card.option("NAME").casefold()] = cards[at + 1 : end]
        if card.keyword == ("INSTANCE" if "INSTANCE" in keywords else "PART"):
            openings.append((card, cards[at + 1 : end]))
        elif card.keyword != "PART":
            top_level.append(card)
        at = end + 1
    for opening, own in openings:
        if opening.keyword == "INSTANCE":
            if (part := opening.option("PART").casefold()) not in parts:
                raise opening.error(f"there is no part '{part}'. {suggest(part, parts)}")
            own = parts[part] + own
        _add_instance(deck, opening, own)
    _apply(deck, top_level, 0)
    return deck


def _add_instance(deck: Deck, opening: Card, cards: list[Card]) -> None:
    deck.instances.append(opening.option("NAME"))
    first = len(deck.nodes)
    _apply(deck, cards, len(deck.instances) - 1)
    with reading(opening):
        placement = [_numbers(line) for line in opening.data]
        deck.nodes[first:] = [(tags, _placed(xyz, placement)) for tags, xyz in deck.nodes[first:]]


def _placed(points: Array, placement: list[list[float]]) -> Array:
    """Shift the points by a vector, and turn them by degrees about the axis through two points."""
    from scipy.spatial.transform import Rotation

    for numbers in placement:
        if len(numbers) <= 3:
            points = points + [*numbers, 0, 0][:3]
            continue
        start, end = np.reshape(numbers[:-1], (2, 3))
        if not np.linalg.norm(end - start) > 0:
            raise ValueError("the axis of its rotation has no length")
        turn = numbers[-1] * (end - start) / np.linalg.norm(end - start)
        points = start + Rotation.from_rotvec(turn, degrees=True).apply(points - start)
    return points


def _apply(deck: Deck, cards: list[Card], scope: int) -> None:
    system = _local_system([])
    for card in cards:
        with reading(card):
            match card.keyword:
                case "SYSTEM":
                    system = _local_system(card.data)
                case "NODE":
                    _add_nodes(deck, card, scope, *system)
                case "ELEMENT":
                    _add_elements(deck, card, scope)
                case "NSET":
                    deck.define("nset", scope, card.option("NSET"), card, None)
                case "ELSET":
                    deck.define("elset", scope, card.option("ELSET"), card, None)
                case "SURFACE":
                    deck.define("surface", scope, card.option("NAME"), card, None)
                case keyword if keyword in GENERATORS:
                    raise card.error(
                        "this is not supported. Export the mesh with each node and element listed."
                    )
                case _:
                    deck.others.append((scope, card))


def _local_system(lines: list[str]) -> tuple[Array, Array]:
    """The origin and the axes of a ``*SYSTEM``: from a point, one on its x axis, one towards y."""
    first, second = (_numbers(line) if line else [] for line in [*lines, "", ""][:2])
    if len(first) > 6:
        raise ValueError("its third point belongs on a line of its own")
    origin, on_x, towards_y = (np.array([*row, 0, 0, 0][:3]) for row in (first, first[3:], second))
    if len(first) <= 3 or not (second or on_x.any()):
        return origin, np.eye(3)
    if not second:
        along = (on_x - origin) * [1, 1, 0]
        return origin, frame(along, np.cross([0, 0, 1], along))
    return origin, frame(on_x - origin, towards_y - origin)


def _numbers(line: str) -> list[float]:
    """A line's numbers, where an empty field is 0 and an exponent may be written with D."""
    words = line.rstrip(", \t").lower().replace("d", "e").split(",")
    return [float(word.strip() or 0) for word in words]


def _labels(words: list[str], scope: int) -> Indices:
    labels = np.array(words, dtype=np.int64)
    if ((labels < 0) | (labels >= LABEL_RANGE)).any():
        raise ValueError("a label is out of range")
    return labels + scope * LABEL_RANGE


def _generated(row: list[str], scope: int, known: Indices) -> Indices:
    """Those of the `known` labels that lie in a range."""
    if len(row) > 3:
        raise ValueError(f"'{', '.join(row)}' is not a first label, a last one and a step")
    first, last = _labels([row[0], row[:2][-1]], scope)
    step = int(row[2]) if len(row) == 3 else 1
    if step < 1 or last < first:
        raise ValueError(f"'{', '.join(row)}' does not count upwards")
    within = known[np.searchsorted(known, first) : np.searchsorted(known, last, side="right")]
    return within[(within - first) % step == 0]


def _add_nodes(deck: Deck, card: Card, scope: int, origin: Array, axes: Array) -> None:
    system = spelt_out(card.options.get("SYSTEM", "R"), _SYSTEMS)
    if system is None:
        raise card.error("its SYSTEM must be R, C or S.")
    lines = [line for line in card.data if line.strip(", \t")]
    rows = [_numbers(line) for line in lines]
    for line, row in zip(lines, rows, strict=True):
        # Three more numbers are a normal. Whole ones that make none come from decimal commas.
        if len(row) > 4 and "." not in line and (len(row) != 7 or np.linalg.norm(row[4:]) != 1):
            raise ValueError(f"'{line}' is not a label and coordinates with decimal points")
    labels = _labels([line.partition(",")[0] for line in lines], scope)
    points = np.array([[*row, 0, 0, 0][1:4] for row in rows], dtype=float).reshape(-1, 3)
    if not np.isfinite(points).all():
        raise ValueError("its coordinates are not numbers")
    if system != "RECTANGULAR":
        radius, around, third = points.T
        points = cartesian(radius, around, *((third, 0) if system == "CYLINDRICAL" else (0, third)))
    deck.nodes.append((labels, origin + points @ axes))
    if card.options.get("NSET"):
        deck.define("nset", scope, card.options["NSET"], card, labels)


def _add_elements(deck: Deck, card: Card, scope: int) -> None:
    name = card.option("TYPE").upper()
    cell_type, count = _shape(name)
    if cell_type and not BEAM.fullmatch(name):
        table = _cell_rows(card, scope, count)
    else:
        table = _other_rows(deck, card, scope)
        table = table[:, : count + 1] if cell_type else table
    if len(table) and table.shape[1] <= count:
        raise ValueError(f"each element needs a label and {count} nodes")
    if len(table):
        deck.elements.append(Elements(card, name, cell_type, table[:, 0], table[:, 1:]))
    if card.options.get("ELSET"):
        deck.define("elset", scope, card.options["ELSET"], card, table[:, :1].ravel())


def _shape(name: str) -> tuple[str | None, int]:
    """The cell type and the number of nodes of an element such as CPS8R, if it is a cell."""
    if beam := BEAM.fullmatch(name):
        return "interval", 3 if beam[1] == "2" else 2
    for family, cell_types in _FAMILIES.items():
        if match := re.fullmatch(rf"(?:{family})(\d\d?)[A-Z]*5?", name.replace("STRI65", "STRI6")):
            for cell_type in cell_types:
                if int(match[1]) in NODE_COUNTS[cell_type]:
                    return cell_type, int(match[1])
    return None, 0


def _cell_rows(card: Card, scope: int, count: int) -> Indices:
    """Each element's label and `count` nodes. Each begins a line, and may run over several."""
    lines = [line.replace(",", " ").split() for line in card.data]
    if len(set(map(len, lines))) == 1 and len(lines[0]) % (count + 1):
        lines = [line[: count + 1] for line in lines]  # CalculiX skips any further nodes.
    labels = _labels([word for line in lines for word in line], scope)
    ends = np.cumsum([len(line) for line in lines])
    if not np.isin(np.arange(0, len(labels), count + 1) + count + 1, ends).all():
        raise ValueError(f"each element needs a label and {count} nodes; is the file cut short?")
    return labels.reshape(-1, count + 1)


def _other_rows(deck: Deck, card: Card, scope: int) -> Indices:
    """As `_cell_rows`, for any number of nodes, which may be other instances' or the ground, 0."""
    rows: list[list[int]] = []
    goes_on = False
    for line in card.data:
        words = [word for word in fields(line) if word != "0"]
        places = [deck.resolve("nset", scope, word) for word in words]
        labels = [int(_labels([word], instance)[0]) for instance, word in places]
        if goes_on:
            rows[-1] += labels
        elif labels:
            rows.append(labels)
        goes_on = line.endswith(",") and len(labels) >= 8  # Writers fill a line before the next.
    width = max(map(len, rows), default=1)
    return np.array([row + row[-1:] * (width - len(row)) for row in rows], int).reshape(-1, width)
