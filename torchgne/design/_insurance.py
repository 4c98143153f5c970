"""``design_insurance``, and what it returns."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core import (
    ConvergenceError,
    Equilibrium,
    Game,
    GameError,
    Values,
    as_groups,
    as_mask,
    check_choice,
    check_unbatched,
    checker_of,
    readable,
)
from ..training import _loop as loop
from ..training._loop import Location
from ..training._process_group import ProcessGroup
from ._contract import OUTSIDE_OPTIONS, Market
from ._effort import effort
from ._setting import Setting
from ._underwriting import Underwriter

_MOST_OPT_OUT_ENTRIES = 2e7


@dataclass(frozen=True, eq=False, repr=False)
class Deal:
    """Insurance contracts and their outcome, on average over any scenarios.

    Attributes:
        coverage, discount, premium: ``[N]``. A player pays ``premium - discount * u``.
        profit: the insurer's, in all.
        welfare_gain: of the players and the insurer together, against no insurance.
        slack: ``[N]``, how much better off each is than under their outside option.
        base_loss: ``[N]``, the expected loss with no investment, as given or assumed.
        game: the game that the insured play.
        equilibrium, before: with the contracts, and without.
    """

    coverage: Tensor
    discount: Tensor
    premium: Tensor
    profit: float
    welfare_gain: float
    slack: Tensor
    base_loss: Tensor
    game: Game
    equilibrium: Equilibrium
    before: Equilibrium

    def __repr__(self) -> str:
        (u, new_u), (m, new_m) = (
            [
                float(getattr(eq, name).sum()) / eq.u.numel()
                for eq in (self.before, self.equilibrium)
            ]
            for name in ("u", "m")
        )
        return (
            f"Profit is {readable(self.profit)}, and the gain in total welfare "
            f"{readable(self.welfare_gain)}.\n"
            f"On average, coverage is {self.coverage.mean():.1%}, the discount "
            f"{self.discount.mean():.4g} and the premium {self.premium.mean():.4g}.\n"
            f"A player's investment goes from {u:.4g} to {new_u:.4g}, and attention from {m:.4g} "
            f"to {new_m:.4g}."
        )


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
    temperature: Values = 0.0,
    select: str = "least",
    method: str = "implicit",
    steps: int | None = None,
    seed: int = 0,
    log_dir: Location = None,
    checkpoint: Location = None,
    progress: bool | None = None,
    distributed: bool = False,
) -> Deal:
    """The best contracts found: coverage, a discount for audited investment, and a premium.

    Leading dimensions are equally likely scenarios, and players sign before they know which holds.

    Args:
        risk_aversion, loss_std, audit_std: a number or ``[N]`` each.
        objective: the insurer's "profit", or total "welfare" with the insurer breaking even.
        outside: what a player who declines faces. With "opt-out" the others adapt, which takes a
            solve for each player. With "frozen" they do not. With "nobody" no one is insured.
        base_loss: the expected loss with no investment. It moves premiums, not profit. By default,
            the least number for all that keeps every expected loss from going below zero.
        groups: a label for each player; a group shares one contract, premium included.
        eligible: a mask, or the numbers of the players to insure.
        max_discount: a cap on the discount.

    The other arguments are those of :func:`design_subsidy`.
    """
    ranks = ProcessGroup(distributed)
    with ranks.sharing_errors(), torch.no_grad():
        setting = Setting.of(game, alpha, beta, temperature, select, method)
        check_choice("objective", objective, ("profit", "welfare"))
        check_choice("outside", outside, OUTSIDE_OPTIONS)
        game, insured = setting.game, as_mask(game, "eligible", eligible)
        if not insured.any():
            raise GameError("eligible names no player to insure")
        risks = {"risk_aversion": risk_aversion, "loss_std": loss_std, "audit_std": audit_std}
        gamma, sigma, noise = (_each(game, name, values) for name, values in risks.items())
        market = Market(setting, gamma, sigma, noise, outside, insured)
        solves = 1 + (int(insured.sum()) if outside == "opt-out" else 1)
        if outside == "opt-out" and solves * setting.size > _MOST_OPT_OUT_ENTRIES:
            raise GameError(
                f"the outside option 'opt-out' solves this game {solves:,} times at every step, "
                "which is too much: choose 'frozen', or fewer eligible players"
            )
        loss = None if base_loss is None else _each(game, "base_loss", base_loss)
        cap = _each(game, "max_discount", 0.0 if max_discount is None else max_discount)
        cap = cap + (torch.inf if max_discount is None else 0.0)
        known_loss = torch.zeros_like(cap) if loss is None else loss
        writer = Underwriter(market, as_groups(game, groups), known_loss, cap, ranks)
        before = writer.before
        _check_loss(writer, loss, market.conduct(before.u, before.m, before.u).averted)
        work = effort(setting, ranks, None, steps, solves)
        settings = loop.Settings(work.steps, seed, log_dir, checkpoint, progress)
    inputs = [setting.identity(), gamma, sigma, noise, insured, loss, cap, objective, outside]
    with (
        loop.start("insurance", [inputs, writer.groups.member_of], settings, ranks) as run,
        torch.no_grad(),
    ):
        offer = writer.best(run, work, greed=float(objective == "profit"))
        return _deal(writer, offer.x, loss, breaks_even=objective == "welfare")


def _each(game: Game, name: str, values: Values) -> Tensor:
    checked = (
        checker_of(game).for_everyone(checker_of(game).per_player(name, values)).detach().clone()
    )
    check_unbatched(name, checked)
    return checked


def _check_loss(writer: Underwriter, base_loss: Tensor | None, *averted: Tensor) -> Tensor:
    """The base loss, if it keeps every expected loss from going below zero; by default, enough."""
    game = writer.market.setting.game
    most = writer.ranks.max(torch.cat([x.reshape(-1, game.num_players) for x in averted]).amax(0))
    if base_loss is None:
        return most.max().expand_as(most)
    if (most > base_loss).any():
        player = int((most - base_loss).argmax())
        raise GameError(
            f"the expected loss of player {checker_of(game).name(player)} is below zero: "
            f"investment averts {most[player]:.6g}, but base_loss is {base_loss[player]:.6g}. "
            "Raise it"
        )
    return base_loss


def _deal(writer: Underwriter, x: Tensor, given_loss: Tensor | None, breaks_even: bool) -> Deal:
    market, before, (coverage, discount) = writer.market, writer.before, writer.terms(x)
    response, uninsured = (
        market.respond(coverage, discount, 0.0),
        market.conduct(before.u, before.m, before.u),
    )
    inside, outside, eq = response.inside, response.outside, response.equilibrium
    loss = _check_loss(writer, given_loss, uninsured.averted, inside.averted, outside.averted)
    premium, outlay = writer.prices(x, response)
    if given_loss is None:
        premium, outlay = premium + coverage * loss, outlay + coverage * loss
    if breaks_even:
        premium = premium - market.insured * (premium - outlay).sum() / market.insured.sum()
    # Participation once more, from the players' side and the final terms.
    kept = (1 - coverage) * (loss - inside.averted)
    signed = premium - discount * eq.u + kept + inside.effort + response.risk
    declined = loss + outside.cost + market.risk(0.0, 0.0)
    slack = writer.expected(declined - signed) * market.insured
    rounding = 1e-11 * writer.expected(declined.abs() + signed.abs() + loss).max()
    if (slack < -rounding).any():
        name = checker_of(market.setting.game).name(int(slack.argmin()))
        raise ConvergenceError(f"no contract was found that player {name} would sign")
    gain = writer.expected(uninsured.cost + market.risk(0.0, 0.0) - inside.cost - response.risk)
    deliver = market.setting.for_user
    return Deal(
        coverage=deliver(coverage),
        discount=deliver(discount),
        premium=deliver(premium),
        profit=0.0 if breaks_even else float((premium - outlay).sum()),
        welfare_gain=float(gain.sum()),
        slack=deliver(slack * (slack > rounding)),
        base_loss=deliver(loss),
        game=market.covered(coverage, discount).game.to(market.setting.dtype),
        equilibrium=deliver(eq),
        before=deliver(before),
    )
