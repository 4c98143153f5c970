"""A game's parameters from an edge list, with what it leaves out assumed."""

from typing import Any

import torch
from torch import Tensor

from ..errors import GameError
from ..network.graph import EdgeGraph, Graph
from . import inputs
from .inputs import Labels, Values
from .parameters import Parameters


def edge_parameters(
    player: Values,
    neighbor: Values,
    influence: Values,
    cost: Values | None,
    r: Values | None,
    num_players: int | None,
    labels: Labels,
    coupling: float,
    scale: str,
    effort: Values | None,
) -> Parameters:
    """From the arguments of ``Game.from_edges``."""
    device = inputs.device_of(influence, cost, r, effort, player, neighbor)
    rows = inputs.as_index("player", player, device)
    columns = inputs.as_index("neighbor", neighbor, device)
    if len(rows) != len(columns):
        raise GameError(f"player has {len(rows)} entries, but neighbor has {len(columns)}")
    if num_players is None:
        num_players = _count_players(rows, columns, labels, cost=cost, r=r)
    inputs.check_count("num_players", num_players)
    graph, device = EdgeGraph(rows, columns, int(num_players)), rows.device
    weights = inputs.as_tensor("influence", influence, device)
    costs = inputs.as_tensor("cost", 1.0 if cost is None else cost, device)
    dtype = inputs.common_dtype(influence, cost, r, effort)
    efforts = None if effort is None else inputs.as_tensor("effort", effort, device)
    found = Parameters(graph, weights, costs, costs, inputs.as_labels(labels), dtype, efforts)
    if cost is None:
        # A fault of the influence must not be reported as one of the cost that follows from it.
        checker = found.check_shapes()
        found.check_values(checker)
        costs = _assumed_cost(graph, checker.for_every_edge(weights), coupling, scale)
    return found._replace(cost=costs, r=costs if r is None else inputs.as_tensor("r", r, device))


def _count_players(player: Tensor, neighbor: Tensor, labels: Labels, **columns: Any) -> int:
    for name, values in columns.items():
        if values is not None and (shape := inputs.as_tensor(name, values).shape):
            return shape[-1]
    if labels is not None:
        return len(labels)
    if not len(player):
        raise GameError("a game with no edges needs num_players, or cost or r for each player")
    return max(int(torch.maximum(player, neighbor).max()), 0) + 1


def _assumed_cost(graph: Graph, influence: Tensor, coupling: float, scale: str) -> Tensor:
    """Row sums of influence over ``coupling``: the largest for all, or each player's own."""
    coupling = inputs.as_number("coupling", coupling, positive=True)
    inputs.check_choice("scale", scale, ("max", "row"))
    totals = graph.sum_by_player(influence)
    if scale == "max":
        totals = totals.amax(-1, keepdim=True).expand_as(totals)
    return torch.where(totals > 0, totals / coupling, 1.0)
