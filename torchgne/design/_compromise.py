"""What is lost when players are compromised: some for certain, or each with a likelihood.

A compromised player has the upper bound 0, so invests nothing, and the others adapt. The core lets
a player at a bound go on paying for attention. One who is compromised has stopped that too.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import (
    Equilibrium,
    Game,
    GameError,
    Values,
    as_mask,
    as_number,
    check_count,
    check_seed,
    default_tolerance,
    graph_of,
    readable,
)
from ._objectives import Goal, Objective, tail_mean
from ._options import for_each_player
from ._progress import counted
from ._setting import Setting, chunks

_DRAWS = 1000
_FEWEST_IN_A_TAIL = 10  # A summary shows no tail that rests on fewer draws.
_SOLVER_ERRORS = 10  # A difference within this many tolerances may be the error of two solves.


class Compromise(NamedTuple):
    """What the failure of some players does.

    Attributes:
        loss: ``[...]``, how much worse the objective is in each scenario.
        before, after: the equilibrium with those players, and once they invest nothing.
    """

    loss: Tensor
    before: Equilibrium
    after: Equilibrium


@dataclass(frozen=True, eq=False, repr=False)
class Risk:
    """The distribution of the loss, when each player may be compromised.

    Attributes:
        loss: ``[draws]``, how much worse the objective is in each draw.
        before: the equilibrium with nobody compromised.
    """

    loss: Tensor
    before: Equilibrium

    @property
    def mean(self) -> float:
        """The expected loss."""
        return float(self.loss.double().mean())

    def tail(self, level: float = 0.99) -> float:
        """The mean loss in the worst draws, also called the expected shortfall.

        Args:
            level: the share of the draws that is left out, so 0.99 means the worst 1%.

        Returns:
            That mean. It is the largest loss if the tail holds less than one draw.

        Raises:
            GameError: if the level is not from 0 to below 1.
        """
        if (level := as_number("level", level)) >= 1:
            raise GameError(f"level must be below 1, such as 0.99 for the worst 1%, not {level:g}")
        return -float(tail_mean(-self.loss.double(), 1 - level)) + 0.0

    def __repr__(self) -> str:
        draws = len(self.loss)
        text = f"Over {draws:,} draws, the mean loss is {readable(self.mean)}"
        if draws > 1:
            text += f", give or take {readable(float(self.loss.std()) / math.sqrt(draws))}"
        for percent in (1, 10):
            if draws * percent >= 100 * _FEWEST_IN_A_TAIL:
                worst = readable(self.tail(1 - percent / 100))
                return f"{text}. In the worst {percent}% it is {worst}."
        return f"{text}."


@torch.inference_mode(False)
def compromise_loss(
    game: Game,
    alpha: Values | None = None,
    objective: Objective = "welfare",
    *,
    players: Any = None,
    likelihood: Values | None = None,
    draws: int | None = None,
    seed: int = 0,
    beta: Values | None = None,
    beneficiaries: Any = None,
    temperature: Values = 0.0,
    select: str = "least",
    method: str = "implicit",
    progress: bool | None = None,
) -> Compromise | Risk:
    """What is lost when some players stop investing, and the others adapt.

    Args:
        players: who is compromised for certain: their labels or numbers, or a mask ``[N]``.
        likelihood: each player's chance of being compromised, independently of the others: a
            number or ``[N]``. Those whom a dictionary or a Series leaves out are safe.
        draws: how often to draw who is compromised; 1,000 by default. Scenarios take turns, and
            the number is rounded up so that each gets as many.
        objective: "welfare", "investment", "rbp", or a function as in :func:`design_subsidy`.
        game, alpha, beta, beneficiaries, temperature, select, method, seed, progress: as in
            :func:`design_subsidy`.

    Returns:
        The :class:`Compromise`; with a ``likelihood``, the :class:`Risk`.

    Raises:
        GameError: if an argument is wrong.
        ConvergenceError: if there is no equilibrium.

    Example:
        >>> import torchgne as gne
        >>> game = gne.Game.from_edges([0, 1], [2, 2], 0.5, cost=1.0)  # Two depend on a third.
        >>> risk = gne.design.compromise_loss(game, beta=1, likelihood={2: 0.1})
        >>> round(risk.mean, 1), round(risk.tail(0.99), 3)
        (0.2, 1.75)
    """
    whole = Setting.of(game, alpha, beta, temperature, select, method)
    goal = Goal.of(whole.game, objective, beneficiaries)
    check_seed(seed)
    if players is None and likelihood is None:
        raise GameError("give the players who are compromised, or each one's likelihood of it")
    certain = as_mask(whole.game, "players", [] if players is None else players)
    if likelihood is not None:
        chances = chances_of(whole.game, likelihood).masked_fill(certain, 1.0)
        check_count("draws", draws := _DRAWS if draws is None else draws)
        return _risk(goal, replace(whole, progress=progress), chances, draws, seed)
    if draws is not None:
        raise GameError("draws needs a likelihood: with players alone, there is nothing to draw")
    broken = held_at_zero(whole, certain)
    before, after = whole.solve(method=method), broken.solve(method=method)
    after = without_attention(broken, after, certain)
    loss = goal.sign * (goal.total(whole, before) - goal.total(broken, after))
    return Compromise(*map(whole.for_user, (loss, before, after)))


def chances_of(game: Game, likelihood: Values) -> Tensor:
    """Each player's checked likelihood of being compromised, ``[N]``."""
    return for_each_player(game, "likelihood", likelihood, rest=0.0, most=1.0)


