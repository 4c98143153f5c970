"""What ``design_subsidy`` and ``evaluate`` return."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._core import Equilibrium, Game, readable
from ._sensitivity import Sensitivity, central_interval, over_scenarios

_AS_GOOD = 0.99  # A uniform plan with this share of the gain is the advice.
_NO_LEAD, _SMALL_LEAD = 5e-4, 0.02  # Over the best baseline: rounds to 0.0%; earns an "only".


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
        if not self.subsidy.any():
            return f"No subsidy was found that improves {self.objective}."
        effect = "improves" if self.gain >= 0 else "worsens"
        by, spent = readable(abs(self.gain)), readable(self.spent)
        said = [f"The plan {effect} {self.objective} by {by}, spending {spent}."]
        if self.payout > 0:
            paid, net = readable(self.payout), readable(self.net_gain)
            welfare = readable(self._account("this plan").welfare_gain)
            gain = "that gain" if self.objective == "welfare" else f"a gain in welfare of {welfare}"
            said.append(
                f"It pays out {paid}, which counts in {gain}; net of it, the gain is {net}."
            )
        if self.margin:
            least = readable(self.worst_gain)
            said.append(f"Within the margin of {100 * self.margin:g}% it gains at least {least}.")
        return " ".join([*said, self._comparison()])

    def caveats(self) -> list[str]:
        """Sentences on how far the gain can be relied on."""
        known = self.sensitivity is not None and self.subsidy.any()
        errors = self.sensitivity.sentences() if self.sensitivity and known else []
        return [*errors, *over_scenarios(self.scenario_gains)]

    def __repr__(self) -> str:
        values = {"this plan": self.value} | self.baselines
        columns = ["payout", "net_gain", *["worst_gain"] * bool(self.margin)] * bool(self.accounts)
        lines = [f"{self.objective:>24}{'gain':>12}" + "".join(f"{c:>12}" for c in columns)]
        for name, gain in self.gains.items():
            money = "".join(f"{readable(getattr(self._account(name), c)):>12}" for c in columns)
            lines.append(f"{name:<10}{values[name]:>14.7g}{readable(gain):>12}{money}")
        table = [repr(self.sensitivity)] if self.sensitivity and self.subsidy.any() else []
        return "\n".join([*lines, *table, self.verdict(), *self.caveats()])

    def _account(self, name: str) -> Account:
        return (self.accounts or {}).get(name, Account())

    def _comparison(self) -> str:
        gains = self.gains
        if self.margin:
            gains = {name: self._account(name).worst_gain for name in gains}
        gain, where = gains.pop("this plan"), " in the worst case" * bool(self.margin)
        rival = max((name for name in gains if not math.isnan(gains[name])), key=gains.__getitem__)
        if gains[rival] <= 0:
            return f"No baseline improves it{where}."
        if gain > 0 and _AS_GOOD * max(gain, gains[rival]) <= gains["uniform"] <= gain / _AS_GOOD:
            return (
                f"The uniform plan comes within 1% of that gain{where}, so the advice is simply "
                "to give everyone the same."
            )
        if (lead := gain / gains[rival] - 1) < -_NO_LEAD:
            return f"The {rival} baseline gains more{where}: {readable(gains[rival])}."
        if lead < _NO_LEAD:
            return f"The {rival} baseline does as well{where}."
        if lead > 1:
            return f"The best baseline ({rival}) gains {readable(gains[rival])}{where}."
        only = "only " * (lead < _SMALL_LEAD)
        return f"Its gain{where} is {only}{lead:.1%} more than the best baseline's ({rival})."
