"""``design_subsidy`` and ``evaluate``."""

from collections.abc import Hashable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..._core import Game, GameError, Values, checker_of, readable
from ...training._internal import Location
from .._objectives import Objective
from .._options import for_each_player
from .._search import as_array, earlier_points
from .._sensitivity import warn_if_fragile
from .plan import Plan
from .planner import Planner, SubsidyOptions

_ROUNDING = 1e-6  # The relative error of a user's amounts, if they went through float32 or text.


@torch.inference_mode(False)
def design_subsidy(
    game: Game,
    alpha: Values | None = None,
    budget: float = 1.0,
    objective: Objective = "welfare",
    spend: str = "quadratic",
    *,
    beta: Values | None = None,
    lever: str = "r",
    groups: Iterable[Hashable] | Tensor | None = None,
    eligible: Any = None,
    cap: Values | None = None,
    max_players: int | None = None,
    beneficiaries: Any = None,
    cvar: float | None = None,
    margin: float = 0.0,
    margin_of: str = "attention",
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

    Args:
        game: its leading dimensions, and those of alpha, beta and the temperature, are equally
            likely scenarios, which share one plan.
        alpha, beta: the price or the budget of attention; give one. A number or ``[..., N]``.
        budget: the most to spend.
        objective: raise "welfare" (minus the true costs, those of attention included) or total
            "investment", lower total "rbp", or raise a function from an equilibrium to a value
            for each scenario. "net" raises welfare less the money paid out, and so stops
            spending when more would lose.
        spend: "quadratic" for ``|y|^2``, "linear" for ``sum(y)``, "payout" for ``sum(y * u)``.
        lever: "r" adds y to the return. "attention" takes it off alpha, or adds it to beta.
        groups: a label for each player; the members of a group get the same.
        eligible: who may get anything: their labels or numbers, or a mask ``[N]``.
        cap: the most for a player, as a number or ``[N]``. Those whom a dictionary or a Series
            leaves out have no cap.
        max_players: fund at most this many. A group is funded whole, or not at all.
        beneficiaries: count only the gain of these players, named as for ``eligible``. Anyone
            may still be funded, and the net gain is less the whole payout.
        cvar: judge by the mean of this worst share of the scenarios, such as 0.1.
        margin: raise the least gain over all relative errors up to this size, such as 0.05.
        margin_of: what may be off: "attention" (every alpha or beta), "influence", or "both".
        temperature, select, method: as in :class:`GNELayer`.
        starts: how many guesses within the budget to climb from in each round. The guesses that
            are screened, and the climbs from past a tipping point, grow in proportion.
        steps: the limit on steps in each round. Both are fewer by default in a larger game.
        seed, log_dir, checkpoint, progress: as in :func:`fit_alpha`.
        distributed: every rank of ``torch.distributed`` passes its own scenarios.

    Returns:
        The :class:`~torchgne.design.Plan`, with its baselines, net gain and sensitivity.

    Raises:
        GameError: if an argument is wrong, or a plan within the budget has unbounded gain.
        ConvergenceError: if the game has no equilibrium without a subsidy.

    Warns:
        UserWarning: if a small error in the game loses much of the gain.

    Example:
        >>> import torchgne as gne
        >>> game = gne.Game.from_edges([0, 1], [2, 2], 0.5, cost=1.0)  # Two depend on a third.
        >>> plan = gne.design_subsidy(game, beta=1, budget=1.0, spend="linear")
        >>> plan.subsidy.round(decimals=3).tolist(), round(plan.gain, 3), round(plan.net_gain, 3)
        ([0.0, 0.0, 1.0], 3.25, 1.25)
    """
    options = SubsidyOptions(
        beta=beta,
        lever=lever,
        groups=groups,
        eligible=eligible,
        cap=cap,
        max_players=max_players,
        beneficiaries=beneficiaries,
        cvar=cvar,
        margin=margin,
        margin_of=margin_of,
        temperature=temperature,
        select=select,
        method=method,
        starts=starts,
        steps=steps,
        seed=seed,
        log_dir=log_dir,
        checkpoint=checkpoint,
        progress=progress,
        distributed=distributed,
    )
    planner = Planner.of(game, alpha, budget, objective, spend, options)
    with planner.start("subsidy", budget) as run, torch.no_grad():
        known = earlier_points(run, len(planner.problem.high))
        simple = planner.baselines(run)
        known += [as_array(x) for x in simple.values() if x is not None]
        found = planner.best(run, "subsidy", known)
        baselines = planner.compared(simple)
        ours = next(filter(None, (planner.delivered(trial.x) for trial in found)), None)
        # A baseline wins a tie, so that the plan is never worse than one, nor needlessly odd.
        best = max(filter(None, [*baselines.values(), ours]), key=lambda p: p.account.worst_gain)
        plan = planner.plan(best, baselines)
    warn_if_fragile(plan.sensitivity, plan.margin)
    return plan


@torch.inference_mode(False)
def evaluate(
    game: Game,
    alpha: Values | None = None,
    budget: float | None = None,
    objective: Objective = "welfare",
    spend: str = "quadratic",
    *,
    subsidy: Values,
    **options: Any,
) -> Plan:
    """What a subsidy of your own would do, beside the baselines that spend as much.

    Args:
        game, alpha, objective, spend: as in :func:`design_subsidy`.
        budget: if given, the subsidy must keep within it.
        subsidy: a number or ``[N]``. Those whom a dictionary or a Series leaves out get none.
        **options: the keywords of :func:`design_subsidy`. The subsidy must obey ``groups``,
            ``eligible``, ``cap`` and ``max_players``, as the baselines do. With a ``margin``, the
            plan has its least gain within it.

    Returns:
        The :class:`Plan`. For draws from a fit, ``plan.interval()`` is the range of the gain.

    Raises:
        GameError: if an argument is wrong, or the subsidy breaks a limit that was given.
        ConvergenceError: if there is no equilibrium, with the subsidy or without.

    Example:
        >>> import torchgne as gne
        >>> game = gne.Game.from_edges([0, 1], [2, 2], 0.5, cost=1.0)
        >>> plan = gne.design.evaluate(game, beta=1, subsidy=[1.0, 0.0, 0.0])
        >>> round(plan.gain, 3), round(plan.payout, 3)
        (2.0, 2.5)
    """
    planner = Planner.of(game, alpha, budget or 0.0, objective, spend, SubsidyOptions(**options))
    with planner.problem.ranks.sharing_errors(), torch.no_grad():
        own = planner.whole_margin.assess(_checked_subsidy(planner, subsidy), throw=True)
        assert own is not None
        spent = own.account.spent
        if budget is not None and spent > planner.problem.budget * (1 + _ROUNDING):
            over = f"over the budget of {readable(planner.problem.budget)}"
            raise GameError(f"the subsidy spends {readable(spent)}, {over}")
    planner = planner.with_budget(spent)
    with planner.start("evaluate", spent) as run, torch.no_grad():
        plan = planner.plan(own, planner.compared(planner.baselines(run)))
    warn_if_fragile(plan.sensitivity, plan.margin)
    return plan


def _checked_subsidy(planner: Planner, subsidy: Values) -> Tensor:
    """The user's subsidy as ``[N]``, if it obeys the limits that the baselines obey."""
    setting, lever = planner.problem.setting, planner.problem.lever
    checker = checker_of(setting.game)
    y = for_each_player(setting.game, "subsidy", subsidy, rest=0.0)
    faults = {
        "is for a player who is not eligible": (y > 0) & ~lever.eligible,
        "is above the cap": y > lever.subsidy(lever.given_caps) * (1 + _ROUNDING),
        "differs within a group": (y - lever.subsidy(lever.average(y))).abs() > _ROUNDING * y,
    }
    if lever.name == "attention" and setting.priced and not setting.batch:
        faults["is more than the price of attention"] = y > setting.level * (1 + _ROUNDING)
    for fault, players in faults.items():
        if players.any():
            first = int(players.nonzero()[0])
            raise GameError(f"the subsidy {fault}: {y[first]:g} for player {checker.name(first)}")
    if planner.max_players is not None and (funded := int((y > 0).sum())) > planner.max_players:
        raise GameError(
            f"the subsidy is for {funded:,} players, and max_players is {planner.max_players:,}"
        )
    return y
