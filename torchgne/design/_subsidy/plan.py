"""What ``design_subsidy`` and ``evaluate`` return."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..._core import Equilibrium, Game, Note, readable
from .._sensitivity import Sensitivity, central_interval, over_scenarios

_AS_GOOD = 0.99  # A uniform plan with this share of the gain is the advice.
_NO_LEAD = 5e-4  # A lead over the best baseline that would be printed as 0.0%.
_SMALL_LEAD = 0.02  # A smaller lead is called "only" that much.
_HOW_IT_SPENDS = {
    "uniform": "by giving everyone the same",
    "degree": "by favoring the well connected",
    "attentive": "by planning as if attention had no limits",
}


class Account(NamedTuple):
    """The money side of one subsidy. All are NaN if it has no equilibrium.

    Attributes:
        spent: what counts against the budget; for a payout, in the dearest scenario.
        payout: the money that players receive, on average: ``sum(y * u)``, or the rebate on the
            attention that they buy. It is 0 for a larger budget of attention.
        welfare_gain: on average. Welfare counts the payout as a gain.
        net_gain: ``welfare_gain - payout``, the gain to the players and the payer together.
        worst_gain: the least gain in the objective within the margin.
    """

    spent: float = math.nan
    payout: float = math.nan
    welfare_gain: float = math.nan
    net_gain: float = math.nan
    worst_gain: float = math.nan


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A subsidy and its outcome. ``print(plan)`` shows its baselines and its sensitivity.

    Attributes:
        subsidy: ``[N]``.
        value: the objective under it. More is better, except for "rbp".
        spent: what counts against the budget; for a payout, in the dearest scenario.
        budget, objective, margin: as given.
        game, alpha, beta: as the subsidy changes them.
        equilibrium, before: with the subsidy, and without.
        baselines: the value of "nothing", "uniform", "degree" and "attentive". One is NaN if it
            has no equilibrium.
        baseline_subsidies: their plans, ``[N]`` each.
        accounts: an :class:`Account` for "this plan" and for each baseline.
        sensitivity: the gain if alpha or beta, or all influence, is off by 1, 5 and 20%.
        scenario_gains: ``[S]``, the gain in each scenario.

    The last three are None in a plan that release 0.1 stored.
    """

    subsidy: Tensor
    value: float
    spent: float
    budget: float
    objective: str
    game: Game
    alpha: Tensor | None
    beta: Tensor | None
    equilibrium: Equilibrium
    before: Equilibrium
    baselines: dict[str, float]
    baseline_subsidies: dict[str, Tensor]
    margin: float = 0.0
    accounts: dict[str, Account] | None = None
    sensitivity: Sensitivity | None = None
    scenario_gains: Tensor | None = None

    @property
    def gains(self) -> dict[str, float]:
        """How much better than nothing "this plan" and each baseline are."""
        sign, nothing = -1 if self.objective == "rbp" else 1, self.baselines["nothing"]
        values = {"this plan": self.value} | self.baselines
        return {name: sign * (value - nothing) + 0.0 for name, value in values.items()}

    @property
    def gain(self) -> float:
        """How much better than nothing this plan is."""
        return self.gains["this plan"]

    @property
    def payout(self) -> float:
        """The money that players receive; see :class:`Account`."""
        return self._account("this plan").payout

    @property
    def net_gain(self) -> float:
        """The gain in welfare, less the payout."""
        return self._account("this plan").net_gain

    @property
    def worst_gain(self) -> float:
        """The least gain within the margin."""
        return self._account("this plan").worst_gain

    def interval(self, level: float = 0.9) -> tuple[float, float]:
        """The central range of the gain over the scenarios, such as draws from a fit.

        Args:
            level: the share of the scenarios that it holds.

        Returns:
            Its lower and its upper end.

        Raises:
            GameError: if the level is not between 0 and 1.
        """
        return central_interval(self.scenario_gains, level)

    def verdict(self) -> str:
        """The gain and the net gain in words, set against the baselines."""
        return " ".join(plan_findings(self))

    def caveats(self) -> list[str]:
        """Sentences on how far the gain can be relied on."""
        errors = self.sensitivity.sentences() if self.sensitivity and self.subsidy.any() else []
        return [*errors, *over_scenarios(self.scenario_gains)]

    def __repr__(self) -> str:
        values = {"this plan": self.value} | self.baselines
        columns = ["payout", "net_gain"] if self.accounts else []
        if self.accounts and self.margin:
            columns.append("worst_gain")
        lines = [f"{self.objective:>24}{'gain':>12}" + "".join(f"{c:>12}" for c in columns)]
        for name, gain in self.gains.items():
            money = "".join(f"{readable(getattr(self._account(name), c)):>12}" for c in columns)
            lines.append(f"{name:<10}{values[name]:>14.7g}{readable(gain):>12}{money}")
        if self.sensitivity and self.subsidy.any():
            lines.append(repr(self.sensitivity))
        return "\n".join([*lines, self.verdict(), *self.caveats()])

    def _account(self, name: str) -> Account:
        return (self.accounts or {}).get(name, Account())


