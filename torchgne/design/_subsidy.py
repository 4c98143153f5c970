"""``design_subsidy``."""

import copy
import math
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core import ConvergenceError, Game, Values, as_number, check_choice
from ..training import _loop as loop
from ..training._loop import Location, Run
from ..training._process_group import ProcessGroup
from ._budgeted import SPENDS, Budgeted, Tried
from ._effort import Effort, effort
from ._lever import Lever, pull
from ._objectives import Goal, direction
from ._plan import Plan
from ._search import best_plan
from ._setting import Setting


@torch.inference_mode(False)
def design_subsidy(
    game: Game,
    alpha: Values | None = None,
    budget: float = 1.0,
    objective: Goal = "welfare",
    spend: str = "quadratic",
    *,
    beta: Values | None = None,
    lever: str = "r",
    groups: Iterable[Hashable] | Tensor | None = None,
    eligible: Any = None,
    cap: Values | None = None,
    cvar: float | None = None,
    temperature: Values = 0.0,
    select: str = "least",
    method: str = "implicit",
    starts: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    log_dir: Location = None,
    checkpoint: Location = None,
    progress: bool | None = None,
    distributed: bool = False,
) -> Plan:
    """The best subsidy ``y >= 0`` found within a budget. It is never worse than its baselines.

    Leading dimensions of the game and of alpha or beta are scenarios, which share one plan.

    Args:
        objective: raise "welfare" (minus the true costs, those of attention included) or total
            "investment", lower total "rbp", or raise a function from an equilibrium to a value
            for each scenario.
        spend: "quadratic" for ``|y|^2``, "linear" for ``sum(y)``, "payout" for ``sum(y * u)``.
        lever: "r" adds y to the return. "attention" takes it off alpha, or adds it to beta.
        groups: a label for each player; the members of a group get the same.
        eligible: a mask, or the numbers of the players who may get anything.
        cap: the most for a player, as a number or ``[N]``.
        cvar: judge by the mean of this worst share of the scenarios, such as 0.1.
        temperature, select, method: as in :class:`GNELayer`.
        starts, steps: how many guesses to climb from, and the limit on steps in each stage.
            By default, fewer in a larger game.
        seed, log_dir, checkpoint, progress: as in :func:`fit_alpha`.
        distributed: every rank of ``torch.distributed`` passes its own scenarios.
    """
    ranks = ProcessGroup(distributed)
    with ranks.sharing_errors():
        setting = Setting.of(game, alpha, beta, temperature, select, method)
        direction(objective)
        check_choice("spend", spend, SPENDS)
        tail = 1.0 if cvar is None else as_number("cvar", cvar, positive=True, most=1.0)
        means = Lever(setting, lever, groups, eligible, cap, ranks)
        problem = Budgeted(
            setting, means, objective, spend, as_number("budget", budget), tail, ranks
        )
        work = effort(setting, ranks, starts, steps)
        settings = loop.Settings(work.steps, seed, log_dir, checkpoint, progress)
    with ranks.sharing_errors(), torch.no_grad():
        setting.solve()
        nothing = problem.attempt(torch.zeros_like(means.caps))
        assert nothing is not None
    name = objective if isinstance(objective, str) else "the objective"
    inputs = [setting.identity(), means.identity(), name, spend, budget, tail, work.starts]
    with loop.start("subsidy", inputs, settings, ranks) as run, torch.no_grad():
        shapes = {
            "uniform": torch.ones_like(means.caps),
            "degree": means.degree(setting, ranks),
            "attentive": _attentive_plan(run, problem, work),
        }
        baselines = {"nothing": nothing} | {
            label: None
            if shape is None
            else _as_delivered(problem, _resized(problem, shape, label))
            for label, shape in shapes.items()
        }
        known = list(filter(None, baselines.values()))
        if problem.budget and means.caps.any():
            found = best_plan(run, "start", problem, work, nothing, known[1:])
            known += filter(None, [_as_delivered(problem, found.x)])
    return _plan(problem, name, max(known, key=lambda plan: plan.score), baselines)


def _attentive_plan(run: Run, problem: Budgeted, work: Effort) -> Tensor | None:
    """The best plan if everyone saw everything; None if there is no equilibrium then.

    Such players have no RBP and no use for a campaign, so welfare and r stand in for those.
    """
    lever, ranks = copy.copy(problem.lever), problem.ranks
    if lever.name == "attention":
        lever.name, lever.caps = "r", lever.caps.masked_fill(lever.caps > 0, torch.inf)
    goal = "welfare" if problem.goal == "rbp" else problem.goal
    ideal = replace(problem, setting=problem.setting.attentive(), lever=lever, goal=goal)
    try:
        with ranks.sharing_errors():
            ideal.setting.solve()
    except ConvergenceError:
        return None
    nothing = ideal.attempt(torch.zeros_like(lever.caps))
    if nothing is None or not (problem.budget and lever.caps.any()):
        return torch.zeros_like(lever.caps)
    uniform = filter(None, [ideal.attempt(ideal.filled(torch.ones_like(lever.caps)))])
    return best_plan(run, "attentive", ideal, work._replace(starts=1), nothing, [*uniform]).x


def _resized(problem: Budgeted, shape: Tensor, label: str) -> Tensor:
    """At the same spend. A plan made for this lever and this fixed cost already is."""
    ready = label == "attentive" and problem.spend != "payout" and problem.lever.name == "r"
    return shape if ready else problem.filled(shape)


def _as_delivered(problem: Budgeted, x: Tensor) -> Tried | None:
    """Tried after rounding down to the user's dtype."""
    rounded = x.to(problem.setting.dtype)
    rounded = torch.where(rounded > x, rounded.nextafter(torch.zeros_like(rounded)), rounded)
    return problem.attempt(rounded.to(x))


def _plan(problem: Budgeted, name: str, best: Tried, baselines: dict[str, Tried | None]) -> Plan:
    setting, lever, sign = problem.setting, problem.lever, direction(problem.goal)
    y, nothing = lever.subsidy(best.x), baselines["nothing"]
    assert nothing is not None
    changed, deliver = pull(setting, lever.name, y), setting.for_user
    return Plan(
        subsidy=deliver(y),
        value=sign * best.score,
        spent=best.spent,
        budget=problem.budget,
        objective=name,
        game=changed.game.to(setting.dtype),
        alpha=deliver(changed.level) if setting.priced else None,
        beta=None if setting.priced else deliver(changed.level),
        equilibrium=deliver(best.equilibrium),
        before=deliver(nothing.equilibrium),
        baselines={k: sign * plan.score if plan else math.nan for k, plan in baselines.items()},
        baseline_subsidies={k: deliver(lever.subsidy(p.x)) for k, p in baselines.items() if p},
    )
