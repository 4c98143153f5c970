"""``design_insurance`` and ``evaluate_insurance``."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._core import Game, GameError, Values, as_groups, check_count, check_seed, checker_of
from ...training import _internal as loop
from ...training._internal import Location, Run
from .._options import for_each_player
from .._search import (
    SearchLimits,
    Trial,
    as_array,
    climb_from,
    earlier_points,
    limits_for,
    search,
    verified,
)
from .._sensitivity import warn_if_fragile
from .deal import LITTLE_COVERAGE, REAL_COVERAGE, Deal
from .insurer import InsuranceOptions, Insurer
from .problem import BOUNDLESS, InsuranceProblem

# Larger losses are tried until one has real coverage.
_OVERSHOOT = 1.2  # Each is this many times what seems to be needed.
_LOSS_GROWTH = 2.0  # Each is at most this many times the last.
_MOST_LOSSES = 8
_PRECISION = 1e-3  # The relative precision of the design for each.


@torch.inference_mode(False)
def design_insurance(
    game: Game,
    alpha: Values | None = None,
    risk_aversion: Values = 1.0,
    loss_std: Values = 2.0,
    audit_std: Values = 1.0,
    *,
    beta: Values | None = None,
    objective: str = "profit",
    outside: str = "opt-out",
    base_loss: Values | None = None,
    groups: Iterable[Hashable] | Tensor | None = None,
    eligible: Any = None,
    max_discount: Values | None = None,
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
) -> Deal:
    """The best contracts found: coverage, a discount for audited investment, and a premium.

    Args:
        game, alpha, beta: as in :func:`design_subsidy`. Players sign before they know which of
            the scenarios holds.
        risk_aversion, loss_std, audit_std: a number or ``[N]`` each. The last two are the
            standard deviations of a player's loss, and of the audit of their investment.
        objective: the insurer's "profit", or total "welfare" with the insurer breaking even.
        outside: what a player who declines faces. With "opt-out" the others adapt, which takes a
            solve for each player. With "frozen" they do not. With "nobody" no one is insured.
        base_loss: the expected loss with no investment, a number or ``[N]``. It moves premiums,
            not profit. By default, the least number that keeps every expected loss from going
            below zero.
        groups: a label for each player; a group shares one contract, premium included.
        eligible: the players to insure: their labels or numbers, or a mask ``[N]``.
        max_discount: a cap on the discount, a number or ``[N]``. Those whom a dictionary or a
            Series leaves out have no cap.
        margin, margin_of: as in :func:`design_subsidy`. Throughout the margin everyone still
            signs, and the insurer at least breaks even.
        temperature, select, method, starts, steps, seed, log_dir, checkpoint, progress,
            distributed: as in :func:`design_subsidy`.

    Returns:
        The :class:`~torchgne.design.Deal`.

    Raises:
        GameError: if an argument is wrong, an expected loss would be negative, or the objective
            rises with the discount for ever.
        ConvergenceError: if the game has no equilibrium without insurance.

    Warns:
        UserWarning: if a small error in the game loses much of the gain.

    Example:
        >>> import torchgne as gne
        >>> deal = gne.design_insurance(gne.Game([[2.0]], [3.0]), 1.0)  # One player: 4/7 and 8/7.
        >>> round(deal.coverage.item(), 3), round(deal.profit, 3)
        (0.571, 1.143)
    """
    options = InsuranceOptions(
        risk_aversion=risk_aversion,
        loss_std=loss_std,
        audit_std=audit_std,
        beta=beta,
        objective=objective,
        outside=outside,
        base_loss=base_loss,
        groups=groups,
        eligible=eligible,
        max_discount=max_discount,
        margin=margin,
        margin_of=margin_of,
        temperature=temperature,
        select=select,
        method=method,
        progress=progress,
        distributed=distributed,
    )
    for name, count in {"starts": starts, "steps": steps}.items():
        if count is not None:
            check_count(name, count)
    check_seed(seed)
    with torch.no_grad():
        insurer = Insurer.from_options(game, alpha, options)
        problem = insurer.problem
    limits = limits_for(problem.size // len(problem.errors), starts, steps)
    inputs = insurer.identity() if starts is None else [*insurer.identity(), starts]
    settings = loop.Settings(limits.steps, seed, log_dir, checkpoint, progress)
    with loop.start("insurance", inputs, settings, problem.ranks) as run, torch.no_grad():
        known = [*problem.extremes(), *problem.for_mixed_groups()]
        known += earlier_points(run, len(problem.high))
        nothing = Trial(known[0], 0.0, 0.0)
        found = search(run, "insurance", problem, limits, known, [nothing])
        if found[0].x.max() >= BOUNDLESS / 2:
            raise GameError(
                "the objective is unbounded: it keeps rising with the discount, because players "
                "gain more from each other's investment than it costs. Set max_discount, or raise "
                "audit_std"
            )
        if insurer.margin.size:
            found = verified(run, "insurance", insurer.whole_margin, limits, found)
        best = max([nothing, *found], key=lambda trial: trial.value)
        coverage, discount = problem.terms(problem.tensor(best.x[None]))
        deal = insurer.deal(coverage[0], discount[0])
        deal = _with_cause_of_little_coverage(deal, run, problem, limits, best)
    warn_if_fragile(deal.sensitivity, deal.margin)
    return deal


@torch.inference_mode(False)
def evaluate_insurance(
    game: Game,
    alpha: Values | None = None,
    *,
    coverage: Values,
    discount: Values = 0.0,
    premium: Values | None = None,
    **options: Any,
) -> Deal:
    """What contracts of your own would do, if everyone signed.

    Args:
        game, alpha: as in :func:`design_insurance`.
        coverage, discount: a number or ``[N]`` each. Those whom a dictionary or a Series leaves
            out get none.
        premium: likewise; it needs ``base_loss``. By default, as the design would set it.
        **options: the keywords of :func:`design_insurance`, from ``risk_aversion`` to ``method``,
            and ``progress``.

    Returns:
        The :class:`Deal`. A player whose ``slack`` is negative would refuse it.

    Raises:
        GameError: if an argument is wrong, or an expected loss would be negative.
        ConvergenceError: if there is no equilibrium, with the contracts or without.
    """
    if premium is not None and options.get("base_loss") is None:
        raise GameError(
            "a premium can be judged only against a loss: give base_loss too (--base-loss)"
        )
    with torch.no_grad():
        insurer = Insurer.of(game, alpha, **options)
        precise, insured = insurer.problem.setting.game, insurer.problem.market.insured
        groups = insurer.problem.groups
        terms = {
            "coverage": for_each_player(precise, "coverage", coverage, rest=0.0, most=1.0),
            "discount": for_each_player(precise, "discount", discount, rest=0.0),
        }
        if premium is not None:
            terms["premium"] = for_each_player(precise, "premium", premium, rest=0.0, signed=True)
        for name, values in terms.items():
            if len(stray := values.masked_fill(insured, 0.0).nonzero()):
                player = checker_of(precise).name(int(stray[0]))
                raise GameError(f"player {player} has a {name}, but is not eligible")
            highest = groups.reduce(values.masked_fill(~insured, -torch.inf), "amax")
            if len(odd := ((values != highest[groups.member_of]) & insured).nonzero()):
                player = checker_of(precise).name(int(odd[0]))
                raise GameError(f"the {name} of player {player} differs from that of their group")
        deal = insurer.deal(**terms)
    warn_if_fragile(deal.sensitivity, deal.margin)
    return deal


def _with_cause_of_little_coverage(
    deal: Deal, run: Run, problem: InsuranceProblem, limits: SearchLimits, best: Trial
) -> Deal:
    """The deal with what further designs reach without groups, or with a larger loss."""
    insured, groups = problem.market.insured, problem.groups
    limits = limits._replace(precision=_PRECISION, cliffs=min(limits.cliffs, 2))
    median = _median_coverage(problem, best)
    shares_a_contract = insured & (groups.sum(insured.to(deal.coverage)) > 1)[groups.member_of]
    if (deal.coverage[shares_a_contract] < REAL_COVERAGE).any():
        apart = replace(problem, groups=as_groups(problem.setting.game, None))
        as_now = problem.tensor(best.x).view(2, -1)[:, groups.member_of]
        starts = [as_array(x.flatten().minimum(apart.high)) for x in (as_now, apart.alone)]
        for own in climb_from(run, "without groups", apart, limits, starts)[:1]:
            coverage, _ = apart.terms(apart.tensor(own.x[None]))
            deal = replace(deal, ungrouped_coverage=coverage[0].to(deal.coverage))
            median = max(median, _median_coverage(apart, own))
    if median < LITTLE_COVERAGE:
        deal = replace(deal, insurable=_insurable_loss(run, problem, limits, best))
    return deal


def _median_coverage(problem: InsuranceProblem, trial: Trial) -> float:
    coverage, _ = problem.terms(problem.tensor(trial.x[None]))
    return float(coverage[0, problem.market.insured].median())


def _insurable_loss(
    run: Run, problem: InsuranceProblem, limits: SearchLimits, best: Trial
) -> tuple[float, float] | None:
    """A ``loss_std`` at which the best contracts have real coverage, and their median coverage.

    It starts from the size at which a lone player would, and designs again at each size.
    """
    market = problem.market
    # A lone player's coverage is k = g s^2 / (g s^2 + moral hazard). Solve that for s^2.
    variance = REAL_COVERAGE / (1 - REAL_COVERAGE) * problem.moral_hazard / market.risk_aversion
    sizes = torch.stack([variance.sqrt(), _OVERSHOOT * market.loss_std])[:, market.insured]
    if not 0 < (size := float(sizes.median(1).values.max())) < torch.inf:
        return None
    for _ in range(_MOST_LOSSES):
        size = float(f"{size:.2g}")
        larger = replace(problem, market=replace(market, loss_std=0 * market.loss_std + size))
        starts = [best.x, as_array(larger.alone.flatten().minimum(larger.high))]
        best = next(iter(climb_from(run, f"loss_std {size:g}", larger, limits, starts)), best)
        if (coverage := _median_coverage(problem, best)) >= REAL_COVERAGE:
            return size, coverage
        # A small coverage grows like the variance of the loss.
        size *= min(_OVERSHOOT * (REAL_COVERAGE / (coverage or 1e-9)) ** 0.5, _LOSS_GROWTH)
    return None
