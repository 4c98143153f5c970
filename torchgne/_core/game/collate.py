"""Joining games of different sizes into one."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from ..errors import GameError
from ..network.graph import EdgeGraph
from . import inputs
from .edge_list import edge_parameters
from .game import Game, build_game, features_of, has_effort, parameters_of
from .inputs import Values
from .parameters import ABSENT, Parameters
from .sharding import refuse_sharded


def collate(items: Sequence[Any]) -> Any:
    """Lay games side by side in one edge list. It serves as a ``DataLoader``'s ``collate_fn``.

    Each game keeps its own status, so ``eq.converged`` has an entry for each, and
    ``eq.u.split(game.sizes, -1)`` takes them apart. A dense game joins as its ``to_edges()``.

    Args:
        items: each is a game, or a tuple or dictionary with one game in it. Its other entries are
            joined along their first dimension, and a single number is repeated for each of its
            game's players.

    Returns:
        One game, tuple or dictionary, as the items are.

    Raises:
        GameError: if there is no item, or the items do not fit together.

    Example:
        >>> from torchgne import Game, collate
        >>> game, alpha = collate([(Game([[2.0]], 1.0), 0.5), (Game.from_edges([0], [1]), 0.25)])
        >>> game.sizes, alpha.tolist()
        ((1, 2), [0.5, 0.25, 0.25])
    """
    if not len(items):
        raise GameError("collate needs at least one game")
    first = items[0]
    if isinstance(first, Game):
        return _join(items)
    positions = range(len(first) if isinstance(first, tuple | list) else 0)
    keys = list(first if isinstance(first, Mapping) else positions)
    if len(games := [key for key in keys if isinstance(first[key], Game)]) != 1:
        raise GameError("each item must be a game, or a tuple or dictionary with one game in it")
    sizes = [item[games[0]].num_players for item in items]
    columns = {key: [item[key] for item in items] for key in keys}
    joined = {k: _join(v) if k in games else _concatenate(k, v, sizes) for k, v in columns.items()}
    return joined if isinstance(first, Mapping) else tuple(joined.values())


def _join(games: Sequence[Game], collate_fn_map: object = None) -> Game:
    if not all(isinstance(game, Game) for game in games):
        raise GameError("collate was given games mixed with other things")
    for game in games:
        refuse_sharded(parameters_of(game).graph)
    if len({game.device for game in games}) > 1:
        raise GameError("the games to collate are on different devices")
    batch = inputs.broadcast({f"game {k}": game.batch_shape for k, game in enumerate(games)})
    games = [game.to_edges() for game in games]
    sizes, pairs, offset = list[int](), [], 0
    for game in games:
        pairs.append(torch.stack([game.player, game.neighbor]) + offset)
        sizes += game.sizes or [game.num_players]
        offset += game.num_players
    player, neighbor = torch.cat(pairs, 1)

    def joined(name: str) -> Tensor:
        return torch.cat([getattr(game, name).expand(*batch, -1) for game in games], -1)

    influence, cost, r = map(joined, ("influence", "cost", "r"))
    effort = joined("effort") if any(map(has_effort, games)) else None
    named = any(parameters_of(game).labels for game in games)
    labels = tuple(label for game in games for label in game.labels) if named else None
    graph = EdgeGraph(player, neighbor, offset, tuple(sizes))
    present = {name for game in games for name in features_of(game)}
    lower, upper, default = (joined(name) if name in present else None for name in ABSENT)
    own = (graph, influence, cost, r, labels, influence.dtype, effort)
    return build_game(Parameters(*own, lower, upper, default, "signed" in present))


def collated_from_edges(sizes: Sequence[int], *edges: Values, **arguments: Any) -> Game:
    """``Game.from_edges`` for players who are, in order, those of games of these sizes."""
    arguments["sizes"] = tuple(sizes)
    return build_game(edge_parameters(*edges, **arguments))  # type: ignore[arg-type]


def _concatenate(key: object, values: list[Any], sizes: list[int]) -> Tensor:
    parts = [inputs.as_tensor(f"entry {key!r}", value) for value in values]
    parts = [x if x.dim() else x.expand(size) for x, size in zip(parts, sizes, strict=True)]
    if len({part.shape[1:] for part in parts}) > 1:
        raise GameError(f"entry {key!r} must differ between items in its first dimension only")
    return torch.cat(parts)


# PyTorch documents this table as the way to teach its default collate function a new type.
default_collate_fn_map[Game] = _join
