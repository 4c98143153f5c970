"""Fits to exact attention, where alpha or beta has bounds in place of a standard error.

Each snapshot of each player bounds their level, and a group's bounds are the intersection of these.
Any level between them explains the data. If all attention is observed, the fit takes their middle.
If there are gaps, it maximizes the likelihood at a low temperature and refines what that finds.
"""

import torch
from torch import Tensor

from ..._core import ConvergenceError, Game, graph_of, solve, tie_tolerance
from .bounds import AlphaBounds, implied_level
from .observations import Observations
from .unknowns import Unknowns

_MOST_REFINEMENTS = 8
_CONVINCING_LOG_ODDS = 30.0
# In tie tolerances. A level is a ratio of sums of stakes, and less accurate than one stake.
_SAME_LEVEL = 250
_BEYOND_A_BOUND = 1.5  # The factor by which a stand-in keeps clear of its only bound.


def group_bounds(
    game: Game, m: Tensor, data: Observations, unknowns: Unknowns, u: Tensor | None = None
) -> AlphaBounds:
    """The levels that fit every snapshot of every member of each group."""
    with data.ranks.sharing_errors():
        ends = implied_level(game, m, u, unknowns.mode)
    low, high = (end.reshape(-1, game.num_players).to(data.game.dtype) for end in ends)
    low = unknowns.groups.reduce(data.ranks.max(low.amax(0)), "amax")
    high = unknowns.groups.reduce(data.ranks.min(high.amin(0)), "amin")
    rounding = low * _SAME_LEVEL * tie_tolerance(game.dtype, game.device)
    meet = ((low - high).abs() <= rounding) & low.isfinite()
    return AlphaBounds(torch.where(meet, high, low), high)


def centered(bounds: AlphaBounds, otherwise: Tensor) -> Tensor:
    """The geometric middle of the bounds; where one is missing, as near the others as allowed."""
    low, high = bounds
    closed = (low > 0) & high.isfinite()
    middle = low.sqrt() * high.sqrt()
    usual = middle[closed].median() if closed.any() else otherwise
    return torch.where(closed, middle, usual.clamp(low * _BEYOND_A_BOUND, high / _BEYOND_A_BOUND))


def refined(data: Observations, unknowns: Unknowns, level: Tensor, select: str) -> Tensor:
    """The level near this one whose exact equilibrium matches the observed attention best.

    A level that was fitted at a small temperature is slightly off. Each round solves the exact
    game, and moves the level into the bounds that hold at that investment.
    """
    best, least_error = level, torch.inf
    for _ in range(_MOST_REFINEMENTS):
        options = {unknowns.mode: level[unknowns.groups.member_of], "select": select}
        try:
            with data.ranks.sharing_errors():
                eq = solve(data.game, **options)  # type: ignore[arg-type]
        except ConvergenceError:
            break
        if (error := data.ranks.total(data.trials * (eq.m - data.share).abs())) < least_error:
            best, least_error = level, error
        bounds = group_bounds(data.game, data.m, data, unknowns, eq.u)
        level = torch.where(bounds.explained, level.clamp(*bounds), level)
    return best


def could_be_chance(data: Observations) -> bool:
    """Whether answers of 0 and 1 are so few that their perfect order by stake proves little."""
    rows = graph_of(data.game).sum_by_player
    asked, yes = rows(data.trials.sign()), rows(data.share)
    # The log of the number of ways to place the yeses in a row. Only one follows the stakes.
    orderings = (asked + 1).lgamma() - (yes + 1).lgamma() - (asked - yes + 1).lgamma()
    return not data.fractional and data.ranks.total(orderings) < _CONVINCING_LOG_ODDS
