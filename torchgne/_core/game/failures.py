"""Letting one game of a batch fail alone: in value, in status and in gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..equilibrium import Equilibrium
from ..transforms import symbolic
from .game import Game, graph_of, tensors_of
from .parameters import ABSENT

_ON_EDGES = ("influence", "effort")
_POSITIVE = ("cost", "effort", "temperature")
_NEVER_NEGATIVE = ("alpha", "beta")


def replace_unusable(
    game: Game, arguments: dict[str, Tensor]
) -> tuple[Game, dict[str, Tensor], Tensor]:
    """Put harmless numbers in place of NaN and infinity, and flag each game that had any.

    Multiplying by a zero gradient would not keep a NaN from the inputs that games share, so it
    must never enter the arithmetic. Where no check can raise, a wrong sign is treated alike.
    """
    graph, parameters = graph_of(game), tensors_of(game)
    flags = torch.zeros(graph.size, dtype=torch.bool, device=game.device)
    usable: dict[str, Any] = {}
    for name, values in {**parameters, **arguments}.items():
        fine = values.isfinite() | (values == ABSENT.get(name, 0.0))
        if symbolic(values) and name in _POSITIVE:
            fine = fine & (values > 0)
        elif symbolic(values) and (name in _NEVER_NEGATIVE or not game.signed):
            fine = fine & ((values >= 0) | (values == ABSENT.get(name, 0.0)))
        if symbolic(values) and name == "upper":
            fine = fine & (values >= usable.get("lower", values))
        usable[name] = torch.where(fine, values, 0 if name == "influence" else ABSENT.get(name, 1))
        flags = flags | (graph.any_by_player(~fine) if name in _ON_EDGES else ~fine)
    game = game.replace(**{name: usable[name] for name in parameters})
    return game, {name: usable[name] for name in arguments}, graph.any_by_game(flags)


def with_failures(game: Game, eq: Equilibrium, games: Tensor, fill: float) -> Equilibrium:
    """Mark these games as unsolved, with ``fill`` for their u and m."""
    u, m, *history = _change_games(game, eq, games, lambda _: fill)
    residual, rounds = eq.residual.masked_fill(games, torch.inf), eq.iterations * ~games
    return Equilibrium(u, m, eq.converged & ~games, residual, rounds, eq.runaway & ~games, *history)


def without_gradient(game: Game, eq: Equilibrium, games: Tensor) -> Equilibrium:
    """The same values, but nothing flows back from these games."""
    u, m, *history = _change_games(game, eq, games, lambda values: values.detach())
    return Equilibrium(u, m, eq.converged, eq.residual, eq.iterations, eq.runaway, *history)


def _change_games(
    game: Game, eq: Equilibrium, games: Tensor, change: Callable[[Tensor], Tensor | float]
) -> list[Tensor]:
    """u, m and any history, with ``change`` applied in these games."""
    players = graph_of(game).at_game(games)
    edges = graph_of(game).at_player(players)
    parts = ((players, eq.u), (edges, eq.m), (players, eq.u_history), (edges, eq.m_history))
    return [torch.where(mask, change(x), x) for mask, x in parts if x is not None]
