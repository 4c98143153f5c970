"""From the options of ``design_insurance`` to a problem, and from contracts to a ``Deal``."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..._core import (
    Equilibrium,
    Game,
    GameError,
    Values,
    as_groups,
    as_mask,
    check_choice,
    checker_of,
    default_tolerance,
    map_tensors,
    readable,
)
from ...training._internal import ProcessGroup
from .._objectives import pooled
from .._options import DesignOptions, caps_for_each_player, for_each_player, refuse_signs
from .._progress import counted
from .._sensitivity import PERTURBATIONS, Sensitivity, by_error
from .._setting import Margin, Setting, chunks, solve_under
from .deal import Deal
from .market import OUTSIDE_OPTIONS, Ledger, Market, covered
from .problem import InsuranceProblem

_MOST_OPT_OUT_ENTRIES = 2e7  # More players and edges in one solve would take gigabytes.
# A slack within this many of the solver's tolerances, relative to the loss averted, counts as 0.
_INDIFFERENT = 10
_TO_SPARE = 0.01


@dataclass(frozen=True, kw_only=True)
class InsuranceOptions(DesignOptions):
    """The keywords of ``design_insurance``, apart from those of the search."""

    risk_aversion: Values = 1.0
    loss_std: Values = 2.0
    audit_std: Values = 1.0
    objective: str = "profit"
    outside: str = "opt-out"
    base_loss: Values | None = None
    max_discount: Values | None = None


@dataclass(frozen=True)
class Insurer:
    """The checked options of ``design_insurance``, and the outcome of any contracts under them."""

    problem: InsuranceProblem
    """The problem at the ends of the margin, where the search works."""
    whole_margin: InsuranceProblem
    """The problem at errors throughout the margin, where results are judged."""
    margin: Margin
    base_loss: Tensor | None
    """The base loss as given. The market holds only what exceeds the least in each group: the
    rest adds the same to claims and premiums, and would only cost the profit its digits."""
    has_groups: bool

    @classmethod
    def of(
        cls, game: Game, alpha: Values | None, *, throw: bool = True, **keywords: Any
    ) -> "Insurer":
        """The insurer for these keywords of ``evaluate_insurance``."""
        return cls.from_options(game, alpha, InsuranceOptions(**keywords), throw)

    @classmethod
    def from_options(
        cls, game: Game, alpha: Values | None, options: InsuranceOptions, throw: bool = True
    ) -> "Insurer":
        """Check the options. Unless ``throw``, a scenario may lack an equilibrium."""
        ranks = ProcessGroup(options.distributed)
        with ranks.sharing_errors():
            setting = options.setting(game, alpha, ranks)
            refuse_signs(game, "insurance")
            check_choice("objective", options.objective, ("profit", "welfare"))
            check_choice("outside", options.outside, OUTSIDE_OPTIONS)
            game, margin = setting.game, Margin(options.margin, options.margin_of)
            if not (insured := as_mask(game, "eligible", options.eligible)).any():
                raise GameError("eligible names no player to insure")
            groups = as_groups(game, options.groups)
            base_loss, uneven_loss = None, game.r.new_zeros(game.num_players)
            if options.base_loss is not None:
                base_loss = for_each_player(game, "base_loss", options.base_loss)
                uneven_loss = base_loss - groups.reduce(base_loss, "amin")[groups.member_of]
            market = Market(
                risk_aversion=for_each_player(game, "risk_aversion", options.risk_aversion),
                loss_std=for_each_player(game, "loss_std", options.loss_std),
                audit_std=for_each_player(game, "audit_std", options.audit_std),
                base_loss=uneven_loss,
                outside=options.outside,
                insured=insured,
            )
            _check_market(market, setting)
            cap = caps_for_each_player(game, "max_discount", options.max_discount)
        before = solve_under(setting, margin.ends, ranks, throw)
        problem = InsuranceProblem(
            setting, margin.ends, ranks, market, groups, cap, options.objective, before
        )
        return cls(
            problem, problem.under(margin.throughout), margin, base_loss, options.groups is not None
        )

    def identity(self) -> list[Any]:
        """What a checkpoint must have in common with these options. The order never changes."""
        problem, market = self.problem, self.problem.market
        risks = [market.risk_aversion, market.loss_std, market.audit_std, market.insured]
        limits = [self.base_loss, problem.max_discount]
        terms = [problem.setting.identity(), *risks, *limits, problem.objective, market.outside]
        return [terms, problem.groups.member_of, *self.margin.identity()]

    def checked_base_loss(self, averted: Tensor) -> Tensor:
        """The base loss ``[N]``, which must keep every expected loss from going below zero.

        If none was given, it is the least number that does.
        """
        game, given = self.problem.setting.game, self.base_loss
        most = self.problem.ranks.max(averted.reshape(-1, game.num_players).amax(0))
        if given is None:
            return most.max().expand_as(most)
        if not (most > given).any():
            return given
        # The same rise for everyone leaves the contracts as they are, so it is sure to be enough.
        player, is_even = int((most - given).argmax()), bool((given == given[0]).all())
        advice = f"Raise every player's base_loss by {_rounded_up(most - given)}"
        if is_even:
            advice = f"Raise base_loss to {_rounded_up(most)}"
        raise GameError(
            f"the expected loss of player {checker_of(game).name(player)} is below zero: "
            f"investment averts up to {readable(float(most[player]))}, but base_loss, the loss "
            f"with no investment at all, is {readable(float(given[player]))}. {advice}"
        )

    def deal(self, coverage: Tensor, discount: Tensor, premium: Tensor | None = None) -> Deal:
        """The outcome of contracts ``[N]``, by default at the premiums that the objective sets."""
        eq, ledger = _respond(self.whole_margin, coverage, discount, throw=True)
        loss = self.checked_base_loss(ledger.averted[0])
        problem = self.whole_margin
        # The claims on the part of the base loss that the market leaves out.
        even_claims = coverage * (loss - problem.market.base_loss)
        premium = None if premium is None else premium - even_claims
        mean, insured = Ledger(*map(problem.expected, ledger)), problem.market.insured
        breaks_even = premium is None and problem.objective == "welfare"
        if premium is None:
            # What a free contract is worth to each, without the solver's error.
            premium = problem.premiums(slack_at(mean, 0 * coverage)[None])[0]
        if breaks_even:  # The worst profit goes back to the insured, as equal rebates.
            premium = premium - insured * (premium - mean.outlay).sum(-1).min() / insured.sum()
        profit = float((premium - mean.outlay[0]).sum())
        if not math.isfinite(profit + float((mean.welfare_gain + even_claims).sum())):
            raise GameError("the profit is too large to compute: use smaller units of money")
        gains = gains_at(problem, mean, premium)
        refusals = (slack_at(ledger, premium)[0] < 0).sum(-1)
        setting, deliver = problem.setting, problem.setting.for_user
        groups = problem.groups
        return Deal(
            coverage=deliver(coverage),
            discount=deliver(discount),
            premium=deliver(premium + even_claims),
            profit=0.0 if breaks_even and not self.margin.size else profit,
            welfare_gain=float(mean.welfare_gain[0].sum()),
            slack=deliver(slack_at(mean, premium)[0]),
            base_loss=deliver(loss),
            game=covered(setting, coverage, discount).game.to(setting.dtype),
            equilibrium=deliver(map_tensors(lambda x: x[0, 0, 0], eq)),
            before=deliver(map_tensors(lambda x: x[0], problem.uninsured)),
            objective=problem.objective,
            margin=self.margin.size,
            worst_gain=float(gains.min()),
            sensitivity=_sensitivity(problem, coverage, discount, premium, float(gains[0])),
            scenario_gains=deliver(pooled(gains_at(problem, ledger, premium)[0], problem.ranks, 0)),
            scenario_refusals=pooled(refusals, problem.ranks, 0),
            insured=insured,
            groups=[groups.names[k] for k in groups.member_of.tolist()]
            if self.has_groups
            else None,
            loss_std=deliver(problem.market.loss_std),
            outlay=deliver(mean.outlay[0] + even_claims),
        )

    def by_scenario(self, deal: Deal) -> tuple[Tensor, Tensor]:
        """``[S]``: a deal's gain, NaN where there is no equilibrium, and how many would refuse."""
        terms = (deal.coverage, deal.discount, deal.premium, deal.base_loss)
        coverage, discount, premium, loss = map(self.problem.tensor, terms)
        problem = self.problem
        premium = premium - coverage * (loss - problem.market.base_loss)
        _, ledger = _respond(problem, coverage, discount, throw=False)
        refusals = (slack_at(ledger, premium)[0] < 0).sum(-1)
        return gains_at(problem, ledger, premium)[0].flatten(), refusals.flatten()


