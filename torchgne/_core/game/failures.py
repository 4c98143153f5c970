"""Letting one game of a batch fail alone: in value, in status and in gradient."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..equilibrium import Equilibrium
from ..transforms import symbolic
from .game import Game, graph_of, tensors_of

_ON_EDGES = ("influence", "effort")
_POSITIVE = ("cost", "effort", "temperature")


def replace_unusable(
    game: Game, arguments: dict[str, Tensor]
) -> tuple[Game, dict[str, Tensor], Tensor]:
    """Put harmless numbers in place of NaN and infinity, and flag each game that had any.

    Multiplying by a zero gradient would not keep a NaN from the inputs that games share, so it
    must never enter the arithmetic. Where no check can raise, a wrong sign is treated alike.
    """
    graph, parameters = graph_of(game), tensors_of(game)
    flags, usable = torch.zeros(graph.size, dtype=torch.bool, device=game.device), {}
    for name, values in {**parameters, **arguments}.items():
        fine = values.isfinite()
        if symbolic(values):
            fine = fine & (values > 0 if name in _POSITIVE else values >= 0)
        usable[name] = torch.where(fine, values, 0 if name == "influence" else 1)
        flags = flags | (graph.sum_by_player((~fine).float()) > 0 if name in _ON_EDGES else ~fine)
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
