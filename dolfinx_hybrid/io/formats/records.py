"""What the reader of each format returns, and what it raises."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dolfinx_hybrid.io.formats.cells import Block


class FormatError(ValueError):
    """A file cannot be read. The message gives the cause and the remedy, but not the file."""


class DamagedError(FormatError):
    """A file contradicts itself or its format."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}. Copy or export it again.")


class Group(NamedTuple):
    """Entities with one tag, as rows of vertices. Records of one dimension and tag add up.

    A fallback is a group that the user may not have meant as a tag, so it yields in an overlap.
    """

    dim: int
    tag: int
    vertices: np.ndarray
    is_fallback: bool = False


@dataclass
class MeshFile:
    """The content of a mesh file. Nodes are indices into `points`.

    Attributes:
        points: The coordinates of the nodes.
        blocks: The elements, of any dimension.
        groups: The groups that the format itself defines.
        names: The dimension and the tag of each named group.
        arrays: Data on the elements, block by block, of which one may hold tags.
        tag_grids: Further elements on the same points, each with an array of tags.
        node_sets: Named sets of nodes, which stand for the boundary facets between them.
        bulk_nodes: In an OpenGeoSys boundary mesh, each node's index in the whole mesh.
        mesh_nodes: In our own output, each point's node in the mesh, or -1 if it is none.
        warnings: What the user must know of the things that were left out.
    """

    points: np.ndarray
    blocks: list[Block]
    groups: list[Group] = field(default_factory=list)
    names: dict[str, tuple[int, int]] = field(default_factory=dict)
    arrays: dict[str, list[np.ndarray]] = field(default_factory=dict)
    tag_grids: list["MeshFile"] = field(default_factory=list)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    bulk_nodes: np.ndarray | None = None
    mesh_nodes: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)


def split_by_tag(dim: int, vertices: np.ndarray, tags: np.ndarray) -> list[Group]:
    """One group for each distinct tag of the rows."""
    check_count("tags", len(tags), len(vertices))
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    parts = np.split(vertices[order], starts)[1:]
    return [Group(dim, int(tag), part) for tag, part in zip(values, parts, strict=True)]


def number_groups(
    parts: Sequence[tuple[str, int, np.ndarray, bool]],
) -> tuple[list[Group], dict[str, tuple[int, int]]]:
    """Give tags from 1 in each dimension to (name, dimension, vertices, is_fallback).

    A name that spans dimensions goes to the highest, and the others are called "name (1D)".
    """
    tags: dict[int, dict[str, int]] = {}
    groups = []
    for name, dim, vertices, is_fallback in parts:
        if len(vertices):
            known = tags.setdefault(dim, {})
            groups.append(Group(dim, known.setdefault(name, len(known) + 1), vertices, is_fallback))
    names: dict[str, tuple[int, int]] = {}
    for dim in sorted(tags, reverse=True):
        for name, tag in tags[dim].items():
            names[f"{name} ({dim}D)" if name in names else name] = (dim, tag)
    return groups, names


def check_count(what: str, found: int, declared: int | str) -> None:
    """Refuse a file that holds more or fewer things than it says."""
    if found != int(declared):
        raise DamagedError(f"it holds {found:,} {what} where it declares {int(declared):,}")


class Labels:
    """A file's own numbers for its nodes or elements. Gaps between them take no memory."""

    def __init__(self, labels: np.ndarray, what: str) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._sorted, self._what = labels[self._order], what
        if len(twice := self._sorted[1:][np.diff(self._sorted) == 0]):
            raise DamagedError(f"it defines {what} {twice[0]} twice")

    def find(self, labels: np.ndarray) -> np.ndarray:
        """The position of each of these labels in the file's list."""
        at = np.searchsorted(self._sorted, labels)
        is_known = at < len(self._sorted)
        is_known[is_known] = self._sorted[at[is_known]] == labels[is_known]
        if not is_known.all():
            raise DamagedError(f"it refers to {self._what} {labels[~is_known][0]}, which it lacks")
        return self._order[at]
