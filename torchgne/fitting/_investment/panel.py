"""A panel as the rows of a regression: one for each player and snapshot but the first."""

import numpy as np
import torch
from torch import Tensor

from ..._core import Game, GameError, checker_of, graph_of
from .._inputs import standardized
from .._notes import counted
from .._posterior.linear import as_array
from .perception import at_snapshots


class Panel:
    """The rows in which nothing that the model needs is missing.

    Args:
        game: an edge list, with no batch, or one game for each snapshot or each step between two.
        u: ``[snapshots, N]``, with NaN where it is missing.
        features: ``[snapshots, N, F]``, likewise.

    Attributes:
        game: with no batch, or the game in which each step is taken.
        used: ``[snapshots - 1, N]``: the mask of the rows.
        previous: ``[snapshots - 1, N]``: what players look at. Where it is missing, the default.
        features: those of the rows, standardized.
        regressors: the constant and those features, both over the cost, and then ``own_past``.
        side: 1 in rows at the lower bound, -1 at the upper, and else 0.
    """

    def __init__(self, game: Game, u: Tensor, features: Tensor) -> None:
        _check_snapshots(game, u)
        if game.batch_shape == u.shape[:1]:
            game = at_snapshots(game, slice(1, None))
        self.game, self._all_features = game, features
        now, before, graph = u[1:], u[:-1], graph_of(game)
        for bound in (game.lower, game.upper):
            # A bound in float32 is not quite the number that was meant.
            now = torch.where(torch.isclose(now, bound, rtol=1e-7, atol=0.0), bound, now)
        _check_bounds(game, now)
        unknown = graph.at_neighbor(before.isnan()) & (game.influence != 0)
        complete = ~(now.isnan() | before.isnan() | features[1:].isnan().any(-1))
        # A player whose bounds meet has no choice to learn from.
        self.used = complete & ~graph.any_by_player(unknown) & (game.lower < game.upper)
        self.previous = torch.where(before.isnan(), game.default, before)
        self._check_size(features.shape[-1])

        self.snapshot, self.player = self.used.nonzero().T.cpu().numpy()
        self.outcome, self.own_past, self.cost = map(self._in_rows, (now, before, game.cost))
        self.features = standardized(features[1:][self.used])
        of_returns = np.column_stack([np.ones(len(self.cost)), as_array(self.features.values)])
        self.regressors = np.column_stack([of_returns / self.cost[:, None], self.own_past])
        at_lower, at_upper = (self.outcome == self._in_rows(x) for x in (game.lower, game.upper))
        self.side = at_lower.astype(float) - at_upper
        self._check_variation()

    def latest_features(self) -> Tensor:
        """``[N, 1 + F]``: 1, and each player's last known features, standardized; else the mean."""
        latest = self.features.mean.expand(self._all_features.shape[1:])
        for values in self._all_features:
            latest = torch.where(values.isnan(), latest, values)
        values = (latest - self.features.mean) / self.features.units
        return torch.cat([values.new_ones(len(values), 1), values], 1)

    def _in_rows(self, values: Tensor) -> np.ndarray:
        return as_array(values.expand(self.used.shape)[self.used])

    def _check_size(self, features: int) -> None:
        if (rows := int(self.used.sum())) < features + 6:
            raise GameError(
                f"too few snapshots, or too much is missing: {counted(rows, 'value')} can be "
                f"fitted, and at least {features + 6} are needed. Each takes a player's value and "
                "features, with their own and all their neighbors' values in the snapshot before"
            )

    def _check_variation(self) -> None:
        if np.array_equal(self.outcome, self.own_past):
            raise GameError(
                "there is nothing to fit: each player's investment is constant over the snapshots"
            )
        if not np.ptp(self.outcome):
            raise GameError("there is nothing to fit: after the first snapshot, u is constant")
        if (self.side == 0).sum() <= self.regressors.shape[1] + 1:
            raise GameError("there is nothing to fit: nearly all of u is at the game's bounds")


def _check_snapshots(game: Game, u: Tensor) -> None:
    count = len(u) if u.dim() == 2 else 1
    if count < 2:
        raise GameError(
            "too few snapshots: lag=True needs u of shape [snapshots, N] with at least 2, "
            f"not {list(u.shape)}"
        )
    if tuple(game.batch_shape) not in ((), (count,), (count - 1,)):
        raise GameError(
            f"the game is a batch of shape {list(game.batch_shape)}, but u has {count} snapshots. "
            "Give one game, or one for each snapshot"
        )


def _check_bounds(game: Game, now: Tensor) -> None:
    for name, outside in (("lower", now < game.lower), ("upper", now > game.upper)):
        if outside.any():
            step, player = outside.nonzero()[0].tolist()
            raise GameError(
                f"u is {float(now[step, player]):g} for player {checker_of(game).name(player)} in "
                f"snapshot {step + 1} (counted from 0), which is beyond the game's {name} bound"
            )
