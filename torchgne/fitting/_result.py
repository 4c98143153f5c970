"""What a fit returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._core import Equilibrium, Game, GameError, Values, as_tensor
from ._estimates import STATUSES
from ._modules import module_input

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted game. ``print(fit)`` shows its summary.

    Attributes:
        alpha: ``[N]``, a usable price for everyone, also where the data do not pin it down.
        low, high: ``[N]``, the interval or the bounds of each price.
        std_error: ``[N]``; NaN unless the status is "estimated".
        status: for each player "estimated", "exact", "bounded", "not identified" or "no interval".
        temperature: 0 where exact attention explains the data.
        game: the game, with r and the influence as fitted.
        equilibrium: that of the fitted game.
        observations: how many values were fitted.
        notes: what was assumed or left out, and any warning.
        model: the trained copy of a module of features, or None.
    """

    alpha: Tensor
    low: Tensor
    high: Tensor
    std_error: Tensor
    status: list[str]
    temperature: Tensor
    game: Game
    equilibrium: Equilibrium
    log_likelihood: float
    observations: int
    level: float
    notes: list[str]
    converged: bool = True
    steps: int = 0
    model: nn.Module | None = None
    _offset: float = 0.0
    _rows: list[tuple[str, list[Any], dict[str, Tensor]]] = field(default_factory=list)

    @property
    def m(self) -> Tensor:
        """The predicted attention on every edge, observed or not."""
        return self.equilibrium.m

    def predict_alpha(self, features: Values) -> Tensor:
        """The prices that the fitted module gives to players with these features."""
        if self.model is None:
            raise GameError("predict_alpha needs a fit with model= and features=")
        weight = next(self.model.parameters())
        inputs = as_tensor("features", features, weight.device)
        with torch.no_grad():
            output = self.model(module_input(self.model, inputs, weight.dtype))
        return (self._offset + output.flatten().double()).exp().to(self.alpha.dtype)

    def table(self) -> pd.DataFrame:
        """A row for every estimate. A number that the data do not give is NaN."""
        import pandas as pd

        frames = [
            pd.DataFrame(
                {"parameter": parameter, "of": pd.Series(list(map(str, names)), dtype=object)}
                | {name: values.cpu().numpy() for name, values in columns.items()}
            )
            for parameter, names, columns in self._rows
        ]
        table = pd.concat(frames, ignore_index=True).rename(columns={"value": "estimate"})
        return table.assign(status=table.status.map(dict(enumerate(STATUSES))))

    def _headline(self) -> list[str]:
        """The first lines of the summary."""
        counts = ", ".join(f"{n:,} {s}" for s in STATUSES if (n := self.status.count(s)))
        ending = "converged" if self.converged else "NOT CONVERGED"
        return [
            f"{self.observations:,} observations, log-likelihood {self.log_likelihood:,.2f}, "
            f"{ending} after {self.steps} steps.",
            f"The players' alpha, with {100 * self.level:g}% intervals: {counts}.",
        ]

    def summary(self) -> str:
        table = self.table()
        shown = table.head(_MOST_ROWS).to_string(
            index=False, na_rep="", float_format="{:.4g}".format
        )
        lines = [*self._headline(), shown]
        if (more := len(table) - _MOST_ROWS) > 0:
            lines.append(f"... and {more:,} more rows in table()")
        return "\n".join(lines + self.notes)

    def __repr__(self) -> str:
        return self.summary()
