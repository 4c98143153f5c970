"""Letting one game of a batch fail alone: in value, in status and in gradient."""

from collections.abc import Callable
from dataclasses import replace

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
    for name, values in (parameters | arguments).items():
        fine = values.isfinite()
        if symbolic(values):
            fine = fine & (values > 0 if name in _POSITIVE else values >= 0)
        usable[name] = torch.where(fine, values, 0 if name == "influence" else 1)
        flags = flags | (graph.sum_by_player((~fine).float()) > 0 if name in _ON_EDGES else ~fine)
    game = game.replace(**{name: usable[name] for name in parameters})
    return game, {name: usable[name] for name in arguments}, graph.any_by_game(flags)


def with_failures(game: Game, eq: Equilibrium, games: Tensor, fill: float) -> Equilibrium:
    """Mark these games as unsolved, with ``fill`` for their u and m."""
    return replace(
        _change_games(game, eq, games, lambda _: fill),
        converged=eq.converged & ~games,
        residual=eq.residual.masked_fill(games, torch.inf),
        iterations=eq.iterations.masked_fill(games, 0),
        runaway=eq.runaway & ~games,
    )


def without_gradient(game: Game, eq: Equilibrium, games: Tensor) -> Equilibrium:
    """The same values, but nothing flows back from these games."""
    return _change_games(game, eq, games, lambda values: values.detach())


def _change_games(
    game: Game, eq: Equilibrium, games: Tensor, change: Callable[[Tensor], Tensor | float]
) -> Equilibrium:
    graph = graph_of(game)
    players = graph.at_game(games)
    edges = graph.at_player(players)
    masks = {"u": players, "m": edges, "u_history": players, "m_history": edges}
    changed = {
        name: torch.where(mask, change(getattr(eq, name)), getattr(eq, name))
        for name, mask in masks.items()
        if getattr(eq, name) is not None
    }
    return replace(eq, **changed)
