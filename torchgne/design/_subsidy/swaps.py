"""Changing whom a plan funds, when it may fund only a few.

A climb keeps to the players whom it has. A swap gives one group's money to a group that has none.
A small game tries every swap, and a large one those from the lowest amounts to the best returns.
"""

import math

import torch
from torch import Tensor

from .._search import SearchLimits, Trial
from .problem import SubsidyProblem

_SWAPS_PER_RAY = 6  # This many swaps are screened for each guess that a round of the search has.
# Each is tried at these multiples of the plan's spend, since a payout moves with who receives it.
_STRENGTHS = (0.7, 1.0, 1.3)


def swaps(problem: SubsidyProblem, limits: SearchLimits, best: Trial) -> Tensor:
    """Plans that fund one other group than ``best`` does, as rays ``[swaps, strengths, G]``."""
    lever, x = problem.lever, problem.tensor(best.x)
    returns = problem.returns(problem.trials(x[None], gradients=True)[0])
    spends = problem.prices * x**lever.power
    funded, others = _ranked(-spends, x > 0), _ranked(returns, (x == 0) & (problem.high > 0))
    count = _SWAPS_PER_RAY * limits.rays
    # Of all pairs, those whose two ranks have the smallest product.
    pairs = torch.cartesian_prod(
        *(torch.arange(min(len(side), count)) for side in (funded, others))
    )
    pairs = pairs[(pairs + 1).prod(1).argsort(stable=True)[:count]].to(x.device)
    leaves, enters = funded[pairs[:, :1]], others[pairs[:, 1:]]

    # The newcomer spends what the leaver did. If it is a larger group, the least funded go too.
    price = problem.prices[enters]
    amount = torch.where(price > 0, (spends[leaves] / price) ** (1 / lever.power), x[leaves])
    weights = x.expand(len(pairs), -1).scatter(1, leaves, 0.0).scatter(1, enters, amount)
    weights = weights * lever.admitted(weights.scatter(1, enters, math.inf))
    spent = float(spends.sum())
    return torch.stack([problem.scaled(weights, s * spent) for s in _STRENGTHS], 1)


def _ranked(merit: Tensor, among: Tensor) -> Tensor:
    """The numbers of the groups in this mask, by falling merit."""
    groups = among.nonzero().flatten()
    return groups[merit[groups].argsort(descending=True, stable=True)]
