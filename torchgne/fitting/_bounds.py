"""The inverse problem for exact attention."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import (
    ConvergenceError,
    Game,
    Values,
    as_tensor,
    check_game,
    checker_of,
    common_dtype,
    graph_of,
    in_working_precision,
    stakes_at,
    tie_tolerance,
)
from ..analysis._dynamics import brne

_MOST_REFINEMENTS = 10


class AlphaBounds(NamedTuple):
    """``[..., N]`` each. They meet where a player has a marginal neighbor."""

    low: Tensor
    high: Tensor

    @property
    def explained(self) -> Tensor:
        """False for the players whose attention no alpha explains: there, ``low > high``."""
        return self.low <= self.high


def implied_alpha(game: Game, m: Values, *, u: Values | None = None) -> AlphaBounds:
    """The prices at which the exact attention ``m`` is an equilibrium, for each player.

    With every entry of ``m`` known the bounds are exact. With NaN for unobserved entries they
    still contain every price that fits, but may be wider than necessary. The equilibrium need not
    be the least.

    Args:
        u: the investment, if it is known exactly. By default it follows from ``m``.
    """
    check_game(game)
    given = as_tensor("m", m, game.device).detach()
    slack = max(map(tie_tolerance, (game.dtype, common_dtype(given))))
    precise = in_working_precision(game)
    with torch.no_grad():
        known = None if u is None else checker_of(precise).investment(u)
        low, high = _bounds(precise, given, known, slack)
    # Stakes that tie differ by rounding, which must not pass for a contradiction.
    low = torch.where((low > high) & (low <= high * (1 + slack)), high, low)
    return AlphaBounds(low.to(game.dtype), high.to(game.dtype))


def _bounds(game: Game, m: Tensor, u: Tensor | None, slack: float) -> tuple[Tensor, Tensor]:
    graph, seen = graph_of(game), ~m.isnan()
    least, most = (checker_of(game).attention(torch.where(seen, m, fill)) for fill in (0.0, 1.0))
    short, some = seen & (least < 1 - slack), seen & (least > slack)
    for _ in range(_MOST_REFINEMENTS):
        small = stakes_at(game, brne(game, least) if u is None else u)
        large = small if u is not None or seen.all() else _largest_stakes(game, most)
        skipped = graph.max_by_player(torch.where(short, small, 0.0)).clamp_min(0.0)
        watched = -graph.max_by_player(torch.where(some, -large, -torch.inf))
        # Attention goes to the largest stakes first, which settles most unobserved entries.
        full = ~seen & (least < 1) & (small > graph.at_player(watched) * (1 + slack))
        none = ~seen & (most > 0) & (large * (1 + slack) < graph.at_player(skipped))
        if not (full | none).any():
            break
        least, most = torch.where(full & (most > 0), 1.0, least), torch.where(none, least, most)
    missed_least = graph.sum_by_player((1 - most) * small)
    missed_most = graph.sum_by_player(torch.where(least < 1, (1 - least) * large, 0.0))
    high = torch.where(watched.isinf(), torch.inf, (watched * missed_most).nan_to_num(0, torch.inf))
    return skipped * missed_least / game.cost, high / game.cost


def _largest_stakes(game: Game, m: Tensor) -> Tensor:
    try:
        return stakes_at(game, brne(game, m))
    except ConvergenceError:
        return game.influence.masked_fill(game.influence > 0, torch.inf)