def gains_at(problem: InsuranceProblem, ledger: Ledger, premium: Tensor) -> Tensor:
    """The objective at these premiums, summed over the players."""
    each = premium - ledger.outlay if problem.objective == "profit" else ledger.welfare_gain
    return each.sum(-1)


def slack_at(ledger: Ledger, premium: Tensor) -> Tensor:
    """What each player gains by signing."""
    slack, tolerance = ledger.willing - premium, default_tolerance(premium.dtype, premium.device)
    noise = _INDIFFERENT * tolerance * (ledger.averted + premium.abs())
    return slack.masked_fill(slack.abs() <= noise, 0.0)


def _rounded_up(amounts: Tensor) -> str:
    """The largest amount to three digits, with a little to spare for the error of a search."""
    most = (1 + _TO_SPARE) * float(amounts.max())
    unit = 10.0 ** (math.floor(math.log10(most)) - 2)
    return readable(math.ceil(most / unit) * unit)


def _check_market(market: Market, setting: Setting) -> None:
    if not market.risk_premium(0.0, 1.0).sum().square().isfinite():
        raise GameError(
            "the risk premium is too large to compute: lower risk_aversion, loss_std or audit_std"
        )
    solves = market.games_per_contract
    if solves > 1 and solves * setting.size > _MOST_OPT_OUT_ENTRIES:
        raise GameError(
            f"the outside option 'opt-out' solves this game {solves:,} times at every step, "
            "which is too much: choose 'frozen', or fewer eligible players"
        )


