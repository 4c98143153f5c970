"""What a fit to investment alone returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from ..._core import Game
from .._posterior.draws import Draws, Posterior, draw
from .._posterior.estimates import StoredRows, as_table, as_text

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class InvestmentFit:
    """A game fitted to investment alone. ``print(fit)`` shows its summary.

    Attributes:
        influence_scale: the factor on all influence. Only at ``alpha=0`` can it be negative.
        coefficients: ``[1 + F]``: the constant in r, and its slope in each feature.
        alpha: the price that all players share, as given or fitted.
        temperature: the value that it was held at.
        r: shaped like u: the returns at which the observed investment is an equilibrium.
        residual_std: the deviation of their unobserved part.
        game: with the scaled influence and those returns, both raised to 0 where negative.
        log_likelihood: the log-likelihood of the observed investment.
        p_value: the p-value of a likelihood-ratio test against a regression with no influence.
        observations: how many values were fitted.
        level: the probability of the intervals.
        notes: what was assumed, what the data cannot tell, and any warning.
    """

    influence_scale: Tensor
    coefficients: Tensor
    alpha: Tensor
    temperature: Tensor
    r: Tensor
    residual_std: float
    game: Game
    log_likelihood: float
    p_value: float
    observations: int
    level: float
    notes: list[str]
    # Pickles hold the private fields too, so their names must stay.
    _rows: StoredRows
    _posterior: Posterior

    def sample(self, n: int, *, seed: int = 0) -> Draws:
        """Draw scenarios from the uncertainty of the influence scale and of a fitted alpha.

        Each has the r that makes the observed investment its equilibrium, but not below 0.

        Args:
            n: how many.
            seed: the same seed gives the same draws.

        Returns:
            The batch of games, with their alpha and temperature.

        Raises:
            GameError: for a wrong argument.
        """
        return draw(self._posterior, n, seed)

    def table(self) -> pd.DataFrame:
        """A row for the influence scale, any fitted alpha, and each coefficient.

        Returns:
            The columns parameter, of, estimate, std_error, low, high and status.
        """
        return as_table(self._rows)

    def summary(self) -> str:
        """The size of the fit, its estimates and its notes.

        Returns:
            The text that ``print(fit)`` shows.
        """
        return "\n".join([*self._headline(), as_text(self.table()), *self.notes])

    def __repr__(self) -> str:
        return self.summary()

    def _headline(self) -> list[str]:
        p_value = f"{self.p_value:.2g}" if self.p_value >= 1e-15 else "below 1e-15"
        return [
            f"{self.observations:,} investments, log-likelihood {self.log_likelihood:,.3f}, with "
            f"{100 * self.level:g}% intervals.",
            f"Unobserved returns have a standard deviation of {self.residual_std:.4g}.",
            f"Against a regression with no influence, the p-value is {p_value}.",
        ]
