"""The rivals of a fit: logistic regressions that know nothing of the game."""

import numpy as np
import torch
from scipy import sparse
from scipy.special import expit
from torch import Tensor

from .._core import graph_of, has_effort
from ._linear import (
    Effect,
    approximate_inverse,
    as_array,
    design_matrix,
    estimate_spread,
    gram,
    mean_probability,
    solve,
)
from ._modules import standardized
from ._observations import Observations
from ._unknowns import Unknowns

NAMES = {
    "constant": "a constant",
    "logistic": "logistic on log influence",
    "logistic_with_total": "the same with log total",
    "player_rates": "a rate for each player",
    "effects": "logistic with player and neighbor effects",
    "features": "the same with the features",
}

_MOST_NEWTON_STEPS = 100
_CONVERGED = 1e-10  # The Newton decrement, in log-likelihood.
_PLAIN_RIDGE = 1e-6  # Only enough to survive answers that a regressor separates.
_SLOPE_PRIOR = 3.0  # Logits for a standard deviation of a regressor, beside the effects.
_LARGEST_SPREAD = 20.0
_SAME_SPREAD = 0.01


class Baselines:
    """Each predicts every pair with influence, from the answers on some of them."""

    def __init__(self, data: Observations, unknowns: Unknowns) -> None:
        game, graph = data.game, graph_of(data.game)
        self._data, self._pairs = data, (game.influence > 0).expand(data.pooled_answers[0].shape)
        total = graph.at_player(graph.sum_by_player(game.influence))
        plain = [torch.ones_like(game.influence), game.influence.log(), total.log()]
        given = [game.effort.log()] * has_effort(game)
        if unknowns.pair_features is not None:
            given += unknowns.pair_features.values.unbind(-1)
        if unknowns.module is not None:
            by_player = unknowns.module.features.reshape(game.num_players, -1).to(game.dtype)
            given += map(graph.at_player, by_player.T)
        elif not unknowns.shrunk and len(names := unknowns.groups.names) > 1:
            member_of = graph.at_player(unknowns.groups.member_of)
            given += [(member_of == k).to(game.dtype) for k in range(len(names))[1:50]]
        columns = torch.stack([self._rows(values) for values in plain + given], 1)
        self._plain = as_array(columns[:, :3])
        self._standard = np.column_stack([self._plain[:, 0], self._standardized(columns[:, 1:])])
        everyone = torch.arange(game.num_players, device=game.device)
        ends = (graph.at_player(everyone), graph.at_neighbor(everyone))
        self._ends = [self._rows(end).cpu().numpy() for end in ends]

    def predict(self, training: Tensor) -> dict[str, Tensor]:
        """From the pairs in this mask. The keys are those of ``NAMES``."""
        answers = [as_array(self._rows(count * training)) for count in self._data.pooled_answers]
        plain, standard, ends = self._plain, self._standard, self._ends
        models = {
            "constant": (plain[:, :1], []),
            "logistic": (plain[:, :2], []),
            "logistic_with_total": (plain, []),
            "player_rates": (plain[:, :1], ends[:1]),
            "effects": (standard[:, :3], ends),
        }
        if standard.shape[1] > 3:
            models["features"] = (standard, ends)
        blank = self._data.game.r.new_zeros(self._pairs.shape)
        found = {name: self._regress(*model, *answers) for name, model in models.items()}
        return {
            name: blank.masked_scatter(self._pairs, torch.from_numpy(p).to(blank))
            for name, p in found.items()
        }

    def _rows(self, values: Tensor) -> Tensor:
        return values.expand(self._pairs.shape)[self._pairs]

    def _standardized(self, columns: Tensor) -> np.ndarray:
        """In the units of the first rank, so that all ranks fit the same slopes."""
        mean, units = self._data.ranks.gather(standardized(columns)[1:])[0]
        return as_array((columns - mean) / units)

    def _regress(
        self, regressors: np.ndarray, groups: list[np.ndarray], trials: np.ndarray, hits: np.ndarray
    ) -> np.ndarray:
        """Newton's method, with a normal effect for each member of each of the ``groups``.

        The effects' spreads are estimated, and the predictions averaged, just as the fit's are.
        """
        ranks, size, slopes = self._data.ranks, self._data.game.num_players, regressors.shape[1]
        blocks = [slopes + size * k + np.arange(size) for k in range(len(groups))]
        effects: list[Effect] = [(np.array(k), column) for k, column in enumerate(regressors.T)]
        effects += [(block[end], np.ones(1)) for block, end in zip(blocks, groups, strict=True)]
        design = design_matrix(effects, slopes + size * len(groups))
        x, free = np.zeros(design.shape[1]), np.ones(design.shape[1], bool)
        ridge = np.ones(len(x))
        ridge[:slopes] = _SLOPE_PRIOR**-2 if groups else _PLAIN_RIDGE
        for _ in range(_MOST_NEWTON_STEPS):
            p = expit(design @ x)
            information = ranks.gather(gram(design, trials * p * (1 - p)))
            precision = sum(information, sparse.diags_array(ridge).tocsr())
            score = sum(ranks.gather((hits - trials * p) @ design)) - ridge * x
            covariance = approximate_inverse(precision, np.arange(slopes), free)
            step = covariance.times(score)
            if len(groups) > 1:  # Crossed effects are correlated, which that inverse leaves out.
                step = solve(precision.__matmul__, score[:, None], 1 / precision.diagonal())[:, 0]
            # A step of many logits overshoots where probabilities saturate.
            x += step / max(1.0, ranks.total(torch.tensor(np.abs(design @ step).max())) / 5)
            if not groups and score @ step < _CONVERGED:
                break
            if groups and score @ step < 1.0:
                old = ridge.copy()
                for at in blocks:
                    arguments = (x[at], covariance.rest[at], ridge[at[0]] ** -0.5, _LARGEST_SPREAD)
                    ridge[at] = estimate_spread(*arguments)[0] ** -2
                if score @ step < _SAME_SPREAD and np.allclose(ridge, old, rtol=_SAME_SPREAD):
                    break
        return (
            mean_probability(design @ x, covariance.variances(design))
            if groups
            else expit(design @ x)
        )
