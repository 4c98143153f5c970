"""Fits to exact attention, where alpha has bounds in place of a standard error."""

import torch
from torch import Tensor

from .._core import ConvergenceError, Game, Groups, graph_of, solve, tie_tolerance
from ._bounds import AlphaBounds, implied_alpha
from ._observations import Observations

_POLISHES = 8
_CONVINCING_LOG_ODDS = 30.0


def group_bounds(
    game: Game, m: Tensor, data: Observations, groups: Groups, u: Tensor | None = None
) -> AlphaBounds:
    """The prices that fit every snapshot of every member of each group."""
    with data.ranks.sharing_errors():
        ends = implied_alpha(game, m, u=u)
    low, high = (end.reshape(-1, game.num_players).to(data.game.dtype) for end in ends)
    low = groups.reduce(data.ranks.max(low.amax(0)), "amax")
    high = groups.reduce(data.ranks.min(high.amin(0)), "amin")
    meet = (low - high).abs() <= low * 250 * tie_tolerance(game.dtype)
    return AlphaBounds(torch.where(meet, high, low), high)


def centered(bounds: AlphaBounds, otherwise: Tensor) -> Tensor:
    """The geometric middle of the bounds; where one is missing, as near the others as allowed."""
    low, high = bounds
    closed = (low > 0) & high.isfinite()
    middle = low.sqrt() * high.sqrt()
    usual = middle[closed].median() if closed.any() else otherwise
    return torch.where(closed, middle, usual.clamp(low * 1.5, high / 1.5))


def polished(data: Observations, groups: Groups, alpha: Tensor, select: str) -> Tensor:
    """Remove what is left of the temperature: invert each row at the fitted investment."""
    best, least_error = alpha, torch.inf
    for _ in range(_POLISHES):
        try:
            with data.ranks.sharing_errors():
                eq = solve(data.game, alpha[groups.member_of], select=select)
        except ConvergenceError:
            break
        if (error := data.ranks.total(data.trials * (eq.m - data.share).abs())) < least_error:
            best, least_error = alpha, error
        bounds = group_bounds(data.game, data.m, data, groups, eq.u)
        alpha = torch.where(bounds.explained, alpha.clamp(*bounds), alpha)
    return best


def could_be_chance(data: Observations) -> bool:
    """Whether answers of 0 and 1 are so few that their perfect order by stake proves little."""
    rows = graph_of(data.game).sum_by_player
    asked, yes = rows(data.trials.sign()), rows(data.share)
    orderings = (asked + 1).lgamma() - (yes + 1).lgamma() - (asked - yes + 1).lgamma()
    return not data.fractional and data.ranks.total(orderings) < _CONVINCING_LOG_ODDS
