"""What every format is read into: players and edges as the file lists them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core import GameError
from . import _names as names
from ._numbers import holds_quantities, parse_numbers
from ._reading import Reading, listed, quoted

Attributes = dict[str, str]
Node = tuple[str, Attributes]


@dataclass
class Listing:
    """A network as its file lists it. ``player`` and ``neighbor`` are positions in ``ids``."""

    ids: list[str]
    player: np.ndarray
    neighbor: np.ndarray
    weight: np.ndarray | None = None
    both_ways: np.ndarray | None = None
    """For each edge, whether the file calls it undirected. None if it does not say."""
    attributes: dict[str, pd.Series] = field(default_factory=dict)
    """The nodes' attributes as text, indexed by the position of the players who have them."""
    is_matrix: bool = False
    columns: dict[str, pd.Series] = field(default_factory=dict)
    """Further text about the edges, indexed by their position."""
    delimiter: str | None = None


class Edge(NamedTuple):
    source: str
    target: str
    attributes: Attributes
    both_ways: bool | None = None


def choose_weight(reading: Reading, available: Iterable[str]) -> str | None:
    """The column or attribute that holds the influence."""
    titles = list(available)
    if reading.weight is None:
        free = [t for t in titles if not reading.effort or t != names.find(reading.effort, titles)]
        return next(filter(None, (names.find(name, free) for name in names.WEIGHT)), None)
    title = names.find(reading.weight, titles)
    if title is None and names.key(reading.weight) != "none":
        raise reading.error(
            f"--weight {reading.weight!r} is not there; edges have {listed(titles)}"
        )
    return title


def choose_relations(reading: Reading, relations: Sequence[str], noun: str) -> set[int]:
    """The positions of the relations to read. If there are several, the user must choose."""
    if reading.relation is None:
        if len(relations) > 1:
            raise reading.error(
                f"it holds {len(relations):,} {noun}: {listed(relations)}. Choose one with "
                "--relation NAME, or sum them with --relation all"
            )
        return set(range(len(relations)))
    chosen = set()
    for name in (
        [reading.relation] if reading.relation in relations else reading.relation.split(",")
    ):
        if (title := names.find(name, relations)) is not None:
            chosen.add(relations.index(title))
        elif name == "all":
            chosen.update(range(len(relations)))
        elif name.isdecimal() and 1 <= int(name[:18]) <= len(relations):
            chosen.add(int(name) - 1)
        else:
            raise reading.error(f"it has no relation {name!r}, only {listed(relations)}")
    reading.note("relation", f"read the relation {listed(relations[k] for k in sorted(chosen))}")
    return chosen


def ends_as_nodes(edges: Iterable[Edge], first: Iterable[str] = ()) -> list[Node]:
    """The nodes of a format that need not declare them, in order of appearance."""
    written = dict.fromkeys([*first, *(end for edge in edges for end in edge[:2])])
    return [(name, {}) for name in dict.fromkeys(map(names.clean_label, written))]


def graph_listing(reading: Reading, nodes: list[Node], edges: list[Edge]) -> Listing:
    """The listing of a format that has nodes and edges, each with attributes."""
    number: dict[str, int] = {}
    for index, (name, _) in enumerate(nodes):
        if number.setdefault(names.clean_label(name), index) != index:
            raise reading.error(f"two nodes have the id {quoted(name)}")
    try:
        ends = [number[names.clean_label(end)] for edge in edges for end in edge[:2]]
    except KeyError as error:
        raise reading.error(f"an edge names {quoted(error.args[0])}, which is no node") from None
    stated = any(edge.both_ways is not None for edge in edges)
    columns = _columns(reading, (edge.attributes for edge in edges))
    return Listing(
        list(number),
        np.array(ends[::2], dtype=np.int64),
        np.array(ends[1::2], dtype=np.int64),
        _weights(reading, edges, columns),
        np.array([bool(edge.both_ways) for edge in edges]) if stated else None,
        _columns(reading, (attributes for _, attributes in nodes)),
        columns=columns,
    )


def matrix_listing(labels: list[str], values: np.ndarray) -> Listing:
    """The listing of a dense matrix, in which a row is a player."""
    player, neighbor = values.nonzero()
    return Listing(labels, player, neighbor, values[player, neighbor], is_matrix=True)


def _columns(reading: Reading, rows: Iterable[Attributes]) -> dict[str, pd.Series]:
    """Each attribute's values, indexed by the rows that have it."""
    columns: dict[str, dict[int, str]] = {}
    for index, attributes in enumerate(rows):
        for name, value in attributes.items():
            columns.setdefault(name, {})[index] = value.strip()
    reading.check_limit("kinds of attribute", len(columns))
    return {name: pd.Series(cells, dtype=object) for name, cells in columns.items()}


def _weights(
    reading: Reading, edges: list[Edge], columns: dict[str, pd.Series]
) -> np.ndarray | None:
    name = choose_weight(reading, columns)
    if name is None:
        unrelated = {*names.BOOKKEEPING, names.key(reading.effort)} - {"label"}
        for other, cells in () if reading.weight else columns.items():
            if names.key(other) not in unrelated and holds_quantities(cells):
                reading.caveat(
                    "ignored attribute",
                    f"ignored the edge attribute {quoted(other)} (see --weight)",
                )
                break
        return None
    lacking = len(edges) - len(columns[name])
    rest = f", and 1 for the {lacking:,} edges without it" if lacking else ""
    reading.note("influence", f"influence is the edge attribute {quoted(name)}{rest}")

    def refuse(k: int, cause: str) -> GameError:
        ends = " to ".join(map(quoted, edges[k][:2]))
        return reading.error(f"{name} of the edge from {ends}: {cause}")

    cells = columns[name].reindex(range(len(edges)), fill_value="1").tolist()
    return parse_numbers(reading, cells, refuse)
