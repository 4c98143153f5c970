"""What ``design_insurance`` and ``evaluate_insurance`` return."""

from dataclasses import dataclass

from torch import Tensor

from ..._core import Equilibrium, Game, Note, readable
from .._sensitivity import Sensitivity, central_interval, over_scenarios

LITTLE_COVERAGE = 0.05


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
        objective, margin: as given. The next three measure the objective.
        worst_gain: the least within the margin.
        sensitivity: the gain, and who would refuse to sign, if alpha or beta, or all influence,
            is off by 1, 5 and 20%.
        scenario_gains: ``[S]``, the gain in each scenario.
        scenario_refusals: ``[S]``, how many would refuse if they knew that scenario to hold.
        insurable: if most players get under 5% coverage: a ``loss_std`` at which they would get
            more, and the median coverage at it. Else None.

    The last five are None in a deal that release 0.1 stored.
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
    objective: str = "profit"
    margin: float = 0.0
    worst_gain: float | None = None
    sensitivity: Sensitivity | None = None
    scenario_gains: Tensor | None = None
    scenario_refusals: Tensor | None = None
    insurable: tuple[float, float] | None = None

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
        """The outcome in words."""
        return "\n".join(deal_findings(self))

    def caveats(self) -> list[str]:
        """Sentences on whether this is insurance at all, and how far it can be relied on."""
        errors = self.sensitivity.sentences() if self.sensitivity else []
        return [*self._faults(), *errors, *over_scenarios(self.scenario_gains)]

    def _faults(self) -> list[Note]:
        """The caveats that hold even if the game is exact."""
        notes = []
        if refusing := int((self.slack < 0).sum()):
            text = f"{refusing:,} of {len(self.slack):,} players would refuse to sign."
            notes.append(Note(text, "refused", "caveat"))
        if self.insurable is not None:
            text = (
                "The loss is too small against the stakes to insure: most players get under "
                f"{LITTLE_COVERAGE:.0%} coverage"
            )
            uncovered = self.coverage < LITTLE_COVERAGE / 100
            if paying := int((uncovered & (self.premium > 0)).sum()):
                text += f", and {paying:,} pay a premium for the discount alone"
            size, share = self.insurable
            text += f"; at a loss_std of {readable(size)}, the median would be {share:.0%}."
            notes.append(Note(text, "too small to insure", "caveat"))
        return notes

    def __repr__(self) -> str:
        table = [repr(self.sensitivity)] if self.sensitivity else []
        return "\n".join([self.verdict(), *table, *self.caveats()])


def deal_findings(deal: Deal) -> list[Note]:
    """The lines of ``deal.verdict()``."""
    before, after = deal.before, deal.equilibrium
    u, new_u = (float(eq.u.sum()) / eq.u.numel() for eq in (before, after))
    # Rounded, because smooth attention is never quite 0.
    m, new_m = (round(float(eq.m.sum()) / eq.u.numel(), 6) for eq in (before, after))
    profit, welfare = readable(deal.profit), readable(deal.welfare_gain)
    discount, premium = (readable(float(term.mean())) for term in (deal.discount, deal.premium))
    notes = [
        Note(f"Profit is {profit}, and the gain in total welfare {welfare}.", "gain"),
        Note(
            f"On average, coverage is {deal.coverage.mean():.1%}, the discount {discount} and "
            f"the premium {premium}.",
            "terms",
        ),
        Note(
            f"A player's investment goes from {readable(u)} to {readable(new_u)}, and attention "
            f"from {readable(m)} to {readable(new_m)}.",
            "conduct",
        ),
    ]
    if deal.margin and deal.worst_gain is not None:
        gain = "profit" if deal.objective == "profit" else "the gain in welfare"
        least = readable(deal.worst_gain)
        text = f"Within the margin of {100 * deal.margin:g}%, {gain} is at least {least}."
        notes.append(Note(text, "margin"))
    return notes
