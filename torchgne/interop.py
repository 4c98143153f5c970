"""To and from PyTorch Geometric's layout, and to networkx."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ._core import (
    Equilibrium,
    Game,
    GameError,
    Values,
    as_collated,
    as_tensor,
    attention_arcs,
    check_game,
    has_effort,
)
from .analysis._costs import rbp

if TYPE_CHECKING:
    import networkx as nx


__all__ = ["from_pyg", "to_networkx", "to_pyg"]


def to_networkx(game: Game, eq: Equilibrium) -> nx.DiGraph:
    """An arc with the attribute ``attention`` from each player to each neighbor whom they watch.

    Every player is a node, by their label, with the attributes ``u`` and ``rbp``.
    """
    import networkx as nx

    player, neighbor, attention = (part.tolist() for part in attention_arcs(game, eq.m))
    if len(set(labels := game.labels)) < len(labels):
        raise GameError("players share a label, so they would become one node")
    graph, risks = nx.DiGraph(), rbp(game, eq.u, eq.m).tolist()
    for label, u, risk in zip(labels, eq.u.tolist(), risks, strict=True):
        graph.add_node(label, u=u, rbp=risk)
    ends = ([labels[k] for k in index] for index in (player, neighbor))
    graph.add_weighted_edges_from(zip(*ends, attention, strict=True), weight="attention")
    return graph


def to_pyg(game: Game) -> dict[str, Any]:
    """The arguments of ``torch_geometric.data.Data``. Messages flow from neighbor to player."""
    check_game(game)
    if game.batch_shape:
        raise GameError("PyTorch Geometric has no leading batch dimension; pick one game first")
    game = game.to_edges()
    data = {
        "edge_index": torch.stack([game.neighbor, game.player]),
        "edge_weight": game.influence,
        "num_nodes": game.num_players,
        "cost": game.cost,
        "r": game.r,
    }
    if has_effort(game):
        data["effort"] = game.effort
    if game.sizes:
        counts = game.player.new_tensor([0, *game.sizes])
        data |= {"ptr": counts.cumsum(0), "batch": torch.repeat_interleave(counts[1:])}
    return data


def from_pyg(data: Any, **arguments: Any) -> Game:
    """A game from a ``Data`` or ``Batch`` object, or from a dictionary with the same fields.

    It reads ``edge_index``, ``edge_weight`` (or an ``edge_attr`` of one column), ``num_nodes``,
    ``cost``, ``r`` and ``effort``. The ``arguments`` of :meth:`Game.from_edges` override them. Each
    graph of a batch keeps its own status.
    """

    def field(name: str) -> Any:
        return data.get(name) if isinstance(data, Mapping) else getattr(data, name, None)

    if (index := field("edge_index")) is None or len(index) != 2:
        raise GameError("data needs an edge_index of shape [2, E]")
    weight = field("edge_attr") if field("edge_weight") is None else field("edge_weight")
    columns = {
        "influence": weight,
        "cost": field("cost"),
        "r": field("r"),
        "effort": field("effort"),
    }
    found = {k: _column(k, v) for k, v in columns.items() if v is not None and k not in arguments}
    size = field("num_nodes") or (None if field("x") is None else len(field("x")))
    neighbor, player = index
    given: dict[str, Any] = {"num_players": size} | found | arguments
    game = Game.from_edges(player, neighbor, **given)
    if field("ptr") is not None:
        member_of = torch.repeat_interleave(as_tensor("ptr", field("ptr"), game.device).diff())
    elif field("batch") is not None:
        member_of = as_tensor("batch", field("batch"), game.device)
    else:
        return game
    in_order = len(member_of) == game.num_players and (member_of.diff() >= 0).all()
    if not in_order or (member_of[game.player] != member_of[game.neighbor]).any():
        raise GameError("ptr or batch must divide the players, in order, into separate graphs")
    sizes = member_of.unique_consecutive(return_counts=True)[1]
    if given.get("cost") is None and given.get("scale") != "row":
        raise GameError("a batch needs cost, or scale='row': an assumed cost would mix its graphs")
    return as_collated(game, sizes.tolist())


def _column(name: str, values: Values) -> Tensor:
    column = as_tensor(name, values)
    if column.dim() > 1 and column.shape[1:].numel() != 1:
        raise GameError(
            f"data has {list(column.shape)} values where one column belongs; give {name}="
        )
    return column.flatten() if column.dim() else column
