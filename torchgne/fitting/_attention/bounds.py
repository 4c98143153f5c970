"""The inverse problem for exact attention.

Rank a player's neighbors by stake per effort, and let s be the unperceived stake. A price fits if

    (the best neighbor not fully watched) s / cost  <=  alpha  <=  (the worst one watched) s / cost

and a budget fits if nobody outranks a watched neighbor unwatched, and the efforts add up to it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import (
    ConvergenceError,
    Game,
    Values,
    check_game,
    checker_of,
    common_dtype,
    graph_of,
    in_working_precision,
    stakes_at,
    tie_tolerance,
)
from ...analysis._internal import brne
from .._inputs import snapshots_of_edges

_MOST_REFINEMENTS = 10


class AlphaBounds(NamedTuple):
    """The least and the greatest price that explain each player's attention.

    Attributes:
        low: ``[..., N]``.
        high: ``[..., N]``; infinite for a player who watches nobody. It meets ``low`` where a
            neighbor is watched in part.
    """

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
        game: the game, with its effort if it has any.
        m: attention, ``[..., N, N]`` or ``[..., E]``.
        u: the investment ``[..., N]``, if it is known exactly. By default it follows from ``m``.

    Returns:
        The bounds, ``[..., N]`` each.

    Raises:
        GameError: if ``m`` or ``u`` has a wrong shape or value.
        ConvergenceError: if investment grows without bound at this attention.

    Example:
        >>> import torchgne as gne
        >>> game = gne.Game.from_edges([0, 0], [1, 2], [2.0, 1.0], cost=10.0, r=10.0)
        >>> [round(end[0].item(), 3) for end in gne.implied_alpha(game, [1.0, 0.0])]
        [0.1, 0.2]
    """
    return implied_level(game, m, u, "alpha")


def implied_level(game: Game, m: Values, u: Values | None, mode: str) -> AlphaBounds:
    """The bounds of ``implied_alpha``, on the level that ``mode`` names: "alpha" or "beta"."""
    check_game(game)
    given = snapshots_of_edges(game, "m", m).detach()
    slack = max(map(tie_tolerance, (game.dtype, common_dtype(given))))
    precise = in_working_precision(game)
    with torch.no_grad():
        known = None if u is None else checker_of(precise).investment(u)
        low, high = _bounds(precise, given, known, slack, mode)
    # Stakes that tie differ by rounding, which must not pass for a contradiction.
    low = torch.where((low > high) & (low <= high * (1 + slack)), high, low)
    return AlphaBounds(low.to(game.dtype), high.to(game.dtype))


def _bounds(
    game: Game, m: Tensor, u: Tensor | None, slack: float, mode: str
) -> tuple[Tensor, Tensor]:
    """The two bounds, by interval arithmetic over the unobserved entries of ``m``.

    Attention lies between ``least`` and ``most``, and so each stake between ``small`` and
    ``large``. In each row, ``best_skipped`` is the highest stake per effort that is surely not
    fully watched, and ``worst_watched`` the lowest that surely gets some attention.
    """
    graph, seen, effort = graph_of(game), ~m.isnan(), game.effort
    least, most = (checker_of(game).attention(torch.where(seen, m, fill)) for fill in (0.0, 1.0))
    short, some = seen & (least < 1 - slack), seen & (least > slack)
    for _ in range(_MOST_REFINEMENTS):
        small = stakes_at(game, brne(game, least) if u is None else u)
        large = small if u is not None or seen.all() else _largest_stakes(game, most)
        best_skipped = graph.max_by_player(torch.where(short, small / effort, 0.0)).clamp_min(0.0)
        worst_watched = -graph.max_by_player(torch.where(some, -large / effort, -torch.inf))
        # Attention goes down the ranking, which settles most unobserved entries.
        full = ~seen & (least < 1) & (small / effort > graph.at_player(worst_watched) * (1 + slack))
        none = ~seen & (most > 0) & (large / effort * (1 + slack) < graph.at_player(best_skipped))
        if not (full | none).any():
            break
        least, most = torch.where(full & (most > 0), 1.0, least), torch.where(none, least, most)
    if mode == "beta":
        low, high = (graph.sum_by_player(effort * end * (large > 0)) for end in (least, most))
        high = high.masked_fill(graph.sum_by_player((1 - most) * (large > 0)) == 0, torch.inf)
        return low.masked_fill(best_skipped > worst_watched * (1 + slack), torch.inf), high
    missed_least = graph.sum_by_player((1 - most) * small)
    missed_most = graph.sum_by_player(torch.where(least < 1, (1 - least) * large, 0.0))
    high = torch.where(
        worst_watched.isinf(), torch.inf, (worst_watched * missed_most).nan_to_num(0, torch.inf)
    )
    return best_skipped * missed_least / game.cost, high / game.cost


def _largest_stakes(game: Game, m: Tensor) -> Tensor:
    """The stakes at this attention, or infinite ones if investment runs away there."""
    try:
        return stakes_at(game, brne(game, m))
    except ConvergenceError:
        return game.influence.masked_fill(game.influence > 0, torch.inf)
