"""Subsidies as a problem for the search: the worth of a plan, and what it spends.

With an amount x for each group, and each error e within the margin:

    value(x)  = the least over e of [ score(x, e) - score(0, e) ]
    excess(x) = spend(x) / budget - 1

The score is the objective, signed so that more is better, and averaged over the scenarios or over
their worst share. The spend is the largest in any scenario and under any error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import Equilibrium, GameError, default_tolerance, map_tensors, tie_tolerance
from ...training._internal import ProcessGroup
from .._objectives import Goal, pooled, tail_mean
from .._search import SearchProblem, Trial, as_array, initial_allocations
from .._setting import Perturbation, Setting, solve_under
from .lever import Lever, money_paid, subsidized, worth
from .plan import Account

# Each guess is tried at these multiples of the subsidy that spends the budget.
_STRENGTHS = (0.6, 1.0, 1.2, 1.5, 2.0, 2.8, 4.0, 6.0)
# A payout is reckoned at the investment without a subsidy. A subsidy raises that, and tipping
# multiplies it, so these multiples are smaller.
_PAYOUT_STRENGTHS = (0.1, 0.2, 0.35, 0.55, 0.8, 1.1, 1.6, 2.4)
_ROUNDING_ULPS = 64  # What rounding may add to the spend when the user sums it in their dtype.
# The tolerance and the limit of the root search that scales a baseline to pay out the budget.
_PAYOUT_TOL, _MOST_PAYOUT_SOLVES = 1e-9, 24
# A plan for the net gain is weakened by this factor, at most this often, until that stops paying.
_WEAKENING, _MOST_WEAKENINGS = 4.0, 30
_BEST_SHARE_TOL = 1e-3  # The relative precision of the share of the budget that a baseline spends.


class SubsidyOutcome(NamedTuple):
    """One subsidy, with all that a plan reports of it."""

    subsidy: Tensor
    equilibrium: Equilibrium
    value: float
    scenario_gains: Tensor
    account: Account


@dataclass(frozen=True)
class SubsidyProblem(SearchProblem):
    """The unknowns are each group's amount. The value is the worst gain over doing nothing."""

    setting: Setting
    errors: list[Perturbation]
    ranks: ProcessGroup
    lever: Lever
    goal: Goal
    budget: float
    tail: float
    """The worst share of the scenarios, whose mean counts."""
    unsubsidized: Equilibrium
    """The equilibrium with no design, under each error."""
    is_smoothed: bool = False

    @classmethod
    def of(
        cls,
        setting: Setting,
        errors: list[Perturbation],
        ranks: ProcessGroup,
        lever: Lever,
        goal: Goal,
        budget: float,
        tail: float,
        throw: bool = True,
    ) -> "SubsidyProblem":
        before = solve_under(setting, errors, ranks, throw)
        return cls(setting, errors, ranks, lever, goal, budget, tail, before)

    def under(self, errors: list[Perturbation], throw: bool = True) -> "SubsidyProblem":
        """This problem under other errors. Unless ``throw``, some may have no equilibrium."""
        if errors == self.errors:
            return self
        before = solve_under(self.setting, errors, self.ranks, throw)
        return replace(self, errors=errors, unsubsidized=before)

    def smoothed(self, temperature: float) -> "SubsidyProblem | None":
        setting = self.setting
        if not self.ranks.any(setting.level.any() & (setting.temperature < temperature).any()):
            return None
        setting = replace(setting, temperature=setting.temperature.clamp_min(temperature))
        before = solve_under(setting, self.errors, self.ranks, throw=False)
        if self.ranks.any(~before.converged):
            return None
        return replace(self, setting=setting, unsubsidized=before, is_smoothed=True)

    @property
    def high(self) -> Tensor:
        return self.lever.caps

    @cached_property
    def scale(self) -> Tensor:
        amount = self.worth_spending if self.goal.is_net else self.budget
        uniform = self.scaled(torch.ones_like(self.high)[None], amount)
        length = float(self.lever.subsidy(uniform).norm()) or 1.0
        return length / self.lever.counts.clamp_min(1).sqrt()

    @cached_property
    def resolution(self) -> float:
        tolerance = default_tolerance(self.high.dtype, self.high.device)
        return tolerance / 10 * float(self._unsubsidized_score.abs().max())

    @property
    def limit(self) -> float:
        """The budget, less what rounding and the solver's error could add to a spend."""
        dtype = self.setting.dtype
        if self.lever.spend == "payout":
            return self.budget * (1 - tie_tolerance(dtype, self.high.device))
        summing = self.setting.game.num_players * torch.finfo(torch.float64).eps
        return self.budget * (1 - _ROUNDING_ULPS * torch.finfo(dtype).eps - summing)

    def games(self, x: Tensor) -> Setting:
        return self._subsidized(self.lever.subsidy(x))

    def outcome(self, x: Tensor, games: Setting, eq: Equilibrium) -> tuple[Tensor, Tensor]:
        y, objective = self.lever.subsidy(x), self.goal.objective
        spent = self._spent(y, eq)
        grows = objective in ("welfare", "investment", "net") and self.lever.spend != "payout"
        if grows and not self.is_smoothed:
            runaway = eq.runaway[:, 0].reshape(len(x), -1).any(1)
            if self.ranks.any(runaway & (spent <= self.budget)):
                raise GameError(
                    f"the objective {objective!r} is unbounded: a subsidy within the budget "
                    "makes investment run away. Lower the budget, set a cap, or use spend='payout'"
                )
        # The bound lies halfway between the limit and the budget, so that a plan which was scaled
        # to the limit is feasible however it rounds.
        return self._gains(y, eq).amin(1), spent / ((self.limit + self.budget) / 2) - 1

    def rays(self, best: Trial | None, count: int, random: np.random.Generator) -> Tensor:
        lever, kept = self.lever, None if best is None else self.tensor(best.x)
        guesses = initial_allocations(
            self.setting, self.ranks, lever.groups, self.promise, kept, count, random
        )
        guesses = torch.cat([guesses, torch.ones_like(guesses[:1])])
        strengths = _PAYOUT_STRENGTHS if lever.spend == "payout" else _STRENGTHS
        # The net gain is best well within the budget, or else past a tipping point beyond that.
        centers = {self.worth_spending, self.limit} if self.can_tip else {self.worth_spending}
        amounts = [c * s**lever.power for c in centers for s in strengths if s <= 1 or self.can_tip]
        return torch.stack([self.scaled(guesses, amount) for amount in sorted(amounts)], 1)

    def high_from(self, here: Trial) -> np.ndarray:
        """Under ``max_players``, those who are funded, and the best others for any free places."""
        if self.lever.max_players is None:
            return as_array(self.high)
        priority = self.returns(here).masked_fill(self.tensor(here.x) > 0, math.inf)
        return as_array(torch.where(self.lever.admitted(priority), self.high, 0.0))

    def scaled(self, weights: Tensor, amount: float) -> Tensor:
        """The multiples of ``weights`` ``[K, G]`` that spend this, if investment does not move."""
        return self.lever.scaled_to_spend(weights, amount, self._unsubsidized_u)

    @cached_property
    def prices(self) -> Tensor:
        """``[G]``: what a unit for each group spends, if investment does not move."""
        return self.lever.prices(self._unsubsidized_u)

    def returns(self, trial: Trial) -> Tensor:
        """``[G]``: the slope of the value in each group's amount, over the price of that."""
        slope = self.tensor(trial.gradient) if trial.solved else self.prices
        returns = torch.where(self.prices > 0, slope / self.prices, 0.0)
        return returns.masked_fill(self.high == 0, -math.inf)

    def retract(self, x: np.ndarray) -> np.ndarray:
        if self.lever.spend == "payout":
            return x
        spent = as_array(self.lever.counts) @ x**self.lever.power
        return x * (self.limit / spent) ** (1 / self.lever.power) if spent > self.limit else x

    def best_multiple(self, weights: Tensor) -> Tensor:
        """The multiple of ``weights`` that spends the budget; for the net gain, the best within."""
        from scipy.optimize import minimize_scalar

        full = self._spending_all(weights)
        if not (self.goal.is_net and full.any()):
            return full

        def loss(log_share: float) -> float:
            (trial,) = self.trials(math.exp(log_share) * full[None])
            return -trial.value if trial.feasible else 0.0

        if not (share := self._rough_best_share(lambda share: share * full)):
            return 0 * full
        bounds = math.log(share / _WEAKENING), math.log(min(share * _WEAKENING, 1.0))
        if share == 1 and loss(0.0) <= loss(-_BEST_SHARE_TOL):
            return full
        refined = minimize_scalar(loss, bounds=bounds, options={"xatol": _BEST_SHARE_TOL})
        return full * (math.exp(refined.x) if refined.fun < loss(math.log(share)) else share)

    @cached_property
    def worth_spending(self) -> float:
        """Roughly what the best plan spends. Only for the net gain is that less than the limit."""
        if not self.goal.is_net:
            return self.limit
        weights, power = self.promise.clamp_min(0.0)[None], self.lever.power
        share = self._rough_best_share(lambda s: self.scaled(weights, self.limit * s**power)[0])
        return self.limit * min(_WEAKENING * (share or 1.0), 1.0) ** power

    def _rough_best_share(self, plan: Callable[[float], Tensor]) -> float:
        """Which of 1, 1/4, 1/16 and so on gives the best ``plan``; 0 if none of them gains."""
        best_share, best_gain = 0.0, self.resolution
        for share in _WEAKENING ** -np.arange(_MOST_WEAKENINGS):
            (trial,) = self.trials(plan(share)[None])
            if trial.value > best_gain:
                best_share, best_gain = float(share), trial.value
            elif trial.value < best_gain and (best_share or abs(trial.value) <= self.resolution):
                break
            elif trial.value == best_gain:  # Caps make the stronger plans all the same.
                best_share = float(share)
        return best_share

    def _spending_all(self, weights: Tensor) -> Tensor:
        """The multiple of ``weights`` that spends the budget, as far as caps and jumps allow."""
        from scipy.optimize import brentq

        def scaled(share: float) -> Tensor:
            return self.scaled(weights[None], share * self.limit)[0]

        if self.lever.spend != "payout" or not self.budget:
            return scaled(1.0)
        excess = {0.0: -1.0}

        def over(share: float) -> float:
            if share not in excess:
                (trial,) = self.trials(scaled(share)[None])
                excess[share] = min(trial.excess, 1.0) if trial.solved else 1.0
            return excess[share]

        # A subsidy raises investment, so it pays out at least what it would with no change in it.
        if over(1.0) > 0:
            root = brentq(over, 0.0, 1.0, xtol=_PAYOUT_TOL, maxiter=_MOST_PAYOUT_SOLVES, disp=False)
            over(root * (1 - 4 * _PAYOUT_TOL))
        return scaled(max(share for share, gap in excess.items() if gap <= 0))

    def gains(self, y: Tensor) -> Tensor:
        """``[errors]``: the gain of one subsidy ``[N]``; NaN where there is no equilibrium."""
        games = self._subsidized(y[None])
        with self.ranks.sharing_errors():
            eq = games.solve(throw=False)
            solved = pooled(eq.converged & self.unsubsidized.converged, self.ranks, 2).all(-1)
            return self._gains(y[None], eq).masked_fill(~solved, math.nan)[0]

    def assess(self, y: Tensor, throw: bool = False) -> SubsidyOutcome | None:
        """The outcome of one subsidy ``[N]``; None if it has no equilibrium."""
        ranks, games = self.ranks, self._subsidized(y[None])
        before = map_tensors(lambda x: x[None], self.unsubsidized)
        with ranks.sharing_errors():
            eq = games.solve(throw=throw) if y.any() else before
            if ranks.any(~eq.converged):
                return None
            scores = self._scores(y[None], eq)[0]
        paid = money_paid(self.perturbed, self.lever.name, y, eq)
        to_players = replace(self.goal, objective="welfare")
        better = to_players.total(games, eq) - to_players.total(self.perturbed, before)
        payout, welfare = (float(pooled(v, ranks, 2)[0, 0].mean()) for v in (paid, better))
        values = tail_mean(scores, self.tail)
        spent, worst = (
            float(self._spent(y[None], eq)),
            float((values - self._unsubsidized_score).min()),
        )
        return SubsidyOutcome(
            y,
            map_tensors(lambda x: x[0, 0], eq),
            self.goal.sign * float(values[0]),
            scores[0] - self._scores_before[0],
            Account(spent, payout, welfare, welfare - payout, worst),
        )

    @cached_property
    def can_tip(self) -> bool:
        """Whether there may be several equilibria, which takes a price of attention."""
        return self.ranks.any(self.setting.priced and bool(self.setting.level.any()))

    def _subsidized(self, y: Tensor) -> Setting:
        return subsidized(self.perturbed, self.lever.name, self.perturbed.in_front(y))

    def _scores(self, y: Tensor, eq: Equilibrium) -> Tensor:
        """``[K, errors, S]``: the objective in each scenario, signed so that more is better."""
        y = self.perturbed.in_front(y)
        values = worth(self.goal, self.perturbed, self.lever.name, y, eq, added=2)
        return self.goal.sign * pooled(values, self.ranks, 2)

    def _gains(self, y: Tensor, eq: Equilibrium) -> Tensor:
        return tail_mean(self._scores(y, eq), self.tail) - self._unsubsidized_score

    def _spent(self, y: Tensor, eq: Equilibrium) -> Tensor:
        """``[K]``: the spend in the dearest scenario, under the dearest error."""
        return pooled(self.lever.spending(self.perturbed.in_front(y), eq.u), self.ranks, 1).amax(1)

    @cached_property
    def _scores_before(self) -> Tensor:
        nothing = self.high.new_zeros(1, self.setting.game.num_players)
        with self.ranks.sharing_errors():
            return self._scores(nothing, map_tensors(lambda x: x[None], self.unsubsidized))[0]

    @cached_property
    def _unsubsidized_score(self) -> Tensor:
        """``[errors]``: the score with no subsidy."""
        return tail_mean(self._scores_before, self.tail)

    @cached_property
    def _unsubsidized_u(self) -> Tensor:
        """``[N]``: the mean investment with no subsidy."""
        u = self.unsubsidized.u.reshape(-1, self.setting.game.num_players)
        return self.ranks.sum(u.sum(0)) / sum(self.ranks.gather(len(u)))

    @cached_property
    def promise(self) -> Tensor:
        """``[G]``: the gain from one more unit of money, at the uniform plan.

        It is taken at no subsidy if the uniform plan may be far too large, or is for too many.
        """
        uniform = self.scaled(torch.ones_like(self.high)[None], self.limit)
        if self.goal.is_net or self.lever.max_players is not None:
            return self.returns(self.trials(0 * uniform, gradients=True)[0])
        (trial,) = self.trials(uniform, gradients=True)
        slope = self.tensor(trial.gradient) if trial.solved else self.lever.counts
        return (slope / self.lever.counts).masked_fill(self.high == 0, -math.inf)
