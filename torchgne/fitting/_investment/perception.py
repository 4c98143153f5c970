"""What players perceive of their neighbors, at each level of attention.

With influence ``s W``, a price acts only through the relative price ``alpha / s^2``, and a budget
does not depend on s at all. A *level* here is that relative price, or the budget. At a given level
the perceived stake is proportional to s, so it is computed once, for s = 1.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._core import (
    Game,
    GameError,
    assumed_stake,
    dearest_price,
    graph_of,
    tensors_of,
    total_stake,
)
from ...analysis import best_attention
from .._posterior.linear import as_array

# The search for the log price, around the median one from which a player watches nobody.
_PRICE_GRID = np.arange(-7.0, 2.1, 1.0)
_BUDGET_POINTS = 8
# At a dearer price a few extreme rows would be fitted, by an absurd strength of influence.
_MOST_HIDDEN = 0.95
_STAKES_AT_ONCE = 1_000_000  # Bounds the memory.


@dataclass(frozen=True)
class Scarcity:
    """What limits attention."""

    name: str
    """Either "alpha" or "beta"."""
    held: float | None
    """Its value, or None if it is fitted."""
    temperature: float

    @property
    def is_free(self) -> bool:
        """Whether attention costs nothing. Only then has a negative scale a meaning."""
        return self.name == "alpha" and self.held == 0

    def attention(self, game: Game, u: Tensor, level: float) -> Tensor:
        alpha, beta = (level, None) if self.name == "alpha" else (None, level)
        return best_attention(game, u, alpha, beta=beta, temperature=self.temperature)

    def level(self, x: np.ndarray) -> float:
        """The level at ``x = (s, log level)``, or at ``x = (s,)`` if the value is held."""
        if self.held is None:
            return math.exp(x[1])
        if self.name == "beta":
            return self.held
        return self.held / x[0] ** 2 if x[0] > 0 else 0.0

    def value(self, x: np.ndarray) -> float:
        """The alpha or beta at x."""
        return x[0] ** self.power * math.exp(x[1]) if self.held is None else self.held

    @property
    def power(self) -> int:
        """The power of s by which alpha or beta exceeds the level."""
        return 2 if self.name == "alpha" else 0

    def unlimited(self, game: Game) -> "Scarcity":
        """The same kind of limit, held where everyone watches all of their neighbors."""
        held = 0.0 if self.name == "alpha" else float(_effort_of_all(game).max())
        return Scarcity(self.name, held, 0.0)

    def grid(self, game: Game, u: Tensor, rows: Tensor) -> np.ndarray:
        """Rising log levels that span all that attention can do in this mask of rows."""
        dearest = dearest_price(game, u)[rows]
        if not dearest.any():
            raise GameError("there is nothing to fit: nobody has a neighbor who invests")
        if self.name == "alpha":
            return _PRICE_GRID + float(dearest[dearest > 0].log().median())
        # Below the effort of one neighbor, a budget only rescales the largest stake, as s does.
        one = float(game.effort.expand_as(game.influence)[game.influence != 0].median())
        needed = as_array(_effort_of_all(game))
        most = max(np.quantile(needed[needed > 0], 0.95), 2 * one)
        budgets = np.append(np.geomspace(one, most, _BUDGET_POINTS), max(needed.max(), most))
        return np.unique(np.log(budgets).round(12))


class Perception:
    """The perceived stake at s = 1, with the default's part in it, in the rows that are fitted.

    Args:
        game: an edge list, with no batch or one game for each snapshot.
        u: ``[snapshots, N]``: the investment that players look at, with nothing missing.
        rows: ``[snapshots, N]``: a mask of the rows.
        per_cost: whether to divide by the cost, which gives units of investment.

    Attributes:
        full: the perceived stake under full attention.
        degree, total_influence: the number of neighbors, and the sum of their absolute influence.
    """

    def __init__(
        self, game: Game, u: Tensor, rows: Tensor, scarcity: Scarcity, per_cost: bool
    ) -> None:
        self.scarcity, self._game, self._u, self._rows = scarcity, game, u, rows
        self._units = self.in_rows(game.cost) if per_cost else 1.0
        self._known: dict[float, np.ndarray] = {}
        self._assumed = self.in_rows(assumed_stake(game)) / self._units
        self.full = self._perceived(None)
        by_player = graph_of(game).sum_by_player
        self.degree = self.in_rows(by_player((game.influence != 0).to(game.dtype)))
        self.total_influence = self.in_rows(by_player(game.influence.abs())) / self._units

    def in_rows(self, values: Tensor | float) -> np.ndarray:
        """Values for the players, or for each snapshot of them, in the rows."""
        return as_array(torch.as_tensor(values).to(self._u).expand(self._u.shape)[self._rows])

    def at(self, level: float) -> np.ndarray:
        if level not in self._known:
            is_free = self.scarcity.name == "alpha" and level == 0
            self._known[level] = self.full if is_free else self._perceived(level)
        return self._known[level]

    def hidden(self, log_level: float) -> float:
        """The share of all stakes that goes unperceived."""
        unperceived = np.abs(self.full - self.at(math.exp(log_level))).sum()
        return float(unperceived / np.abs(self.full - self._assumed).sum())

    @cached_property
    def grid(self) -> np.ndarray:
        """The log levels that are worth trying."""
        grid = self.scarcity.grid(self._game, self._u, self._rows)
        if self.scarcity.name == "beta":
            return grid
        return grid[: max(sum(self.hidden(level) <= _MOST_HIDDEN for level in grid), 2)]

    def _perceived(self, level: float | None) -> np.ndarray:
        step = max(_STAKES_AT_ONCE // len(self._game.player), 1)
        parts = []
        for start in range(0, len(self._u), step):
            when = slice(start, start + step)
            game, u = at_snapshots(self._game, when), self._u[when]
            m = 1.0 if level is None else self.scarcity.attention(game, u, level)
            parts.append(total_stake(game, u, m))
        return self._assumed + self.in_rows(torch.cat(parts)) / self._units


def at_snapshots(game: Game, when: slice | int) -> Game:
    """Some of the games in a batch with one for each snapshot. A single game serves for all."""
    if not game.batch_shape:
        return game
    chosen = {}
    for name, values in tensors_of(game).items():
        own_dimensions = 2 if game.is_dense and name in ("influence", "effort") else 1
        if values.dim() > own_dimensions:
            chosen[name] = values.expand(*game.batch_shape, *values.shape[1:])[when]
    return game.replace(**chosen)


def _effort_of_all(game: Game) -> Tensor:
    """The budget at which each player watches all of their neighbors."""
    return graph_of(game).sum_by_player(game.effort * (game.influence != 0))
