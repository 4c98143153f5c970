"""The steps that designing, evaluating and tracing a budget curve have in common."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import ConvergenceError, Game, Values, as_number
from ...training import _internal as loop
from ...training._internal import Location, ProcessGroup, Run
from .._objectives import Goal, Objective
from .._options import DesignOptions, refuse_signs
from .._progress import counted
from .._search import SearchLimits, Trial, as_array, exchange, limits_for, search, verified
from .._sensitivity import PERTURBATIONS, Sensitivity, by_error
from .._setting import Margin, Perturbation, Setting, chunks
from .lever import Lever, subsidized, worth
from .plan import Account, Plan
from .problem import SubsidyOutcome, SubsidyProblem
from .swaps import swaps

_CONVEX_RAYS = 4  # Fully attentive players have no traps, so a few guesses will do.


@dataclass(frozen=True, kw_only=True)
class SubsidyOptions(DesignOptions):
    """The keywords of ``design_subsidy``, which ``evaluate`` and ``budget_curve`` take too."""

    lever: str = "r"
    cap: Values | None = None
    max_players: int | None = None
    beneficiaries: Any = None
    cvar: float | None = None
    starts: int | None = None
    steps: int | None = None
    seed: int = 0
    log_dir: Location = None
    checkpoint: Location = None


@dataclass(frozen=True)
class Planner:
    """The checked options of ``design_subsidy``."""

    problem: SubsidyProblem
    """The problem at the ends of the margin, where the search works."""
    whole_margin: SubsidyProblem
    """The problem at errors throughout the margin, where results are judged."""
    margin: Margin
    limits: SearchLimits
    settings: loop.Settings
    max_players: int | None

    @classmethod
    def of(
        cls,
        game: Game,
        alpha: Values | None,
        budget: float,
        objective: Objective,
        spend: str,
        options: SubsidyOptions,
    ) -> "Planner":
        ranks = ProcessGroup(options.distributed)
        with ranks.sharing_errors():
            setting = options.setting(game, alpha, ranks)
            refuse_signs(game, "a subsidy plan")
            goal = Goal.of(setting.game, objective, options.beneficiaries, has_payout=True)
            cvar = options.cvar
            tail = 1.0 if cvar is None else as_number("cvar", cvar, positive=True, most=1.0)
            for_whom = (options.groups, options.eligible, options.cap)
            lever = Lever.of(setting, options.lever, spend, *for_whom, ranks, options.max_players)
            budget, margin = as_number("budget", budget), Margin(options.margin, options.margin_of)
            limits = limits_for(sum(ranks.gather(setting.size)), options.starts, options.steps)
            settings = loop.Settings(
                limits.steps, options.seed, options.log_dir, options.checkpoint, options.progress
            )
        problem = SubsidyProblem.of(setting, margin.ends, ranks, lever, goal, budget, tail)
        whole_margin = problem.under(margin.throughout)
        return cls(problem, whole_margin, margin, limits, settings, options.max_players)

    def with_budget(self, budget: float) -> "Planner":
        problem, whole_margin = (
            replace(each, budget=budget) for each in (self.problem, self.whole_margin)
        )
        return replace(self, problem=problem, whole_margin=whole_margin)

    def start(self, task: str, budget: Any) -> AbstractContextManager[Run]:
        """A run, whose checkpoint serves only these options."""
        problem, lever = self.problem, self.problem.lever
        # These values and their order are part of the checkpoint format.
        inputs = [
            problem.setting.identity(),
            lever.identity(problem.setting, problem.ranks),
            problem.goal.name,
            lever.spend,
            budget,
            problem.tail,
            self.limits.starts,
            *self.margin.identity(),
        ]
        later = {"max_players": self.max_players, "beneficiaries": problem.goal.counted}
        inputs += [(name, given) for name, given in later.items() if given is not None]
        return loop.start(task, inputs, self.settings, problem.ranks)

    def baselines(self, run: Run) -> dict[str, Tensor | None]:
        """Each group's amount in the simple plans, which have the same budget and limits."""
        problem, lever = self.problem, self.problem.lever
        degree = lever.degree(problem.setting, problem.ranks)
        weights = {
            "uniform": lever.admitted(degree).to(degree),
            "degree": degree,
            "attentive": self._attentive(run),
        }
        scaled = self.whole_margin.best_multiple
        return {name: None if x is None else scaled(x) for name, x in weights.items()}

    def best(self, run: Run, name: str, known: Sequence[np.ndarray]) -> list[Trial]:
        """The best plans found, the best first."""
        nothing = Trial(np.zeros(len(self.problem.high)), 0.0, -1.0)
        if not (self.problem.budget and self.problem.high.any()):
            return [nothing]
        found = search(run, name, self.problem, self.limits, known, [nothing])
        if self.problem.lever.max_players is not None:
            neighbors = partial(swaps, self.problem, self.limits)
            found = exchange(run, name, self.problem, self.limits, found, neighbors)
        if self.margin.size:
            found = verified(run, name, self.whole_margin, self.limits, found)
        return [trial for trial in found if trial.value > self.problem.resolution] or [nothing]

    def delivered(self, x: Tensor | np.ndarray) -> SubsidyOutcome | None:
        """The outcome of x, rounded down to the user's dtype; None if it fails or overspends."""
        exact = self.problem.tensor(x)
        rounded = exact.to(self.problem.setting.dtype)
        rounded = torch.where(rounded > exact, rounded.nextafter(0 * rounded), rounded)
        plan = self.whole_margin.assess(self.problem.lever.subsidy(rounded.to(exact)))
        return plan if plan and plan.account.spent <= self.problem.budget else None

    def compared(self, baselines: dict[str, Tensor | None]) -> dict[str, SubsidyOutcome | None]:
        """The outcome of doing nothing, and of each of these baselines."""
        amounts = {"nothing": torch.zeros_like(self.problem.high)} | baselines
        return {name: None if x is None else self.delivered(x) for name, x in amounts.items()}

    def plan(self, chosen: SubsidyOutcome, baselines: dict[str, SubsidyOutcome | None]) -> Plan:
        """The chosen subsidy as the user gets it, beside its baselines."""
        problem, setting, nothing = self.problem, self.problem.setting, baselines["nothing"]
        assert nothing is not None
        changed, deliver = subsidized(setting, problem.lever.name, chosen.subsidy), setting.for_user
        gain = problem.goal.sign * (chosen.value - nothing.value)
        everything = {"this plan": chosen} | baselines
        return Plan(
            subsidy=deliver(chosen.subsidy),
            value=chosen.value,
            spent=chosen.account.spent,
            budget=problem.budget,
            objective=problem.goal.name,
            game=changed.game.to(setting.dtype),
            alpha=deliver(changed.level) if setting.priced else None,
            beta=None if setting.priced else deliver(changed.level),
            equilibrium=deliver(chosen.equilibrium),
            before=deliver(nothing.equilibrium),
            baselines={k: plan.value if plan else math.nan for k, plan in baselines.items()},
            baseline_subsidies={k: deliver(plan.subsidy) for k, plan in baselines.items() if plan},
            margin=self.margin.size,
            accounts={k: plan.account if plan else Account() for k, plan in everything.items()},
            sensitivity=Sensitivity(gain, self._gains_if_wrong(chosen.subsidy)),
            scenario_gains=deliver(chosen.scenario_gains),
            max_players=self.max_players,
            beneficiaries=problem.goal.labels(setting.game),
        )

    def _gains_if_wrong(self, y: Tensor) -> dict[str, dict[float, float]]:
        """The gain of the subsidy y under each error that a ``Sensitivity`` reports."""
        problem, gains = self.problem, [0.0] * len(PERTURBATIONS)
        if y.any():
            parts = chunks(PERTURBATIONS, problem.size // len(problem.errors))
            tried = counted("sensitivity", parts, problem.setting.progress)
            gains = torch.cat(
                [problem.under(part, throw=False).gains(y) for part in tried]
            ).tolist()
        return by_error(problem.setting.level_name, gains)

    def _attentive(self, run: Run) -> Tensor | None:
        """The best plan if everyone saw everything; None if there is no equilibrium then.

        Such players have no RBP and no use for cheaper attention, so welfare and r stand in.
        """
        real, lever = self.problem, self.problem.lever
        if lever.name == "attention":
            lever = replace(lever, name="r", caps=lever.caps.masked_fill(lever.caps > 0, math.inf))
        goal = replace(real.goal, objective="welfare") if real.goal.name == "rbp" else real.goal
        options = (real.ranks, lever, goal, real.budget, real.tail)
        try:
            ideal = SubsidyProblem.of(real.setting.attentive(), [Perturbation()], *options)
        except ConvergenceError:
            return None
        if not (real.budget and lever.caps.any()):
            return torch.zeros_like(lever.caps)
        limits = self.limits._replace(starts=1, tipped_starts=0, rounds=1, cliffs=0)
        limits = limits._replace(rays=min(limits.rays, _CONVEX_RAYS))
        uniform = as_array(ideal.best_multiple(torch.ones_like(lever.caps)))
        found = search(run, "attentive", ideal, limits, [uniform])
        return real.tensor(found[0].x if found else uniform)


@torch.no_grad()
def gains_by_scenario(
    draws: Any, y: Tensor, objective: str, lever: str, select: str, beneficiaries: Any = None
) -> Tensor:
    """``[S]``: a subsidy's gain in each of a fit's draws; NaN where one has no equilibrium."""
    setting = Setting.of(draws.game, draws.alpha, draws.beta, draws.temperature, select, "implicit")
    goal = Goal.of(setting.game, objective, beneficiaries, has_payout=True)
    before, after = setting.solve(throw=False), subsidized(setting, lever, y).solve(throw=False)
    change = worth(goal, setting, lever, y, after) - goal.total(setting, before)
    return (goal.sign * change).masked_fill(~(before.converged & after.converged), math.nan)
