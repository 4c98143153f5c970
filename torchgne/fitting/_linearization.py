"""The fit as a linear mixed model near one x, with the neighbors' investment held still.

That leaves out the feedback through the game, and makes the Jacobian sparse. It preconditions the
optimizer, estimates the spreads and averages predictions. Standard errors put the feedback back.
"""

import math
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .._core import graph_of
from ._likelihood import Likelihood, Prediction
from ._linear import (
    Covariance,
    Effect,
    Variational,
    approximate_inverse,
    as_array,
    design_matrix,
    gram,
    variational,
)
from ._parameters import INFLUENCE, TEMPERATURE
from ._unknowns import Scales

_MOST_BATCH_ENTRIES = 2e6  # Finite differences are taken in batches of at most so many edges.
_NUDGE = math.log(1.01)


class Linearization:
    """Its rows are the logits of the pairs with influence, then the observed log investments."""

    def __init__(self, likelihood: Likelihood, x: Tensor, prediction: Prediction, free: Tensor):
        self.likelihood, self.x, self.prediction = likelihood, x, prediction
        self.free = free.cpu().numpy()
        data, unknowns, game = likelihood.data, likelihood.unknowns, likelihood.data.game
        self._pairs = (game.influence > 0).expand_as(prediction.m)
        self._invests = data.u_count > 0
        graph, everyone = graph_of(game), torch.arange(game.num_players, device=x.device)
        self._player = self._rows(graph.at_player(everyone), everyone).cpu().numpy()
        self._neighbor = self._rows(graph.at_neighbor(everyone), everyone).cpu().numpy()
        self.is_answer = np.arange(len(self._player)) < int(self._pairs.sum())

        at = unknowns.at
        dense = [k for k in (TEMPERATURE, INFLUENCE, *at.pair.tolist()) if self.free[k]]
        # A player's own unknown moves only their row, so one difference serves all players.
        self._by_own, *columns = self._slopes(x, [at.own, *dense])
        own_column = at.own.numpy()[unknowns.groups.member_of.cpu().numpy()[self._player]]
        effects: list[Effect] = [(own_column, self._by_own)]
        effects += [(np.array(k), column) for k, column in zip(dense, columns, strict=True)]
        if len(at.neighbor):
            effects.append((at.neighbor.numpy()[self._neighbor], -1.0 * self.is_answer))
        if len(at.r):
            fitted, outlay = prediction.game, prediction.game.cost * prediction.u
            by_r = torch.where(outlay > 0, fitted.r / outlay, 0.0)
            slopes = self._rows(graph.at_neighbor(by_r) / prediction.temperature, by_r)
            effects.append((at.r.numpy()[self._neighbor], as_array(slopes)))
        self.design = design_matrix(effects, len(x))

    def weights(self, scales: Scales, m: Tensor | None = None) -> np.ndarray:
        """The Fisher information on each row."""
        m = self.prediction.m if m is None else m
        return as_array(self._rows(*self.likelihood.weights(m, scales)))

    def information(self, weights: np.ndarray) -> np.ndarray:
        """The diagonal of the information that rows of these weights hold, over all ranks."""
        return self._summed(weights @ self._squares)

    def _precision(self, weights: np.ndarray, scales: Scales) -> sparse.csr_array:
        unknowns, extra = self.likelihood.unknowns, np.zeros(len(self.x))
        # This model may be flat where the true one is not, and must not suggest huge steps there.
        extra[unknowns.shared] = 1.0
        if unknowns.network is not None:
            size, unit = unknowns.game.num_players, float(unknowns.form.unit(self.x))
            known = np.bincount(self._player, weights * (self._by_own / unit) ** 2, size)
            information = torch.from_numpy(self._summed(known)).to(self.x)
            module = unknowns.at.module
            extra[module.numpy()] = as_array(
                unknowns.network.curvature(self.x[module], information)
            )
        from_ranks = self.likelihood.data.ranks.gather(gram(self.design, weights))
        return sum(from_ranks, unknowns.prior_precision(scales) + sparse.diags_array(extra))

    def covariance(self, scales: Scales) -> Covariance:
        shared = self.likelihood.unknowns.shared
        return approximate_inverse(self._precision(self.weights(scales), scales), shared, self.free)

    def adjustment(self, scales: Scales) -> float:
        """The slope in log temperature of half the log determinant of the players' precision.

        Fitting an effect for each player biases the temperature, and this removes most of that
        (Cox and Reid, 1987).
        """
        likelihood, unknowns = self.likelihood, self.likelihood.unknowns
        warmer = self.x.clone()
        warmer[TEMPERATURE] += _NUDGE
        # The attention model's variational step already allows for the change in the weights.
        m = self.prediction.m
        if not unknowns.fits_effort:
            m = likelihood.respond(unknowns.scenario(warmer), self.prediction.u).m
        (by_own,), own = self._slopes(warmer, [unknowns.at.own]), unknowns.at.own.numpy()
        before = self.information(self.weights(scales))[own]
        after = self._summed(
            np.bincount(self._player, self.weights(scales, m) * by_own**2, len(own))
        )
        prior = scales.spread**-2
        return float(np.log((after + prior) / (before + prior)).sum()) / (2 * _NUDGE)

    def variational(self, scales: Scales) -> Variational:
        likelihood, unknowns, answers = self.likelihood, self.likelihood.unknowns, self.is_answer
        worth = likelihood.data.pooled_answers[0] * likelihood.answer_weight(scales)
        logits, trials = (as_array(v[self._pairs]) for v in (self.prediction.logits(), worth))
        on_investment, (_, tilt) = (
            self.weights(scales)[~answers],
            unknowns.adjustment(self.x, scales),
        )

        def precision_at(on_logits: np.ndarray) -> sparse.csr_array:
            return self._precision(np.append(on_logits, on_investment), scales)

        model = (self.design[answers], logits, trials, precision_at)
        return variational(*model, unknowns.shared, self.free, self._summed, tilt * self.free)

    def mean_attention(self, scales: Scales) -> Tensor:
        """On every pair, averaged over the posterior."""
        m, mean = self.prediction.m, torch.from_numpy(self.variational(scales).probabilities)
        return torch.zeros_like(m).masked_scatter(self._pairs, mean.to(m))

    @cached_property
    def _squares(self) -> sparse.csr_array:
        return self.design.power(2)

    def _rows(self, on_edges: Tensor, on_players: Tensor) -> Tensor:
        selected = ((on_edges, self._pairs), (on_players, self._invests))
        return torch.cat([values.expand(mask.shape)[mask] for values, mask in selected])

    def _slopes(self, x: Tensor, positions: list[Tensor | int]) -> list[np.ndarray]:
        """Of every row, as the unknowns at each of these positions move, by finite differences."""
        unknowns, game = self.likelihood.unknowns, self.likelihood.data.game
        step = 10 * torch.finfo(x.dtype).eps ** 0.5
        points = x.repeat(1 + len(positions), 1)
        for point, position in zip(points[1:], positions, strict=True):
            point[position] += step
        points = points.reshape(len(points), *[1] * len(game.batch_shape), len(x))
        rows, offset = [], unknowns.offset(x)
        for batch in points.split(max(1, int(_MOST_BATCH_ENTRIES // self._pairs.numel()))):
            scenario = unknowns.form.scenario(batch, game, offset)
            found = self.likelihood.local_predictions(scenario, self.prediction.u)
            rows += [as_array(self._rows(*pair)) for pair in zip(*found, strict=True)]
        return [(moved - rows[0]) / step for moved in rows[1:]]

    def _summed(self, values: np.ndarray) -> np.ndarray:
        return self.likelihood.data.ranks.sum(torch.from_numpy(values)).numpy()
