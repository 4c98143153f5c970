"""Reading a game's arguments off a networkx graph."""

import warnings
from typing import Any

import networkx as nx

from ..errors import GameError


def edge_arguments(
    graph: nx.Graph, weight: str | None, cost: Any, r: Any, effort: str | None
) -> dict[str, Any]:
    """The arguments of ``Game.from_edges`` for this graph."""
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
        if not _is_weight(value):
            raise GameError(
                f"influence must be a finite number and not negative, but {weight!r} is "
                f"{value!r} for player {player!r} and neighbor {neighbor!r}"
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
        "cost": _node_values(graph, "cost", cost),
        "r": _node_values(graph, "r", r),
        "effort": None if effort is None else list(efforts.values()),
        "labels": list(graph),
        "num_players": len(graph),
    }


def _is_weight(value: Any) -> bool:
    try:
        return 0 <= float(value) < float("inf")
    except (TypeError, ValueError):
        return False


def _node_values(graph: nx.Graph, name: str, given: Any) -> Any:
    if given is not None and not isinstance(given, str):
        return given
    values = nx.get_node_attributes(graph, given or name)
    if given is None and not values:
        return None
    for node in graph:
        if node not in values:
            raise GameError(f"{name}: player {node!r} has no attribute {given or name!r}")
    return [values[node] for node in graph]
