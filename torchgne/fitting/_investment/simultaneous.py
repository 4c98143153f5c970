"""The estimator for snapshots that are each an equilibrium. ``spatial_lag`` states its model."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import Game, GameError, checker_of, graph_of, in_working_precision
from .._inputs import standardized
from .._posterior import draws
from .._posterior.linear import as_array
from . import diagnostics
from .clusters import clusters_of
from .estimate import Estimate
from .evidence import Rows
from .likelihood import InvestmentLikelihood
from .perception import Perception, Scarcity


class Simultaneous:
    """The fit without a lag. ``u`` is ``[N]`` or ``[snapshots, N]``, and the features add ``F``."""

    def __init__(
        self, given: Game, u: Tensor, features: Tensor, scarcity: Scarcity, clusters: Any, seed: int
    ) -> None:
        _check_within_bounds(given, u)
        self.game = game = in_working_precision(given).to_edges()
        if (spending := game.cost * u).min() == spending.max():
            raise GameError("there is nothing to fit: cost times investment is the same for all")
        count = features.shape[-1]
        if u.numel() < count + 4:
            raise GameError(
                f"there are as many unknowns as data: {u.numel()} investments cannot give a "
                f"constant, {count} slopes, the influence scale and the size of the errors"
            )
        self._given, self._u, self._scarcity, self._seed = given, u, scarcity, seed
        self._snapshots = u.reshape(-1, game.num_players)
        self.features = standardized(features.reshape(u.numel(), count))
        player = np.tile(np.arange(game.num_players), len(self._snapshots))
        self._clusters = clusters_of(game, clusters, player)
        # The likelihood takes different players as independent, unless the caller says otherwise.
        self._related = player if clusters is None else self._clusters.of_row
        self._full = self._likelihood(Scarcity("alpha", 0.0, 0.0))

    def rows(self) -> Rows:
        """Each player's ``cost * u``, to be predicted from the others' investment.

        The others have answered this player's error, so they give some of it away. Under full
        attention ``e = A u - X b`` with ``A = diag(cost) - s W``, and what they cannot tell of u_i
        is ``(A' e)_i / (A' A)_ii``. The rest of the error is the feedback.
        """
        game, u, graph = self.game, self._snapshots, graph_of(self.game)
        x = self._full.search()
        errors = u.new_tensor(self._full.lag(x).errors(x[0])).reshape(u.shape)
        influence = x[0] * game.influence
        weighted = game.cost * errors - graph.sum_by_neighbor(influence * graph.at_player(errors))
        untold = weighted / (game.cost**2 + graph.sum_by_neighbor(influence**2))
        everyone = torch.ones_like(u, dtype=torch.bool)
        perception = Perception(game, u, everyone, self._scarcity, per_cost=False)
        return Rows(
            outcome=as_array(game.cost * u).ravel(),
            regressors=np.column_stack(
                [self._full.regression.design, perception.in_rows(game.cost)]
            ),
            perception=perception,
            clusters=self._clusters,
            feedback=as_array(errors - game.cost * untold).ravel(),
        )

    def estimate(self, scarcity: Scarcity, probability: float) -> Estimate:
        likelihood, given, u = self._likelihood(scarcity), self._given, self._u
        best = likelihood.maximum()
        scale, level = likelihood.scale_and_level(best, probability)
        held = replace(scarcity, held=scarcity.value(best.x))
        game = draws.game_behind(
            in_working_precision(given),
            u,
            u.new_tensor(best.x[:1]),
            scarcity.name,
            u.new_tensor([held.held]),
            scarcity.temperature,
        )
        mean, factor = u.new_tensor(best.x), u.new_tensor(best.root).nan_to_num()
        return Estimate(
            scale=scale,
            coefficients=likelihood.coefficients(best, probability),
            level=level,
            inertia=None,
            scarcity=held,
            game=game,
            returns=u.new_tensor(likelihood.returns(best.x)).reshape(u.shape),
            residual_std=float(np.square(best.errors).mean() ** 0.5),
            log_likelihood=best.log_likelihood,
            p_value=diagnostics.p_value(best.log_likelihood - best.lag.log_likelihood(0.0), best),
            observations=u.numel(),
            notes=diagnostics.about_the_fit(likelihood, best, game, u),
            posterior=draws.of_investment(given, u, mean, factor, **vars(scarcity)),
        )

    def _likelihood(self, scarcity: Scarcity) -> InvestmentLikelihood:
        return InvestmentLikelihood(
            self.game, self._snapshots, self.features, scarcity, self._related, self._seed
        )


def _check_within_bounds(game: Game, u: Tensor) -> None:
    """Within the bounds the likelihood is unchanged. At one, the best response has no inverse."""
    for name, reached in (("lower", u <= game.lower), ("upper", u >= game.upper)):
        if reached.any():
            who = checker_of(game).name(int(reached.nonzero()[0, -1]))
            raise GameError(
                "without a lag, fit_investment cannot handle investment at or beyond a bound, and "
                f"player {who} reaches {name}=. Fit with a lag, or leave that bound out"
            )
