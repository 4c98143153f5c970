"""Fits to exact attention, where alpha has bounds in place of a standard error."""

import torch
from torch import Tensor

from .._game.game import Game
from .._game.groups import Groups
from .._precision import tie_tolerance
from .bounds import AlphaBounds, implied_alpha
from .observations import Observations


def group_bounds(game: Game, m: Tensor, data: Observations, groups: Groups) -> AlphaBounds:
    """The prices that fit every snapshot of every member of each group."""
    with data.team.together():
        low, high = (end.reshape(-1, game.num_players).double() for end in implied_alpha(game, m))
    low = groups.reduce(data.team.max(low.amax(0)), "amax")
    high = groups.reduce(data.team.min(high.amin(0)), "amin")
    meet = (low - high).abs() <= low * 250 * tie_tolerance(game.dtype)
    return AlphaBounds(torch.where(meet, high, low), high)


def centered(bounds: AlphaBounds, otherwise: Tensor) -> Tensor:
    """The geometric middle of the bounds; where one is missing, as near the others as allowed."""
    low, high = bounds
    closed = (low > 0) & high.isfinite()
    middle = low.sqrt() * high.sqrt()
    usual = middle[closed].median() if closed.any() else otherwise
    return torch.where(closed, middle, usual.clamp(low * 1.5, high / 1.5))
