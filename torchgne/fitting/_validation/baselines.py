"""The rivals of a fit: logistic regressions that know nothing of the game.

The richest is

    logit m_ij = b . (1, log influence_ij, log total influence_i, features) + a_i + c_j

with normal effects a for the players and c for the neighbors. The others leave terms out. Each is
fitted by Newton's method, in turns with the spreads of its effects.
"""

import numpy as np
import torch
from scipy import sparse
from scipy.special import expit
from torch import Tensor

from ..._core import graph_of, has_effort
from .._attention.observations import Observations
from .._attention.unknowns import Unknowns
from .._inputs import standardized
from .._posterior.effects import estimate_spread, variational
from .._posterior.linear import (
    Effect,
    as_array,
    design_matrix,
    gram,
    solve,
)

NAMES = {
    "constant": "a constant",
    "logistic": "logistic on log influence",
    "logistic_with_total": "logistic on log influence and log total",
    "player_rates": "a rate for each player",
    "effects": "logistic with player and neighbor effects",
    "features": "logistic with those effects and the features",
}

_MOST_NEWTON_STEPS, _MOST_ROUNDS = 50, 10
_LONGEST_STEP = 5.0  # In logits. A longer one overshoots where probabilities saturate.
_CONVERGED = 1e-10  # The Newton decrement, in log-likelihood.
_PLAIN_RIDGE = 1e-6  # Only enough to survive answers that a regressor separates.
_SLOPE_PRIOR = 3.0  # Logits for a standard deviation of a regressor, beside the effects.
_LARGEST_SPREAD = 20.0
_SAME_SPREAD = 0.03  # The relative change at which a spread has settled.
_MOST_GROUPS = 50  # Further groups get no indicator: the players' effects stand in for it.


class Baselines:
    """The regressions, which predict every pair with influence from the answers on some."""

    def __init__(self, data: Observations, unknowns: Unknowns) -> None:
        game, graph = data.game, graph_of(data.game)
        self._data = data
        self._pairs = (game.influence > 0).expand(data.pooled_answers[0].shape)
        total = graph.at_player(graph.sum_by_player(game.influence))
        plain = [torch.ones_like(game.influence), game.influence.log(), total.log()]
        given = [game.effort.log()] if has_effort(game) else []
        if unknowns.pair_features is not None:
            given += unknowns.pair_features.values.unbind(-1)
        if unknowns.module is not None:
            by_player = unknowns.module.features.reshape(game.num_players, -1).to(game.dtype)
            given += map(graph.at_player, by_player.T)
        elif not unknowns.has_player_effects and len(names := unknowns.groups.names) > 1:
            member_of = graph.at_player(unknowns.groups.member_of)
            given += [
                (member_of == k).to(game.dtype) for k in range(1, min(len(names), _MOST_GROUPS))
            ]
        columns = torch.stack([self._rows(values) for values in plain + given], 1)
        self._plain = as_array(columns[:, :3])
        self._standard = np.column_stack([self._plain[:, 0], self._standardized(columns[:, 1:])])
        everyone = torch.arange(game.num_players, device=game.device)
        ends = (graph.at_player(everyone), graph.at_neighbor(everyone))
        self._ends = [self._rows(end).cpu().numpy() for end in ends]

    def predict(self, training: Tensor, answer_weight: Tensor | float) -> dict[str, Tensor]:
        """The predictions of each baseline in ``NAMES``, fitted to the pairs in this mask.

        The effects are shrunk with the fit's own allowance for dispersed and repeated answers.
        """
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
        blank, found = self._data.game.r.new_zeros(self._pairs.shape), {}
        for name, (regressors, groups) in models.items():
            weight = training * answer_weight if groups else training
            answers = (as_array(self._rows(count * weight)) for count in self._data.pooled_answers)
            p = torch.from_numpy(self._regress(regressors, groups, *answers))
            found[name] = blank.masked_scatter(self._pairs, p.to(blank))
        return found

    def _rows(self, values: Tensor) -> Tensor:
        return values.expand(self._pairs.shape)[self._pairs]

    def _standardized(self, columns: Tensor) -> np.ndarray:
        """The columns standardized as on the first rank, so that all ranks fit the same slopes."""
        mean, units = self._data.ranks.gather(standardized(columns)[1:])[0]
        return as_array((columns - mean) / units)

    def _regress(
        self, regressors: np.ndarray, groups: list[np.ndarray], trials: np.ndarray, hits: np.ndarray
    ) -> np.ndarray:
        """The fitted probabilities, with a normal effect for each member of each of ``groups``.

        Spreads are estimated and predictions averaged just as in the attention model, so that a
        lead over this comes from the model and not from its statistics.
        """
        ranks = self._data.ranks
        size = self._data.game.num_players
        slopes = regressors.shape[1]
        blocks = [slopes + size * k + np.arange(size) for k in range(len(groups))]
        effects: list[Effect] = [(np.array(k), column) for k, column in enumerate(regressors.T)]
        effects += [(block[end], np.ones(1)) for block, end in zip(blocks, groups, strict=True)]
        design = design_matrix(effects, slopes + size * len(groups))
        x, ridge = np.zeros(design.shape[1]), np.ones(design.shape[1])
        ridge[:slopes] = _SLOPE_PRIOR**-2 if groups else _PLAIN_RIDGE
        shared, free = np.arange(slopes), np.ones(len(x), bool)

        def summed(values: np.ndarray) -> np.ndarray:
            return ranks.sum(torch.from_numpy(values)).numpy()

        def precision_at(weights: np.ndarray) -> sparse.csr_array:
            return sum(ranks.gather(gram(design, weights)), sparse.diags_array(ridge).tocsr())

        for _ in range(_MOST_ROUNDS):
            for _ in range(_MOST_NEWTON_STEPS):
                p = expit(design @ x)
                precision = precision_at(trials * p * (1 - p))
                score = summed((hits - trials * p) @ design) - ridge * x
                step = solve(precision.__matmul__, score[:, None], 1 / precision.diagonal(), 1e-8)
                longest = max(ranks.gather(np.abs(design @ step).max()))
                x += step[:, 0] / max(1.0, longest / _LONGEST_STEP)
                if score @ step[:, 0] < _CONVERGED:
                    break
            if not groups:
                return expit(design @ x)
            found = variational(design, design @ x, trials, precision_at, shared, free, summed)
            means, old = x + found.step, ridge.copy()
            for block in blocks:
                spread = ridge[block[0]] ** -0.5
                spread, _ = estimate_spread(
                    means[block], found.variances[block], spread, _LARGEST_SPREAD
                )
                ridge[block] = spread**-2
            if np.allclose(ridge**-0.5, old**-0.5, rtol=_SAME_SPREAD):
                break
        return found.probabilities
