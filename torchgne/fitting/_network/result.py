"""What a fit of the network returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..._core import Game
from .._notes import counted

if TYPE_CHECKING:
    import pandas as pd

_UNWATCHED = 0.1  # Mean attention.


@dataclass(frozen=True, eq=False, repr=False)
class NetworkFit:
    """A network learned from returns and investment. ``print(fit)`` shows its summary.

    Attributes:
        game: with the fitted influence, and a game in its batch for each snapshot's r. It is dense,
            or an edge list in the order of the candidates if those were given.
        alpha: the price that all players share, as given or fitted.
        temperature: the value that it was held at.
        shown: shaped like the influence: whether an edge explains clearly more than chance would.
            The influence of any other is good for a ranking at most.
        attention: shaped like the influence: the mean over the snapshots.
        hidden_below: shaped like the influence: how strong a new edge there would have to be to get
            half attention, at the mean investment. The data cannot rule out a much weaker one.
        held_out_error: the relative error of investment in snapshots that a first search left out.
        least_squares_error: the same for non-negative least squares, which assumes full attention.
        notes: what was assumed, what the data cannot tell, and any warning.
    """

    game: Game
    alpha: Tensor
    temperature: Tensor
    shown: Tensor
    attention: Tensor
    hidden_below: Tensor
    held_out_error: float
    least_squares_error: float
    notes: list[str]

    def table(self) -> pd.DataFrame:
        """A row for each candidate, or each pair with influence if all were; the strongest first.

        Returns:
            The columns player, neighbor, influence, attention, hidden_below and status. An edge
            that is not "shown" is "unwatched" if it gets under a tenth of full attention, and
            otherwise "unclear".
        """
        import pandas as pd

        game, labels = self.game, self.game.labels
        listed = game.influence > 0 if game.is_dense else game.influence >= 0
        ends = listed.nonzero().T if game.is_dense else (game.player, game.neighbor)
        player, neighbor = ([labels[k] for k in end.tolist()] for end in ends)
        influence, attention, hidden_below, shown = (
            values[listed].cpu().numpy()
            for values in (game.influence, self.attention, self.hidden_below, self.shown)
        )
        columns = {
            "player": player,
            "neighbor": neighbor,
            "influence": influence,
            "attention": attention,
            "hidden_below": hidden_below,
            "status": np.select([shown, attention < _UNWATCHED], ["shown", "unwatched"], "unclear"),
        }
        table = pd.DataFrame(columns)
        return table.sort_values("influence", ascending=False, kind="stable", ignore_index=True)

    def summary(self) -> str:
        """The size of the network, the held-out errors and the notes.

        Returns:
            The text that ``print(fit)`` shows.
        """
        lines = [
            f"The data show {counted(int(self.shown.sum()), 'edge')} among "
            f"{self.game.num_players:,} players, at an alpha of {float(self.alpha):.3g}.",
            f"Held-out investment has a relative error of {self.held_out_error:.1%}, against "
            f"{self.least_squares_error:.1%} for least squares.",
        ]
        return "\n".join([*lines, *self.notes])

    def __repr__(self) -> str:
        return self.summary()
