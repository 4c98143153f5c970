"""Subsidies as a problem for the search: the worth of a plan, and what it spends.

With an amount x for each group, and each error e within the margin:

    value(x)  = the least over e of [ score(x, e) - score(0, e) ]
    excess(x) = spend(x) / budget - 1

The score is the objective, signed so that more is better, and averaged over the scenarios or over
their worst share. The spend is the largest in any scenario and under any error.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import Equilibrium, GameError, default_tolerance, map_tensors, tie_tolerance
from ...training._internal import ProcessGroup
from .._objectives import Objective, direction, measure, pooled, tail_mean
from .._search import SearchProblem, Trial, as_array, initial_allocations
from .._setting import Perturbation, Setting, solve_under
from .lever import Lever, money_paid, subsidized
from .plan import Account

# Each guess is tried at these multiples of the subsidy that spends the budget.
_STRENGTHS = (0.6, 1.0, 1.2, 1.5, 2.0, 2.8, 4.0, 6.0)
# A payout is reckoned at the investment without a subsidy. A subsidy raises that, and tipping
# multiplies it, so these multiples are smaller.
_PAYOUT_STRENGTHS = (0.1, 0.2, 0.35, 0.55, 0.8, 1.1, 1.6, 2.4)
_ROUNDING_ULPS = 64  # What rounding may add to the spend when the user sums it in their dtype.
# The tolerance and the limit of the root search that scales a baseline to pay out the budget.
_PAYOUT_TOL, _MOST_PAYOUT_SOLVES = 1e-9, 24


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
    objective: Objective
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
        objective: Objective,
        budget: float,
        tail: float,
        throw: bool = True,
    ) -> "SubsidyProblem":
        before = solve_under(setting, errors, ranks, throw)
        return cls(setting, errors, ranks, lever, objective, budget, tail, before)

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
        uniform = self.lever.scaled_to_spend(
            torch.ones_like(self.high)[None], self.budget, self._unsubsidized_u
        )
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
        spent = self._spent(self.lever.subsidy(x), eq)
        grows = self.objective in ("welfare", "investment") and self.lever.spend != "payout"
        if grows and not self.is_smoothed:
            runaway = eq.runaway[:, 0].reshape(len(x), -1).any(1)
            if self.ranks.any(runaway & (spent <= self.budget)):
                raise GameError(
                    f"the objective {self.objective!r} is unbounded: a subsidy within the budget "
                    "makes investment run away. Lower the budget, set a cap, or use spend='payout'"
                )
        # The bound lies halfway between the limit and the budget, so that a plan which was scaled
        # to the limit is feasible however it rounds.
        return self._gains(games, eq).amin(1), spent / ((self.limit + self.budget) / 2) - 1

    def rays(self, best: Trial | None, count: int, random: np.random.Generator) -> Tensor:
        lever, kept = self.lever, None if best is None else self.tensor(best.x)
        guesses = initial_allocations(
            self.setting, self.ranks, lever.groups, self._promise, kept, count, random
        )
        guesses = torch.cat([guesses, torch.ones_like(guesses[:1])])
        strengths = _PAYOUT_STRENGTHS if lever.spend == "payout" else _STRENGTHS
        amounts = (self.limit * s**lever.power for s in strengths if s <= 1 or self.can_tip)
        return torch.stack(
            [lever.scaled_to_spend(guesses, a, self._unsubsidized_u) for a in amounts], 1
        )

    def retract(self, x: np.ndarray) -> np.ndarray:
        if self.lever.spend == "payout":
            return x
        spent = as_array(self.lever.counts) @ x**self.lever.power
        return x * (self.limit / spent) ** (1 / self.lever.power) if spent > self.limit else x

    def spending_all(self, weights: Tensor) -> Tensor:
        """The multiple of ``weights`` that spends the budget, as far as caps and jumps allow."""
        from scipy.optimize import brentq

        def scaled(share: float) -> Tensor:
            return self.lever.scaled_to_spend(
                weights[None], share * self.limit, self._unsubsidized_u
            )[0]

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
            return self._gains(games, eq).masked_fill(~solved, math.nan)[0]

    def assess(self, y: Tensor, throw: bool = False) -> SubsidyOutcome | None:
        """The outcome of one subsidy ``[N]``; None if it has no equilibrium."""
        ranks, games = self.ranks, self._subsidized(y[None])
        before = map_tensors(lambda x: x[None], self.unsubsidized)
        with ranks.sharing_errors():
            eq = games.solve(throw=throw) if y.any() else before
            if ranks.any(~eq.converged):
                return None
            scores = self._scores(games, eq)[0]
        paid = money_paid(self.perturbed, self.lever.name, y, eq)
        better = measure("welfare", games, eq) - measure("welfare", self.perturbed, before)
        payout, welfare = (float(pooled(v, ranks, 2)[0, 0].mean()) for v in (paid, better))
        values = tail_mean(scores, self.tail)
        spent, worst = (
            float(self._spent(y[None], eq)),
            float((values - self._unsubsidized_score).min()),
        )
        return SubsidyOutcome(
            y,
            map_tensors(lambda x: x[0, 0], eq),
            direction(self.objective) * float(values[0]),
            scores[0] - self._scores_before[0],
            Account(spent, payout, welfare, welfare - payout, worst),
        )

    @cached_property
    def can_tip(self) -> bool:
        """Whether there may be several equilibria, which takes a price of attention."""
        return self.ranks.any(self.setting.priced and bool(self.setting.level.any()))

    def _subsidized(self, y: Tensor) -> Setting:
        return subsidized(self.perturbed, self.lever.name, self.perturbed.in_front(y))

    def _scores(self, games: Setting, eq: Equilibrium) -> Tensor:
        """``[K, errors, S]``: the objective in each scenario, signed so that more is better."""
        values = measure(self.objective, games, eq, added=2)
        return direction(self.objective) * pooled(values, self.ranks, 2)

    def _gains(self, games: Setting, eq: Equilibrium) -> Tensor:
        return tail_mean(self._scores(games, eq), self.tail) - self._unsubsidized_score

    def _spent(self, y: Tensor, eq: Equilibrium) -> Tensor:
        """``[K]``: the spend in the dearest scenario, under the dearest error."""
        return pooled(self.lever.spending(self.perturbed.in_front(y), eq.u), self.ranks, 1).amax(1)

    @cached_property
    def _scores_before(self) -> Tensor:
        with self.ranks.sharing_errors():
            return self._scores(self.perturbed, map_tensors(lambda x: x[None], self.unsubsidized))[
                0
            ]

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
    def _promise(self) -> Tensor:
        """``[G]``: the gain from one more unit of money, at the uniform plan."""
        uniform = self.lever.scaled_to_spend(
            torch.ones_like(self.high)[None], self.limit, self._unsubsidized_u
        )
        (trial,) = self.trials(uniform, gradients=True)
        slope = self.tensor(trial.gradient) if trial.solved else self.lever.counts
        return (slope / self.lever.counts).masked_fill(self.high == 0, -math.inf)
