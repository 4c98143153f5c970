"""Sets and groups of players, as users give them."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import GameError
from .game import Game, checker_of
from .inputs import warn_of_argument
from .labelled import Roster, in_player_order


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
    """The groups that a label for each player describes. By default each player is a group."""
    if groups is None:
        return Groups(torch.arange(game.num_players, device=game.device), game.labels)
    given = in_player_order("groups", groups, checker_of(game).labels, game.num_players, axis=0)
    labels = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise GameError(f"groups must be a list with a label for each player, not {groups!r:.40}")
    if len(labels := list(labels)) != game.num_players:
        raise GameError(f"groups has {len(labels)} labels for {game.num_players} players")
    numbers: dict[Hashable, int] = {}
    for player, label in enumerate(labels):
        if label is None or not isinstance(label, Hashable) or _is_missing(label):
            raise GameError(
                f"groups has no usable label for player {checker_of(game).name(player)}"
            )
        numbers.setdefault(label, len(numbers))
    member_of = torch.tensor([numbers[label] for label in labels], device=game.device)
    return Groups(member_of, list(numbers))


def _is_missing(label: Any) -> bool:
    """NaN is unequal to itself, and pandas' NA does not know."""
    same = label == label
    return not (isinstance(same, (bool, np.bool_)) and same)


def as_mask(game: Game, name: str, players: Any) -> Tensor:
    """``[N]`` from a boolean for each player, or a list of those meant. None is everyone."""
    mask = torch.full((game.num_players,), players is None, device=game.device)
    if players is None:
        return mask
    return mask.index_fill(0, as_players(game, name, players), True)


def as_players(game: Game, name: str, players: Any) -> Tensor:
    """The numbers of the players meant, in the order given.

    They come as one label or number, as a list of those, or as a boolean for each player.
    """
    listed = _listed(players)
    if listed and all(isinstance(item, (bool, np.bool_)) for item in listed):
        mask = checker_of(game).by_player(name, players, rest=False)
        if mask.shape != (game.num_players,):
            raise GameError(f"{name} as a mask must have shape {[game.num_players]}")
        return mask.nonzero()[:, 0]
    if isinstance(players, Mapping) and players:
        raise GameError(f"{name} as a dictionary must have True or False for each label")
    numbers = player_numbers(game, name, listed, players)
    if len(set(numbers)) < len(numbers):
        raise GameError(f"{name} repeats a player; a mask must hold booleans, not 0 and 1")
    return torch.tensor(numbers, dtype=torch.long, device=game.device)


def player_numbers(game: Game, name: str, listed: list[Any], argument: Any = None) -> list[int]:
    """A whole number is a player's number, unless only as labels do all of them make sense."""
    size, labels = game.num_players, checker_of(game).labels
    roster = Roster(labels, size)
    whole = [int(item) for item in listed if isinstance(item, (int, np.integer))]
    as_labels = labels is not None and all(item in roster for item in whole)
    if outside := [item for item in whole if not 0 <= item < size]:
        if not as_labels:
            raise GameError(f"{name} names player {outside[0]}, but the game has {size}")
        return [roster.number(name, item) for item in listed]
    if as_labels and any(str(roster.labels[item]) != str(item) for item in whole):
        warn_of_argument(
            argument,
            f"{name} is read as players' numbers, though other players have these as labels. "
            f"To mean the labels, give them as text, as in {str(whole[0])!r}",
        )
    if odd := [item for item in listed if isinstance(item, (float, list)) and item not in roster]:
        raise GameError(f"{name} must list labels or integer indices, not {odd[0]!r:.40}")
    return [
        int(item) if isinstance(item, (int, np.integer)) else roster.number(name, item)
        for item in listed
    ]


def _listed(players: Any) -> list[Any]:
    if isinstance(players, Mapping):
        return list(players.values())
    if isinstance(players, (set, frozenset)):
        return sorted(players, key=lambda item: (type(item).__name__, item))
    items = players.tolist() if hasattr(players, "tolist") else players
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
