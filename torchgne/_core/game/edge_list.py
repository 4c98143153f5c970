"""A game's parameters from an edge list, with what it leaves out assumed."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..errors import GameError
from ..network.graph import EdgeGraph, Graph
from ..network.ranks import Ranks
from ..network.sharded import ShardedGraph
from ..precision import working_dtype
from ..transforms import reverse_mode_only, symbolic
from . import inputs
from .checker import Checker
from .inputs import Labels, Values
from .labelled import own_labels
from .parameters import Parameters, read_general
from .sharding import together

# A row of influence counts as fading below this share of the largest row, or below this sum if
# that is less. The least such sum keeps the slope of 1 / cost, about sum^-2, within float32.
_FADING, _LEAST_FADING = 1e-8, 1e-15


def edge_parameters(
    player: Values,
    neighbor: Values,
    influence: Values = 1.0,
    cost: Values | None = None,
    r: Values | None = None,
    num_players: int | None = None,
    labels: Labels = None,
    coupling: float = 0.5,
    scale: str = "max",
    effort: Values | None = None,
    lower: Values | None = None,
    upper: Values | None = None,
    default: Values | None = None,
    signed: bool = False,
    sizes: tuple[int, ...] | None = None,
    group: Any = None,
) -> Parameters:
    """The parameters for ``Game.from_edges``, or for games of these ``sizes`` side by side."""
    given = (influence, cost, r, effort, lower, upper, default)
    ranks = None if group is None else Ranks(group)
    with together(ranks, "from_edges"):
        device = inputs.device_of(*given, player, neighbor)
        rows = inputs.as_index("player", player, device)
        columns = inputs.as_index("neighbor", neighbor, device)
        if rows.shape[0] != columns.shape[0]:
            raise GameError(f"player has {len(rows)} entries, but neighbor has {len(columns)}")
        if num_players is None:
            num_players = _count_listed(labels, cost=cost, r=r)
        if num_players is None and ranks is not None:
            raise GameError("with group=, give r, cost or num_players for the rank's own players")
        if num_players is None:
            num_players = _count_from_edges(player, neighbor)
        if not isinstance(num_players, torch.SymInt):
            inputs.check_count("num_players", num_players, least=1 if ranks is None else 0)
            # Under the compiler, int() would fix a size that is meant to be dynamic.
            num_players = num_players if type(num_players) is int else int(num_players)
    graph: Graph
    if ranks is None:
        graph = EdgeGraph(rows, columns, num_players, sizes)
    else:
        graph = ShardedGraph(ranks, ranks.gather(num_players), rows, columns)
    with together(ranks, "from_edges") as alike:
        dtype = inputs.common_dtype(*given, default=working_dtype(rows.device))
        labels = inputs.as_labels(own_labels(cost, r) if labels is None else labels)
        if labels is None and ranks is not None:
            labels = range(graph.first, graph.first + graph.size)
        checker = Checker.for_players(graph, labels, rows.device, dtype)
        weights = checker.by_edge("influence", influence)
        costs = checker.by_player("cost", 1.0 if cost is None else cost)
        efforts = None if effort is None else checker.by_edge("effort", effort)
        general = read_general(checker, lower, upper, default)
        found = Parameters(graph, weights, costs, costs, labels, dtype, efforts, *general, signed)
        if cost is None:
            # A fault of the influence must not be reported as one of the cost that follows from it.
            checker = found.check_shapes()
            found.check_new_values(checker)
            coupling = inputs.as_number("coupling", coupling, positive=True)
            inputs.check_choice("scale", scale, ("max", "row"))
            if ranks is not None:
                alike["how the cost is assumed"] = f"coupling={coupling}, scale={scale!r}"
        returns = None if r is None else checker.by_player("r", r)
        if ranks is not None:
            alike |= found.outline()
    if cost is None:
        sizes_of_influence = checker.for_every_edge(weights.abs() if signed else weights)
        costs = _assumed_cost(graph, sizes_of_influence, coupling, scale)
    return found.changed(cost=costs, r=costs if returns is None else returns)


def can_be_traced(
    player: Values, neighbor: Values, num_players: int | None, labels: Labels, *values: Any
) -> bool:
    """Whether the compiler can follow ``edge_parameters``. The values start as its own do."""
    kinds = (Tensor, int, float, list, tuple, type(None))
    if [x for x in (player, neighbor, *values) if not isinstance(x, kinds)]:
        return False
    # Otherwise the number of players comes from the values of the indices.
    sized = [x.dim() > 0 if isinstance(x, Tensor) else isinstance(x, (list, tuple)) for x in values]
    counted = num_players is not None or labels is not None or sized[1] or sized[2]
    return counted and reverse_mode_only()


def _count_listed(labels: Labels, **columns: Any) -> int | None:
    for name, values in columns.items():
        if isinstance(values, Mapping) or inputs.is_table(values):
            if labels is None and getattr(values, "ndim", 1) == 1:
                return len(values)
            if labels is not None:
                continue
        if values is not None and (shape := inputs.as_tensor(name, values).shape):
            return shape[-1]
    return None if labels is None else len(labels)


def _count_from_edges(player: Values, neighbor: Values) -> int:
    # A list is counted on the CPU, whatever the default device.
    cpu = torch.device("cpu")
    ends = [inputs.as_index("player", x, inputs.device_of(x) or cpu) for x in (player, neighbor)]
    if (unreadable := any(map(symbolic, ends))) or not len(ends[0]):
        which = "whose indices cannot be read" if unreadable else "with no edges"
        raise GameError(f"a game {which} needs num_players, or cost or r for each player")
    return max(0, *(int(end.max()) for end in ends)) + 1


def _assumed_cost(graph: Graph, influence: Tensor, coupling: float, scale: str) -> Tensor:
    """Row sums of influence over ``coupling``: the largest for all, or each player's own.

    A sum of zero has the cost 1. So that a learned row can fade to zero with no jump, the cost of
    a fading one is raised to a power that falls smoothly from 1 to 0.
    """
    totals = graph.sum_by_player(inputs.finite_or(influence, 0.0))
    largest = graph.max_of_all(totals)
    if scale == "max":
        totals = largest.expand_as(totals)
    fading = (_FADING * largest).clamp(_LEAST_FADING, _FADING)
    # Below this share the power is 0 to rounding, and the slope of the logarithm would overflow.
    share = (totals / fading).clamp(torch.finfo(totals.dtype).eps, 1.0)
    power = share.square() * (3 - 2 * share)
    faded = (power * (share * fading / coupling).log()).exp()
    return torch.where(totals >= fading, totals / coupling, torch.where(totals > 0, faded, 1.0))