def plan_findings(plan: Plan) -> list[Note]:
    """The sentences of ``plan.verdict()``."""
    if not plan.subsidy.any():
        return [Note(f"No subsidy was found that improves {plan.objective}.", "no subsidy")]
    effect = "improves" if plan.gain >= 0 else "worsens"
    by, spent = readable(abs(plan.gain)), readable(plan.spent)
    notes = [Note(f"The plan {effect} {plan.objective} by {by}, spending {spent}.", "gain")]
    if plan.payout > 0:
        paid, net = readable(plan.payout), readable(plan.net_gain)
        welfare = readable(plan._account("this plan").welfare_gain)
        gain = "that gain" if plan.objective == "welfare" else f"a gain in welfare of {welfare}"
        text = f"It pays out {paid}, which counts in {gain}; net of it, the gain is {net}."
        notes.append(Note(text, "payout"))
    if plan.margin:
        least = readable(plan.worst_gain)
        text = f"Within the margin of {100 * plan.margin:g}% it gains at least {least}."
        notes.append(Note(text, "margin"))
    return [*notes, against_baselines(plan)]


def against_baselines(plan: Plan) -> Note:
    """The verdict on a plan beside its baselines, in one sentence that can stand alone.

    With a margin, the least gains within it are compared.
    """
    gains, where = plan.gains, ""
    if plan.margin:
        gains = {name: plan._account(name).worst_gain for name in gains}
        where = " in the worst case"
    rivals = {name: gains[name] for name in _HOW_IT_SPENDS if not math.isnan(gains[name])}
    if not rivals:
        return Note("Under each baseline there would be no equilibrium.", "baselines unsolved")
    name = max(rivals, key=rivals.__getitem__)
    ours, best, how = gains["this plan"], rivals[name], _HOW_IT_SPENDS[name]
    if best <= 0:
        return Note(f"No baseline improves {plan.objective}{where}.", "baselines gain nothing")
    if ours > 0 and _AS_GOOD * max(ours, best) <= gains["uniform"] <= ours / _AS_GOOD:
        text = (
            f"The uniform plan comes within 1% of this plan's gain{where}, so the advice is "
            "simply to give everyone the same."
        )
        return Note(text, "uniform is as good")
    lead = ours / best - 1
    if lead < -_NO_LEAD:
        text = f"The {name} baseline gains more{where}, {how}: {readable(best)}."
        return Note(text, "behind a baseline", "caveat")
    if lead < _NO_LEAD:
        return Note(f"The {name} baseline does as well{where}, {how}.", "level with a baseline")
    text = f"On the same budget, the best baseline ({name}) gains {readable(best)}{where}, {how}"
    if lead <= 1:  # A larger lead is plain from the two gains.
        only = "only " if lead < _SMALL_LEAD else ""
        text += f"; this plan gains {only}{lead:.1%} more"
    return Note(f"{text}.", "ahead of the baselines")
