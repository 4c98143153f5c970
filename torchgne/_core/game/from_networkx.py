"""Reading a game's arguments off a networkx graph."""

import math
import warnings
from typing import Any

import networkx as nx

from ..errors import GameError
from .parameters import ABSENT


def edge_arguments(
    graph: nx.Graph, weight: str | None, effort: str | None, signed: bool
) -> dict[str, Any]:
    """The arguments of ``Game.from_edges`` that describe this graph's edges and labels."""
    if not isinstance(graph, nx.Graph):
        raise GameError(f"G must be a networkx graph, not {type(graph).__name__}")
    if not len(graph):
        raise GameError("G has no nodes, and a game needs at least one player")
    number = {node: index for index, node in enumerate(graph)}
    arcs: dict[tuple[int, int], float] = {}
    efforts: dict[tuple[int, int], Any] = {}
    for player, neighbor, attributes in graph.edges(data=True):
        if player == neighbor:
            continue
        value = attributes.get(weight, 1.0)
        # Each edge is checked before summing, where a negative one could hide.
        if not _is_weight(value, signed):
            raise GameError(
                f"influence must be a finite number and not negative, unless signed=True, but "
                f"{weight!r} is {value!r} for player {player!r} and neighbor {neighbor!r}"
            )
        i, j = number[player], number[neighbor]
        for arc in [(i, j)] if graph.is_directed() else [(i, j), (j, i)]:
            arcs[arc] = arcs.get(arc, 0.0) + float(value)
            if effort is not None:
                own = attributes.get(effort)
                if own is None or efforts.setdefault(arc, own) != own:
                    fault = (
                        "has no attribute" if own is None else "has parallel edges that differ in"
                    )
                    raise GameError(f"effort: the edge {(player, neighbor)!r} {fault} {effort!r}")
    if loops := nx.number_of_selfloops(graph):
        warnings.warn(f"dropped {loops} self-loops from the graph", stacklevel=3)
    return {
        "player": [i for i, _ in arcs],
        "neighbor": [j for _, j in arcs],
        "influence": list(arcs.values()),
        "effort": None if effort is None else list(efforts.values()),
        "labels": list(graph),
        "num_players": len(graph),
    }


def _is_weight(value: Any, signed: bool) -> bool:
    try:
        return math.isfinite(float(value)) and (signed or float(value) >= 0)
    except (TypeError, ValueError):
        return False


def node_values(graph: nx.Graph, name: str, given: Any) -> Any:
    """The values for the argument ``name``, which may be given as the name of an attribute."""
    if not isinstance(given, str) and (given is not None or name in ABSENT):
        return given
    values = nx.get_node_attributes(graph, given or name)
    if given is None and not values:
        return None
    if name in ABSENT and values:
        return [values.get(node, ABSENT[name]) for node in graph]
    for node in graph:
        if node not in values:
            raise GameError(f"{name}: player {node!r} has no attribute {given or name!r}")
    return [values[node] for node in graph]