def _respond(
    problem: InsuranceProblem, coverage: Tensor, discount: Tensor, throw: bool
) -> tuple[Equilibrium, Ledger]:
    """The equilibria, and the ledger ``[errors, ..., N]``, which is NaN where there is none."""
    terms = (coverage[None], discount[None])
    with problem.ranks.sharing_errors():
        eq = problem.market.games(problem.perturbed, *terms).solve(throw=throw)
    failed = ~(eq.converged[0].all(0) & problem.uninsured.converged)[..., None]
    return eq, Ledger(
        *(part[0].masked_fill(failed, math.nan) for part in problem.ledger(*terms, eq))
    )


def _sensitivity(
    problem: InsuranceProblem, coverage: Tensor, discount: Tensor, premium: Tensor, gain: float
) -> Sensitivity:
    """The gain of fixed contracts, and who would refuse them, under each error in the game."""
    gains, refusals, labels = [], [], problem.setting.game.labels
    parts = chunks(PERTURBATIONS, problem.size // len(problem.errors))
    for errors in counted("sensitivity", parts, problem.setting.progress):
        _, ledger = _respond(problem.under(errors, throw=False), coverage, discount, throw=False)
        mean = Ledger(*map(problem.expected, ledger))
        gains += gains_at(problem, mean, premium).tolist()
        for refuses in slack_at(mean, premium) < 0:
            refusals.append([labels[player] for player in refuses.nonzero().flatten().tolist()])
    name = problem.setting.level_name
    measure = "profit" if problem.objective == "profit" else "gain"
    return Sensitivity(gain, by_error(name, gains), by_error(name, refusals), measure)
