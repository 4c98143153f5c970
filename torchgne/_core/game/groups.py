"""Sets and groups of players, as users give them."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import GameError
from .game import Game, checker_of
from .inputs import as_index, as_tensor


class Groups(NamedTuple):
    member_of: Tensor
    """``[N]``: the number of each player's group."""
    names: list[Any]

    def sum(self, values: Tensor) -> Tensor:
        return self.reduce(values, "sum")

    def reduce(self, values: Tensor, how: str) -> Tensor:
        empty = values.new_zeros(*values.shape[:-1], len(self.names))
        index = self.member_of.expand(values.shape)
        return empty.scatter_reduce(-1, index, values, how, include_self=False)


def as_groups(game: Game, groups: Iterable[Hashable] | Tensor | None) -> Groups:
    """From a label for each player. By default each player is a group."""
    if groups is None:
        return Groups(torch.arange(game.num_players, device=game.device), game.labels)
    labels = groups.tolist() if hasattr(groups, "tolist") else groups
    if isinstance(labels, str | dict) or not isinstance(labels, Iterable):
        raise GameError(f"groups must be a list with a label for each player, not {groups!r:.40}")
    if len(labels := list(labels)) != game.num_players:
        raise GameError(f"groups has {len(labels)} labels for {game.num_players} players")
    numbers: dict[Hashable, int] = {}
    for player, label in enumerate(labels):
        if label is None or not isinstance(label, Hashable) or label != label:
            raise GameError(
                f"groups has no usable label for player {checker_of(game).name(player)}"
            )
        numbers.setdefault(label, len(numbers))
    member_of = torch.tensor([numbers[label] for label in labels], device=game.device)
    return Groups(member_of, list(numbers))


def as_mask(game: Game, name: str, players: Any) -> Tensor:
    """``[N]`` from booleans or from the players' numbers. None is everyone."""
    mask = torch.full((game.num_players,), players is None, device=game.device)
    if players is None:
        return mask
    given = as_tensor(name, sorted(players) if isinstance(players, set) else players, game.device)
    if given.dtype == torch.bool or _is_booleans(players):
        if given.shape != mask.shape:
            raise GameError(f"{name} as a mask must have shape {list(mask.shape)}")
        return given.bool()
    index = as_index(name, torch.atleast_1d(given), game.device)
    if len(outside := index[(index < 0) | (index >= game.num_players)]):
        raise GameError(f"{name} names player {outside[0]}, but the game has {game.num_players}")
    if len(index.unique()) < len(index):
        raise GameError(f"{name} repeats a player; a mask must hold booleans, not 0 and 1")
    return mask.index_fill(0, index, True)


def _is_booleans(players: Any) -> bool:
    return not isinstance(players, Tensor) and np.asarray(players).dtype.kind == "b"
