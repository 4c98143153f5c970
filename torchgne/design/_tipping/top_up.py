"""The rule that tipping starts from: raise a weak subsidy for those whom it leaves in the trap.

In a large network a few stragglers would set a uniform amount, and the rest need far less. Once
few are left, they are topped up in a game of their own, with their neighbors held where they are.
The neighbors would only rise too, so what lifts the stragglers there lifts them in the whole game.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import Equilibrium, Game, checker_of, tensors_of
from .._progress import counted
from .._search import TRIAL_ITERATIONS
from .._setting import Setting
from .._subsidy.lever import subsidized
from .problem import TippingProblem

_MOST_RAISES = 60
_FEW = 0.2  # Up to this share of the players are topped up in a game of their own.
_SMALL_GAME = 2e4  # Up to this size, solving the whole game each time costs next to nothing.


class Attempt(NamedTuple):
    """A subsidy ``[G]``, with its equilibria under each error."""

    x: Tensor
    spent: float
    tips: bool
    paid: Equilibrium
    after: Equilibrium


def attempt(problem: TippingProblem, x: Tensor, weaker: Attempt | None = None) -> Attempt:
    """What x does. A ``weaker`` subsidy on r has a lower equilibrium, which serves as a start."""
    y, start = problem.lever.subsidy(x), None
    if weaker is not None and problem.lever.name == "r":
        start = weaker.paid.u
    paid = _settled(subsidized(problem.perturbed, problem.lever.name, y), start)
    after = _settled(problem.perturbed, torch.where(paid.converged[..., None], paid.u, 0.0))
    problem.allowance.charge(paid, after)
    tips = (paid.converged & after.converged & problem.has_arrived(after.u).all(-1)).all()
    return Attempt(x, float(problem.lever.spending(y, paid.u).max()), bool(tips), paid, after)


def topped_up(
    problem: TippingProblem, x: Tensor, factor: float, trapped: Tensor, bounded: bool
) -> Attempt:
    """Raise x by this factor for the stragglers, until it tips or is no longer worth it."""
    half_way, last = (problem.least + problem.greatest) / 2, None
    for _ in counted("topping up", range(_MOST_RAISES), problem.setting.progress):
        last = attempt(problem, x, last)
        failed = not (last.paid.converged & last.after.converged).all()
        if last.tips or failed or last.spent > -problem.uniform.value:
            break
        if bounded and problem.allowance.is_spent:
            break
        left = trapped & (last.after.u < half_way).any(0)
        if problem.setting.size > _SMALL_GAME and 0 < left.sum() <= _FEW * len(left):
            x = _topped_up_alone(problem, last, left, factor, half_way)
        else:
            x = _raised(problem, x, left, factor)
        if x.equal(last.x):
            break
    assert last is not None
    return last


def _raised(problem: TippingProblem, x: Tensor, players: Tensor, factor: float) -> Tensor:
    """x times the factor for the groups of the players in this mask, up to the caps."""
    chosen = problem.lever.average(players.to(x)) > 0
    return torch.where(chosen, factor * x, x).minimum(problem.high)


def _topped_up_alone(
    problem: TippingProblem, last: Attempt, left: Tensor, factor: float, half_way: Tensor
) -> Tensor:
    """The subsidy that lifts those who are ``left``, if everyone else stays as in ``last``."""
    part, members = _around(problem.perturbed, left)
    while_paid, afterwards = (
        _holding(part, ~left[members], eq.u[..., members]) for eq in (last.paid, last.after)
    )
    x, lever = last.x, problem.lever
    for _ in range(_MOST_RAISES):
        if (raised := _raised(problem, x, left, factor)).equal(x):
            break
        x = raised
        paid = _settled(subsidized(while_paid, lever.name, lever.subsidy(x)[members]), None)
        if not paid.converged.all():
            break
        behind = (_settled(afterwards, paid.u).u < half_way[..., members]).any(0)
        left = left & torch.zeros_like(left).index_put((members,), behind)
    return x


def _around(setting: Setting, players: Tensor) -> tuple[Setting, Tensor]:
    """The game of the players in this mask and their neighbors, and the numbers of them all."""
    game = setting.game.to_edges()
    edges = players[game.player]
    members = players.index_fill(0, game.neighbor[edges], True).nonzero().flatten()
    ends = (torch.searchsorted(members, end[edges]) for end in (game.player, game.neighbor))
    values = {
        name: tensor[..., edges if name in ("influence", "effort") else members]
        for name, tensor in tensors_of(game).items()
    }
    part = Game.from_edges(*ends, **values, num_players=len(members))
    temperature = checker_of(game).for_everyone(setting.temperature)[..., members]
    level = setting.level[..., members]
    return replace(setting, game=part, level=level, temperature=temperature), members


def _holding(setting: Setting, held: Tensor, u: Tensor) -> Setting:
    """The setting in which the players in the mask ``held`` must invest u."""
    game = setting.game
    lower, upper = (torch.where(held, u, bound) for bound in (game.lower, game.upper))
    return replace(setting, game=game.replace(lower=lower, upper=upper))


def _settled(setting: Setting, start: Tensor | None) -> Equilibrium:
    return setting.solve(init=start, throw=False, max_iter=TRIAL_ITERATIONS)
