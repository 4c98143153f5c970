"""Who watches whom, and whether they are right to."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import (
    Game,
    Values,
    attention_at,
    attention_level,
    best_response,
    check_count,
    check_game,
    checker_of,
    dearest_price,
    graph_of,
    stakes_at,
    tie_tolerance,
)
from ._costs import checked_state, rbp


def attention_paid(game: Game, m: Values) -> Tensor:
    """``[..., N]``: each player's total attention to others."""
    check_game(game)
    return graph_of(game).sum_by_player(checker_of(game).attention(m))


def attention_received(game: Game, m: Values) -> Tensor:
    """``[..., N]``: the total attention of others to each player."""
    check_game(game)
    return graph_of(game).sum_by_neighbor(checker_of(game).attention(m))


def critical_players(game: Game, m: Values, count: int = 10) -> Tensor:
    """The indices ``[..., count]`` of the most watched players, the most watched first."""
    check_count("count", count)
    return attention_received(game, m).argsort(dim=-1, descending=True, stable=True)[..., :count]


def best_attention(
    game: Game,
    u: Values,
    alpha: Values | None = None,
    *,
    beta: Values | None = None,
    temperature: Values = 0.0,
) -> Tensor:
    """Every player's best attention when the investment is ``u``. It is differentiable."""
    return attention_at(game, u, alpha, beta, temperature)


class Certificate(NamedTuple):
    """What deviating from (u, m) could gain, in units of cost. All are zero at an equilibrium."""

    gain: Tensor
    """``[...]``: the most that any one player could gain in all."""
    investment: Tensor
    """``[..., N]``: by a best response to what they perceive."""
    attention: Tensor
    """``[..., N]``: by the best attention; infinite for a player who is over budget."""


def certificate(
    game: Game, u: Values, m: Values, alpha: Values | None = None, *, beta: Values | None = None
) -> Certificate:
    """Check any (u, m) against the definition of an equilibrium with exact attention."""
    u, m = checked_state(game, u, m)
    name, level = attention_level(game, alpha, beta)
    slack, game = tie_tolerance(game.dtype, game.device), game.to(level.dtype)
    graph, u, m = graph_of(game), u.to(level.dtype), m.to(level.dtype)
    investment = game.cost * (u - best_response(game, u, m)).square() / 2
    best = best_attention(game, u, alpha, beta=beta)
    attention = rbp(game, u, m) - rbp(game, u, best)
    if name == "alpha":
        attention = attention + level * graph.sum_by_player(game.effort * (m - best))
    else:
        spent = graph.sum_by_player(game.effort * m)
        attention = torch.where(spent > level * (1 + slack), torch.inf, attention)
    attention = attention.clamp_min(0.0)
    return Certificate((investment + attention).amax(-1), investment, attention)


class AlphaRange(NamedTuple):
    """The shared prices between which attention is partial, one of each for every game."""

    low: Tensor
    """Up to here, attention is nearly complete."""
    high: Tensor
    """From here on, no attention is an equilibrium."""


def alpha_range(game: Game) -> AlphaRange:
    """The useful range of a price that all players share.

    Attention is never complete at a positive price, since the last sliver of it is worth
    nothing. So ``low`` is where every player, at the investment ``r / cost``, perceives 99% of
    their stakes.
    """
    check_game(game)
    graph, alone = graph_of(game), game.r / game.cost
    stakes = stakes_at(game, alone)
    total = graph.sum_by_player(stakes)
    smallest = -graph.max_by_player(torch.where(stakes > 0, -stakes / game.effort, -torch.inf))
    nearly_all = torch.where(total > 0, smallest * total / (100 * game.cost), torch.inf)
    return AlphaRange(
        nearly_all.amin(-1).nan_to_num(posinf=0.0), dearest_price(game, alone).amax(-1)
    )
