"""To and from PyTorch Geometric's layout, and to networkx."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ._core import (
    Equilibrium,
    Game,
    GameError,
    Values,
    as_tensor,
    attention_arcs,
    check_game,
    collated_from_edges,
    common_dtype,
    features_of,
    has_effort,
    is_table,
)
from .analysis._internal import rbp

if TYPE_CHECKING:
    import networkx as nx


__all__ = ["from_pyg", "to_networkx", "to_pyg"]

_OF_PLAYERS = ("cost", "r", "lower", "upper", "default")
_NOT_DIVIDED = "ptr or batch must divide the players, in order, into separate graphs"


def to_networkx(game: Game, eq: Equilibrium) -> nx.DiGraph:
    """An arc with the attribute ``attention`` from each player to each neighbor whom they watch.

    Args:
        game: one game, not a batch.
        eq: its equilibrium.

    Returns:
        A graph in which every player is a node, by their label, with the attributes ``u`` and
        ``rbp``.

    Raises:
        GameError: for a batch, or if players share a label.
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
    """The arguments of ``torch_geometric.data.Data``. Messages flow from neighbor to player.

    Args:
        game: one game, or collated games.

    Returns:
        ``edge_index`` ``[2, E]``, ``edge_weight`` ``[E]``, ``cost`` and ``r`` ``[N]``,
        ``num_nodes``, and for collated games ``ptr`` and ``batch``. Also ``effort`` ``[E]``,
        ``lower``, ``upper`` and ``default`` ``[N]``, and ``signed``, where the game has them.

    Raises:
        GameError: if the game has a leading batch dimension.
    """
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
    data |= {name: getattr(game, name) for name in features_of(game)}
    if game.sizes:
        counts = game.player.new_tensor([0, *game.sizes])
        data |= {"ptr": counts.cumsum(0), "batch": torch.repeat_interleave(counts[1:])}
    return data


def from_pyg(data: Any, **arguments: Any) -> Game:
    """A game from a ``Data`` or ``Batch`` object, or from a dictionary with the same fields.

    As in :meth:`Game.from_networkx`, self-loops are dropped with a warning and repeated edges are
    summed. The other edges keep their order. Each graph of a batch keeps its own status, even an
    empty one.

    Args:
        data: has ``edge_index`` ``[2, E]``, neighbors first. The influence is the first it has of
            ``edge_weight``, an ``edge_attr`` of one column, and ``weight``. It may have ``effort``,
            ``num_nodes`` and ``signed``; and ``cost``, ``r``, ``lower``, ``upper`` and ``default``
            for each node or graph. If none is a float tensor, the game takes the dtype of ``x``.
        **arguments: those of :meth:`Game.from_edges`. They override the fields.

    Returns:
        An edge-list game, which is collated if ``data`` is a batch.

    Raises:
        GameError: if a field does not fit, or a batch has neither cost nor ``scale="row"``.

    Example:
        >>> import torch, torchgne as gne
        >>> data = {"edge_index": torch.tensor([[0, 1], [1, 2]]), "x": torch.ones(3, 8)}
        >>> gne.interop.from_pyg(data, cost=4.0)
        Game(players=3, edges=2, dtype=torch.float32)
    """

    def field(name: str) -> Any:
        return data.get(name) if isinstance(data, Mapping) else getattr(data, name, None)

    if (index := field("edge_index")) is None or len(index) != 2:
        raise GameError("data needs an edge_index of shape [2, E]")
    neighbor, player = (as_tensor("edge_index", ends) for ends in index)
    loops, sizes, x = player == neighbor, _graph_sizes(field), field("x")
    size = field("num_nodes") or (None if x is None else len(x))
    if sizes is not None and size is None:
        size = int(sizes.sum())
    columns = {name: field(name) for name in (*_OF_PLAYERS, "effort") if name not in arguments}
    if "influence" not in arguments:
        columns["influence"] = _weights(field, loops)
    given: dict[str, Any] = {"num_players": size}
    for name, values in columns.items():
        if values is not None:
            given[name] = _field_values(name, values, sizes, size)
    if field("signed") is not None:  # A batch has one for each graph.
        given["signed"] = bool(as_tensor("signed", field("signed")).any())
    given |= arguments
    numbers = [given.get(name) for name in ("influence", "effort", *_OF_PLAYERS)]
    follows_x = common_dtype(*numbers, default=common_dtype(x)) != common_dtype(*numbers)
    if follows_x and not _is_by_pair(given.get("influence")):
        weights = as_tensor("influence", given.get("influence", 1.0), player.device)
        given["influence"] = weights.to(common_dtype(x))
    if loops.any() and given["num_players"] is None and given.get("labels") is None:
        given["num_players"] = int(max(player.max(), neighbor.max())) + 1
    player, neighbor = _without_loops_and_repeats(player, neighbor, given)
    if sizes is None:
        game = Game.from_edges(player, neighbor, **given)
    else:
        game = _collated(sizes, player, neighbor, given)
    return game.to(common_dtype(x)) if follows_x and _is_by_pair(given["influence"]) else game


def _collated(sizes: Tensor, player: Tensor, neighbor: Tensor, given: dict[str, Any]) -> Game:
    """The game of a batch of graphs with these numbers of nodes."""
    game = collated_from_edges(sizes.tolist(), player, neighbor, **given)
    if int(sizes.sum()) != game.num_players:
        raise GameError(_NOT_DIVIDED)
    if given.get("cost") is None and given.get("scale") != "row":
        raise GameError("a batch needs cost, or scale='row': an assumed cost would mix its graphs")
    return game


