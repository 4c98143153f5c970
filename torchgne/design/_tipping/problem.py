"""Tipping as a problem for the search, with a bound on its work.

The search minimizes the spend, and its constraint only says whether the network tips. That has no
gradient: a climb lowers the spend until it falls off the cliff where tipping fails, and follows its
edge. Near that edge a solve takes many sweeps, so the bound counts sweeps, not trials.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._core import Equilibrium, GameError, graph_of, tie_tolerance
from ...training._internal import ProcessGroup
from .._search import TRIAL_ITERATIONS, SearchProblem, Trial, initial_allocations, ranked
from .._setting import Perturbation, Setting
from .._subsidy.lever import Lever, subsidized

# Multiples of the cheapest subsidy so far, at which each guess is tried.
_STRENGTHS = (0.05, 0.12, 0.25, 0.45, 0.7, 1.0, 1.4, 2.0, 3.0)
_QUARTERINGS = 12  # An ample uniform subsidy is quartered this often, to learn the scale.
_ARRIVED = 25  # Within this many tie tolerances of the greatest equilibrium, play is at it.
# The paid equilibrium counts as continuous if it changes by less than this share of the jump in
# the equilibrium after withdrawal.
_PAID_JUMP = 0.02
_SADDLE_SWEEPS = 20  # Best responses that bring out the distance from the edge of a basin.


class CannotTipError(GameError):
    """There is a trap, and no subsidy within the limits leads out of it."""


class OutOfWork(Exception):
    """Ends a search from within. What it has found is in the ``Allowance``."""


@dataclass
class Allowance:
    """The work that a search may do, in players and edges swept, and the best that it has seen."""

    size: int
    """The players and edges in one game."""
    limit: float = math.inf
    used: float = 0.0
    dearest: float = 0.0
    """The most work that one trial has taken."""
    best: Trial | None = None

    @property
    def is_spent(self) -> bool:
        """Whether another trial might pass the limit."""
        return self.used + self.dearest > self.limit

    def charge(self, paid: Equilibrium, after: Equilibrium, trials: int = 1) -> None:
        work = self.size * int(paid.iterations.sum() + after.iterations.sum())
        self.used, self.dearest = self.used + work, max(self.dearest, work / trials)


@dataclass(frozen=True)
class TippingProblem(SearchProblem):
    """The value is minus the spend. The excess is -1 if the subsidy tips the network, else 1."""

    setting: Setting
    errors: list[Perturbation]
    ranks: ProcessGroup
    lever: Lever
    least: Tensor
    """``[N]``: the investment in the trap."""
    allowance: Allowance

    @property
    def high(self) -> Tensor:
        return self.lever.caps

    @cached_property
    def scale(self) -> Tensor:
        return (self.uniform.x.max() or 1.0) / self.lever.counts.clamp_min(1).sqrt()

    @cached_property
    def greatest(self) -> Tensor:
        """``[errors, N]``: the investment at the greatest equilibrium, with no subsidy."""
        return replace(self.perturbed, select="greatest").solve().u

    @cached_property
    def uniform(self) -> Trial:
        """The cheapest of a few uniform subsidies that tips the network."""
        game, on_r = self.setting.game, self.lever.name == "r"
        # That much would lift anyone far past the greatest equilibrium, or make attention free.
        ample = (game.cost * self.greatest * 4**4 if on_r else self.perturbed.level).max()
        # The weakest go first, since a subsidy that changes little is solved at once.
        for quarterings in reversed(range(_QUARTERINGS)):
            (trial,) = self.trials((ample / 4**quarterings).minimum(self.high)[None])
            if trial.feasible:
                return trial
        raise CannotTipError("no subsidy within these caps and eligible players tips the network")

    def has_arrived(self, u: Tensor) -> Tensor:
        """Whether each player is at the greatest equilibrium."""
        return u >= self.greatest * (1 - _ARRIVED * tie_tolerance(u.dtype, u.device))

    def batch(self, x: Tensor, gradients: bool) -> list[Trial]:
        if self.allowance.is_spent:
            raise OutOfWork
        trials, best = super().batch(x, gradients), self.allowance.best
        self.allowance.best = next(iter(ranked([best, *trials] if best else trials)), None)
        return trials

    def games(self, x: Tensor) -> Setting:
        return subsidized(
            self.perturbed, self.lever.name, self.perturbed.in_front(self.lever.subsidy(x))
        )

    def solve(self, games: Setting, method: str = "implicit") -> Equilibrium:
        """Both equilibria. u is ``[K, 2, errors, N]``: while the subsidy is paid, and after."""
        paid = super().solve(games)
        start = torch.where(paid.converged[..., None], paid.u.detach(), 0.0)
        after = self.perturbed.solve(init=start, throw=False, max_iter=TRIAL_ITERATIONS)
        self.allowance.charge(paid, after, len(paid.u))
        u = torch.stack([paid.u, after.u], 1)
        return replace(paid, u=u, converged=paid.converged & after.converged)

    def outcome(self, x: Tensor, games: Setting, eq: Equilibrium) -> tuple[Tensor, Tensor]:
        paid, after = eq.u.unbind(1)
        spent = self.lever.spending(self.lever.subsidy(x)[:, None], paid).amax(1)
        return -spent, 1 - 2 * self.has_arrived(after).flatten(1).all(1).to(x)

    def rays(self, best: Trial | None, count: int, random: np.random.Generator) -> Tensor:
        game, lever, graph = self.setting.game, self.lever, graph_of(self.setting.game)
        # Promising are those who matter most to the trapped.
        shortfall = graph.at_player(self.greatest[0] - self.least)
        promise = lever.average(graph.sum_by_neighbor(game.influence * shortfall) / game.cost)
        promise = promise.masked_fill(self.high == 0, -math.inf)
        kept = None if best is None else self.tensor(best.x)
        guesses = initial_allocations(
            self.setting, self.ranks, lever.groups, promise, kept, count, random
        )
        y = lever.subsidy(self.tensor((best or self.uniform).x))
        amounts = (float(lever.spending(y * s, self.greatest[0])) for s in _STRENGTHS)
        return torch.stack(
            [lever.scaled_to_spend(guesses, a, self.greatest[0]) for a in amounts], 1
        )

    def tipping_signal(self, x: Tensor, ahead: Tensor, u_step: Tensor, jump: Tensor) -> Tensor:
        """``[K]``: a number whose gradient in x is normal to the surface where tipping fails.

        If the paid equilibrium jumps there, this is the signal of any other design. But it may
        move smoothly, and only leave the basin of the equilibrium that follows withdrawal. On the
        edge of that basin, best responses amplify the distance from the edge and damp all else, so
        the investment after several of them is the signal.
        """
        while_paid, afterwards = jump.chunk(2, 1)
        u = v = super().solve(self.games(x)).u
        for _ in range(_SADDLE_SWEEPS):
            v, _ = self.perturbed.respond(v)
        kink = self.residual_ahead(x, u, ahead, u_step.chunk(2, 1)[0]) * while_paid
        smooth = while_paid.sum((1, 2)) < _PAID_JUMP * afterwards.sum((1, 2))
        return torch.where(smooth, (v * afterwards).sum((1, 2)), kink.sum((1, 2)))