def held_at_zero(setting: Setting, out: Tensor) -> Setting:
    """The setting in which the players in the mask ``out``, ``[..., N]``, can invest nothing."""
    game = setting.game
    upper, lower = (torch.where(out, 0.0, bound) for bound in (game.upper, game.lower))
    return replace(setting, game=game.replace(upper=upper, lower=lower))


def without_attention(setting: Setting, eq: Equilibrium, out: Tensor) -> Equilibrium:
    """The equilibrium for the user, in which the players in ``out`` watch nobody."""
    changed = copy.copy(eq)  # Unlike ``replace``, this keeps ``eq.unique``.
    vars(changed)["m"] = _attention_left(setting, eq, out)
    return changed


def solved_without(whole: Setting, out: Tensor, **options: Any) -> tuple[Setting, Equilibrium]:
    """The settings in which these players are compromised, and their equilibria."""
    broken = held_at_zero(whole, out)
    eq = broken.solve(**options)
    return broken, replace(eq, m=_attention_left(broken, eq, out))


def difference(new: Tensor, old: Tensor) -> Tensor:
    """``new - old``, or 0 where that may be the error of the two solves."""
    noise = _SOLVER_ERRORS * default_tolerance(old.dtype, old.device) * old.abs()
    return (new - old).masked_fill((new - old).abs() <= noise, 0.0)


def _attention_left(setting: Setting, eq: Equilibrium, out: Tensor) -> Tensor:
    return eq.m * graph_of(setting.game).at_player(~out)


@torch.no_grad()
def _risk(goal: Goal, whole: Setting, chances: Tensor, draws: int, seed: int) -> Risk:
    """The loss in each draw. Only one batch of them is ever in memory."""
    before = whole.solve(method=whole.method)
    had, random, losses = goal.total(whole, before), np.random.default_rng(seed), []
    turns = range(math.ceil(draws / whole.batch.numel()))
    for part in counted("drawing compromises", chunks(turns, whole.size), whole.progress):
        uniform = random.random((len(part), *whole.batch, len(chances)))
        out = torch.from_numpy(uniform).to(chances.device) < chances
        broken, after = solved_without(whole, out, method=whole.method)
        losses.append(-goal.sign * difference(goal.total(broken, after, added=1), had) + 0.0)
    return Risk(*map(whole.for_user, (torch.cat(losses).flatten(), before)))