def _graph_sizes(field: Callable[[str], Any]) -> Tensor | None:
    """The number of nodes in each graph of a batch."""
    if field("ptr") is not None:
        sizes = as_tensor("ptr", field("ptr")).diff()
        if (sizes < 0).any():
            raise GameError(_NOT_DIVIDED)
        return sizes
    if field("batch") is None:
        return None
    member_of = as_tensor("batch", field("batch"))
    if (member_of.diff(prepend=member_of.new_zeros(1)) < 0).any():
        raise GameError(_NOT_DIVIDED)
    return torch.bincount(member_of, minlength=field("num_graphs") or 0)


def _weights(field: Callable[[str], Any], loops: Tensor) -> Any:
    """The field that holds the influence. One named ``weight`` is never passed over in silence."""
    weight, attributes, chosen = field("weight"), field("edge_attr"), field("edge_weight")
    if weight is None:
        return attributes if chosen is None else chosen
    weight = as_tensor("weight", weight)
    on_edges = weight.dim() > 0 and len(weight) in (len(loops), int((~loops).sum()))
    if chosen is None and attributes is not None:
        one_column = as_tensor("edge_attr", attributes).shape[1:].numel() == 1
        chosen = attributes if one_column or not on_edges else None
    if chosen is None and on_edges:
        return weight
    why = "edge_weight or edge_attr comes first" if on_edges else "it is not one for each edge"
    warnings.warn(f"the attribute 'weight' is not used, as {why}; give influence=", stacklevel=3)
    return chosen


def _without_loops_and_repeats(
    player: Tensor, neighbor: Tensor, given: dict[str, Any]
) -> tuple[Tensor, Tensor]:
    """The edges that remain. The influence and the effort in ``given`` are changed to match."""
    kept = player != neighbor
    if not len(player) or player.is_floating_point() or min(player.min(), neighbor.min()) < 0:
        return player, neighbor  # Game.from_edges says what is wrong, if anything.
    player, neighbor = player[kept].long(), neighbor[kept].long()
    span = int(neighbor.max()) + 1 if len(neighbor) else 1
    pairs, pair_of = (player * span + neighbor).unique(return_inverse=True)
    if len(pairs) == len(kept):
        return player, neighbor
    if not kept.all():
        warnings.warn(f"dropped {int((~kept).sum())} self-loops from the graph", stacklevel=3)
    places = torch.arange(len(player), device=player.device)
    first = torch.empty_like(pairs).scatter_reduce(0, pair_of, places, "amin", include_self=False)
    # Each pair keeps the place of its first edge, and ``merged`` sends every edge to its pair.
    first, order = first.sort()
    merged = order.argsort()[pair_of]

    def per_edge(name: str) -> Tensor:
        values = as_tensor(name, given.get(name, 1), player.device)
        if not isinstance(given.get(name), Tensor) and values.is_floating_point():
            # Numbers and lists become a tensor here, which must not widen the game.
            values = values.to(common_dtype(*given.values()))
        if not values.dim():
            return values.expand(len(player))
        # A transform that adds self-loops extends only the fields that it knows.
        if values.shape[-1] not in (len(kept), len(player)):
            raise GameError(f"{name} must have shape [..., {len(kept)}], not {list(values.shape)}")
        return values[..., kept] if values.shape[-1] == len(kept) else values

    if not _is_by_pair(given.get("influence")):
        influence = per_edge("influence")
        negative = (influence < 0).nonzero()
        if len(negative) and not given.get("signed"):  # A sum could hide it.
            edge = negative[0, -1]
            raise GameError(
                f"influence must be zero or more (not negative), but is below zero for player "
                f"{int(player[edge])} and neighbor {int(neighbor[edge])}. Pass signed=True "
                "to allow negative values"
            )
        influence = influence.long() if influence.dtype == torch.bool else influence
        zeros = influence.new_zeros(*influence.shape[:-1], len(first))
        given["influence"] = zeros.index_add(-1, merged, influence)
    if given.get("effort") is not None and not _is_by_pair(given["effort"]):
        effort = per_edge("effort")
        given["effort"] = effort[..., first]
        if ((given["effort"][..., merged] != effort) & effort.isfinite()).any():
            raise GameError("effort: repeated edges must agree in it")
    return player[first], neighbor[first]


def _is_by_pair(values: Any) -> bool:
    """Whether this is a table indexed by player and neighbor, which the game matches to edges."""
    return is_table(values) and values.index.nlevels == 2


def _field_values(name: str, values: Any, sizes: Tensor | None, size: int | None) -> Values:
    """A field of the data, as ``Game.from_edges`` takes it. Values with labels keep them."""
    of_players = name in _OF_PLAYERS
    graphs = None if sizes is None or len(sizes) == size else len(sizes)
    if _is_by_pair(values) or (of_players and _has_labels(values) and len(values) != graphs):
        return values
    column = as_tensor(name, values)
    if column.dim() > 1 and column.shape[1:].numel() != 1:
        raise GameError(
            f"data has {list(column.shape)} values where one column belongs; give {name}="
        )
    column = column.flatten() if column.dim() else column
    if of_players and sizes is not None and column.shape == (graphs,):
        return column.repeat_interleave(sizes)  # It has one value for each graph.
    return column


def _has_labels(values: Any) -> bool:
    if is_table(values):
        return list(values.index) != list(range(len(values)))
    return isinstance(values, Mapping)
