"""The inverse problem for exact attention.

Rank a player's neighbors by stake per effort, and let s be the unperceived stake. A price fits if

    (the best neighbor not fully watched) s / cost  <=  alpha  <=  (the worst one watched) s / cost

and a budget fits if nobody outranks a watched neighbor unwatched, and the efforts add up to it.

With a default, stakes have either sign. A row is then turned so that its sum is positive, and the
same holds. Its negative stakes are opposed: they are watched only if attention is free, and a
budget is left unspent once s reaches zero.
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
    features_of,
    graph_of,
    in_working_precision,
    refuse_features,
    stakes_at,
    tie_tolerance,
)
from ...analysis._internal import brne
from .._inputs import snapshots_of_edges

_MOST_REFINEMENTS = 10
_MOST_SWITCHES = 20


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
        game: the game, with any effort, default and bounds. Not a signed one.
        m: attention, ``[..., N, N]`` or ``[..., E]``.
        u: the investment ``[..., N]``, if it is known exactly. By default it follows from ``m``.

    Returns:
        The bounds, ``[..., N]`` each.

    Raises:
        GameError: if ``m`` or ``u`` has a wrong shape or value, or the game is signed.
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
    refuse_features(game, "implied_alpha", allowed=("lower", "upper", "default"))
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
        if u is not None or seen.all():
            small = large = stakes_at(game, brne(game, least) if u is None else u)
        else:
            small, large = (_extreme_stakes(game, least, most, side) for side in (-1, 1))
        small, large = _turned(game, small, large)
        best_skipped = graph.max_by_player(torch.where(short, small / effort, 0.0)).clamp_min(0.0)
        worst_watched = -graph.max_by_player(torch.where(some, -large / effort, -torch.inf))
        # Attention goes down the ranking, which settles most unobserved entries.
        full = ~seen & (least < 1) & (small / effort > graph.at_player(worst_watched) * (1 + slack))
        none = ~seen & (most > 0) & (large / effort * (1 + slack) < graph.at_player(best_skipped))
        none &= graph.at_player(best_skipped > 0)  # Otherwise attention may be free.
        if not (full | none).any():
            break
        least, most = torch.where(full & (most > 0), 1.0, least), torch.where(none, least, most)
    missed_least = graph.sum_by_player(_times(1 - torch.where(small < 0, least, most), small))
    missed_most = graph.sum_by_player(_times(1 - torch.where(large < 0, most, least), large))
    # Stakes that cancel leave a rounding error of either sign.
    rounding = slack * graph.sum_by_player(_times(1 - least, -small.clamp_max(0.0)))
    has_stake = (small > 0) | (large < 0)
    skips_some = graph.sum_by_player((short & has_stake).to(m.dtype)) > 0
    impossible = (missed_most < -rounding) | ((worst_watched < 0) & skips_some)
    if mode == "beta":
        may_have_stake = (small != 0) | (large != 0)
        low, high = (graph.sum_by_player(effort * end * may_have_stake) for end in (least, most))
        may_balance = (missed_least <= rounding) & (rounding > 0)
        high = torch.where(may_balance, graph.sum_by_player(effort * may_have_stake), high)
        may_buy_all = graph.sum_by_player((1 - most) * has_stake) == 0
        high = high.masked_fill(may_buy_all, torch.inf)
        impossible |= best_skipped > worst_watched.clamp_min(0.0) * (1 + slack)
        return low.masked_fill(impossible, torch.inf), high
    high = worst_watched.clamp_min(0.0) * missed_most.clamp_min(0.0)
    high = torch.where(worst_watched.isinf(), torch.inf, high.nan_to_num(0, torch.inf))
    low = best_skipped * missed_least.clamp_min(0.0)
    return low.masked_fill(impossible, torch.inf) / game.cost, high / game.cost


def _times(share: Tensor, stakes: Tensor) -> Tensor:
    """The product, in which no share of an infinite stake is zero."""
    return torch.where(share > 0, share * stakes, 0.0)


def _turned(game: Game, small: Tensor, large: Tensor) -> tuple[Tensor, Tensor]:
    """Bounds on each stake times the sign of its row's sum, which may itself be in doubt."""
    graph = graph_of(game)
    may_be_negative = graph.at_player(graph.sum_by_player(small) < 0)
    is_negative = graph.at_player(graph.sum_by_player(large) < 0)
    low = torch.where(may_be_negative, small.minimum(-large), small)
    high = torch.where(may_be_negative, large.maximum(-small), large)
    return torch.where(is_negative, -large, low), torch.where(is_negative, -small, high)


def _extreme_stakes(game: Game, least: Tensor, most: Tensor, side: int) -> Tensor:
    """The largest stakes that any attention between these allows, or at ``side=-1`` the smallest.

    For the largest, everyone watches the neighbors above their default and ignores those below.
    Who those are depends on the investment, so the two are found in turn.
    """
    m = most if side > 0 else least
    for _ in range(_MOST_SWITCHES):
        try:
            stakes = stakes_at(game, brne(game, m))
        except ConvergenceError:
            if side < 0 and "default" not in features_of(game):
                raise  # Investment runs away even at the least attention.
            break
        better = torch.where(stakes == 0, m, torch.where(side * stakes > 0, most, least))
        if (better == m).all():
            return stakes
        m = better
    if side < 0:
        return stakes_at(game, torch.zeros_like(game.r))
    return game.influence.masked_fill(game.influence > 0, torch.inf)
