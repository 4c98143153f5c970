"""The costs assumed for a network that comes without any."""

import torch
from torch import Tensor

from .._network.graph import Graph
from .inputs import as_number, check_choice


def assumed_cost(graph: Graph, influence: Tensor, coupling: float, scale: str) -> Tensor:
    """Row sums of influence over ``coupling``: the largest for all, or each player's own."""
    coupling = as_number("coupling", coupling, positive=True)
    check_choice("scale", scale, ("max", "row"))
    totals = graph.sum_by_player(influence)
    if scale == "max":
        totals = totals.amax(-1, keepdim=True).expand_as(totals)
    return torch.where(totals > 0, totals / coupling, 1.0)
