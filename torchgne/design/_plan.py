"""What ``design_subsidy`` returns."""

from dataclasses import dataclass

from torch import Tensor

from .._core import Equilibrium, Game, readable


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A subsidy and its outcome. ``print(plan)`` compares it with the baselines.

    Attributes:
        subsidy: ``[N]``.
        value: the objective under it. More is better, except for "rbp".
        spent: what it costs; for a payout, in the dearest scenario.
        game, alpha, beta: as the subsidy changes them.
        equilibrium, before: with the subsidy, and without.
        baselines: the value of "nothing", "uniform", "degree" and "attentive". One is NaN if it
            has no equilibrium.
        baseline_subsidies: their plans.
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

    @property
    def gains(self) -> dict[str, float]:
        """How much better than nothing this plan and each baseline are."""
        sign, nothing = -1 if self.objective == "rbp" else 1, self.baselines["nothing"]
        values = {"this plan": self.value} | self.baselines
        return {name: sign * (value - nothing) + 0.0 for name, value in values.items()}

    def verdict(self) -> str:
        """The gain in words, set against that of the best baseline."""
        gains = self.gains
        if not (gain := gains.pop("this plan")):
            return f"No subsidy was found that improves {self.objective}."
        rival = max((name for name in gains if gains[name] == gains[name]), key=gains.__getitem__)
        by, spent = readable(gain), readable(self.spent)
        said = f"The plan improves {self.objective} by {by}, spending {spent}."
        if gains[rival] <= 0:
            return f"{said} No baseline improves it."
        if (lead := gain / gains[rival] - 1) < 5e-4:
            return f"{said} The {rival} baseline does as well."
        only = "only " * (lead < 0.02)
        return f"{said} That gain is {only}{lead:.1%} more than the best baseline's ({rival})."

    def __repr__(self) -> str:
        values = {"this plan": self.value} | self.baselines
        rows = [
            f"{name:<10}{values[name]:>14.7g}{gain:>12.5g}" for name, gain in self.gains.items()
        ]
        return "\n".join([f"{self.objective:>24}{'gain':>12}", *rows, self.verdict()])
