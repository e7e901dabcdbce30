"""The nodes and the elements of all the instances in an Abaqus input file, as one mesh."""

from typing import NamedTuple

import numpy as np

from dolfinx_hybrid.io.formats.abaqus.cards import Card, Instance
from dolfinx_hybrid.io.formats.abaqus.tables import read_elements, read_nodes
from dolfinx_hybrid.io.formats.cells import Block
from dolfinx_hybrid.io.formats.records import DamagedError, FormatError, Labels

EMPTY = np.empty(0, dtype=np.int64)


class Numbering:
    """From each instance's labels of nodes, or of elements, to positions in one list."""

    def __init__(self, what: str, labels: dict[str, list[np.ndarray]]) -> None:
        self.what = what
        # Abaqus ignores the case of names.
        self._labels = {key.upper(): np.concatenate([EMPTY, *own]) for key, own in labels.items()}
        self._indices = {key: Labels(own, what) for key, own in self._labels.items()}
        sizes = [len(own) for own in self._labels.values()]
        self._starts = dict(zip(self._labels, np.cumsum([0, *sizes]).tolist(), strict=False))

    def get_labels(self, instance: str) -> np.ndarray:
        """All those of an instance."""
        return self._labels[self._get_key(instance)]

    def select_labels(self, instance: str, run: range) -> np.ndarray:
        """Those of an instance that are in the range."""
        own = self.get_labels(instance)
        return own[(own >= run.start) & (own < run.stop) & ((own - run.start) % run.step == 0)]

    def find(self, instance: str, labels: np.ndarray) -> np.ndarray:
        """The positions of an instance's labels."""
        key = self._get_key(instance)
        return self._starts[key] + self._indices[key].find(labels)

    def _get_key(self, instance: str) -> str:
        if instance.upper() not in self._labels:
            raise DamagedError(f"it refers to the instance {instance}, which it lacks")
        return instance.upper()


class Model(NamedTuple):
    """The mesh, and the cards that it was read from.

    Attributes:
        cards: Each with its instance's name, and the labels that it defines, if any.
        instances: Their names, of which the last is "" for all that is outside them.
        points: The coordinates of the nodes.
        blocks: One for each *ELEMENT. That of discrete elements, such as springs, is empty.
        nodes: The positions in `points`.
        elements: The positions in the blocks, one after another.
    """

    cards: list[tuple[str, Card, np.ndarray]]
    instances: list[str]
    points: np.ndarray
    blocks: list[Block]
    nodes: Numbering
    elements: Numbering


def read_model(instances: dict[str, Instance]) -> Model:
    """Read the *NODE and *ELEMENT cards."""
    cards, points, tables = [], [], []
    labels: dict[str, dict[str, list[np.ndarray]]] = {
        keyword: {name: [] for name in instances} for keyword in ("NODE", "ELEMENT")
    }
    for name, instance in instances.items():
        for card in instance.cards:
            own = EMPTY
            if card.keyword == "NODE":
                own, coordinates = read_nodes(card)
                points.append(instance.place(coordinates))
            elif card.keyword == "ELEMENT":
                own, table = read_elements(card)
                tables.append((name, table))
            if card.keyword in labels:
                labels[card.keyword][name].append(own)
            cards.append((name, card, own))
    if not points:
        raise FormatError("it has no *NODE, so it is not an Abaqus mesh. Export it again as one.")
    nodes, elements = Numbering("node", labels["NODE"]), Numbering("element", labels["ELEMENT"])
    blocks = [Block(table.shape, nodes.find(name, table.nodes)) for name, table in tables]
    return Model(cards, list(instances), np.concatenate(points), blocks, nodes, elements)


def qualify(instance: str, name: object) -> str:
    """The name or label as the assembly refers to it."""
    return f"{instance}.{name}" if instance else str(name)


def list_nodes(blocks: list[Block]) -> np.ndarray:
    """The nodes of all these elements, with repeats."""
    return np.concatenate([EMPTY, *(block.nodes.ravel() for block in blocks)])
