"""What every format is read into: players and edges as the file lists them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core import GameError
from . import _names as names
from ._numbers import looks_numeric, parse_numbers
from ._reading import Reading, quoted

Attributes = dict[str, str]


@dataclass
class Listing:
    ids: list[str]
    player: np.ndarray
    neighbor: np.ndarray
    weight: np.ndarray | None = None
    both_ways: np.ndarray | None = None
    """For each edge, whether the file calls it undirected. None if it does not say."""
    attributes: pd.DataFrame | None = None
    """Text, with a row for each player."""
    is_matrix: bool = False
    columns: dict[str, pd.Series] = field(default_factory=dict)
    """Further text about the edges, indexed by their position."""
    delimiter: str | None = None


class Edge(NamedTuple):
    source: str
    target: str
    attributes: Attributes
    both_ways: bool | None


def choose_weight(reading: Reading, available: Iterable[str]) -> str | None:
    """The column or attribute that holds the influence."""
    by_key = {names.key(name): name for name in available}
    if reading.weight is None:
        return next((by_key[name] for name in names.WEIGHT if name in by_key), None)
    if names.key(reading.weight) not in (*by_key, "none"):
        listed = ", ".join(map(quoted, list(by_key.values())[:12])) or "nothing"
        raise reading.error(f"--weight {reading.weight!r} is not there; edges have {listed}")
    return by_key.get(names.key(reading.weight))


def graph_listing(
    reading: Reading, nodes: list[tuple[str, Attributes]], edges: list[Edge]
) -> Listing:
    """The listing of a format that declares its nodes."""
    number: dict[str, int] = {}
    for index, (name, _) in enumerate(nodes):
        if number.setdefault(names.clean_label(name), index) != index:
            raise reading.error(f"two nodes have the id {quoted(name)}")
    try:
        ends = [number[names.clean_label(end)] for edge in edges for end in edge[:2]]
    except KeyError as error:
        raise reading.error(f"an edge names {quoted(error.args[0])}, which is no node") from None
    stated = any(edge.both_ways is not None for edge in edges)
    return Listing(
        list(number),
        np.array(ends[::2], dtype=np.int64),
        np.array(ends[1::2], dtype=np.int64),
        _weights(reading, edges),
        np.array([bool(edge.both_ways) for edge in edges]) if stated else None,
        _node_attributes(reading, [attributes for _, attributes in nodes]),
        columns=_edge_columns(edges),
    )


def _edge_columns(edges: list[Edge]) -> dict[str, pd.Series]:
    columns: dict[str, dict[int, str]] = {}
    for index, edge in enumerate(edges):
        for name, value in edge.attributes.items():
            columns.setdefault(name, {})[index] = value.strip()
    return {name: pd.Series(cells, dtype=object) for name, cells in columns.items()}


def _node_attributes(reading: Reading, rows: list[Attributes]) -> pd.DataFrame:
    columns = len({name for row in rows for name in row})
    if columns > 1000:
        raise reading.error(f"nodes have {columns:,} kinds of attribute; the limit is 1,000")
    return pd.DataFrame(rows, index=range(len(rows)), dtype=object).fillna("")


def _weights(reading: Reading, edges: list[Edge]) -> np.ndarray | None:
    examples = {name: value for edge in edges for name, value in edge.attributes.items()}
    name = choose_weight(reading, examples)
    if name is None:
        for other, value in examples.items():
            if (
                not reading.weight
                and names.key(other) not in names.BOOKKEEPING
                and looks_numeric(value)
            ):
                reading.note(f"ignored the edge attribute {quoted(other)} (see --weight)")
                break
        return None
    lacking = sum(name not in edge.attributes for edge in edges)
    rest = f", and 1 for the {lacking:,} edges without it" if lacking else ""
    reading.note(f"influence is the edge attribute {quoted(name)}{rest}")

    def refuse(k: int, cause: str) -> GameError:
        ends = " to ".join(map(quoted, edges[k][:2]))
        return reading.error(f"{name} of the edge from {ends}: {cause}")

    return parse_numbers(
        reading, [edge.attributes.get(name, "1").strip() for edge in edges], refuse
    )
