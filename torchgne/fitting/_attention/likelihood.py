"""How well the unknowns x explain the observations.

x gives a game, whose equilibrium has investment u and smooth attention ``m = sigmoid(logit)``.
Up to a constant, minus the log-likelihood is

      sum over pairs    weight (trials softplus(logit) - hits logit)
    + sum over players  (log observed u - log u)^2 / (2 deviation^2)

The weight is below 1 where answers vary more than binomial ones, or repeat across snapshots.
The gradient in x passes through the equilibrium.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..._core import Game, best_response, features_of, graph_of, limits, solve, stakes_at
from ...analysis import best_attention
from ...analysis._internal import inattentive_investment, turned
from ...training._internal import TRIAL_ITERATIONS, Point
from .._posterior.parameters import Scenario
from .observations import Observations
from .unknowns import Scales, Unknowns

LEAST_DEVIATION = 1e-4
"""The least error of log u. Data without error would otherwise have an infinite likelihood."""
_NO_STAKE_LOGIT = -30.0  # The logit of a pair with no stake.
_OPPOSED_LOGIT = -9.0  # With a default, the least logit of any pair: one answer in 8,000.
# A budget that buys everyone would make one "no" impossible, so this share is always left unbought.
_LAPSE = 1e-3


class Prediction(NamedTuple):
    """The investment and the attention that a scenario leads to."""

    game: Game
    mode: str
    level: Tensor
    temperature: Tensor
    u: Tensor
    m: Tensor
    stakes: Tensor
    """Positive where a neighbor can be worth watching."""

    @property
    def log_u(self) -> Tensor:
        return self.u.clamp_min(limits(self.u.dtype).investment).log()

    def logits(self) -> Tensor:
        """The logit of each pair's attention: ``(log(stake / effort) - log threshold) / t``.

        It is computed from the stakes, since ``m`` itself rounds to 0 and 1.
        """
        graph, stakes = graph_of(self.game), self.stakes
        tiny = limits(self.u.dtype).stake
        scores = stakes.clamp_min(tiny).log() - self.game.effort.log()
        temperature = graph.at_player(self.temperature.expand_as(self.u))
        if self.mode == "alpha":
            # The threshold times the unperceived stake is the price times the cost.
            missed = graph.sum_by_player((1 - self.m) * stakes).clamp_min(tiny)
            threshold = (self.level * self.game.cost / missed).log()
        else:
            threshold = self._budget_threshold(scores, temperature, stakes > 0)
        logits = (scores - graph.at_player(threshold)) / temperature
        if "default" not in features_of(self.game):
            return torch.where(stakes > 0, logits, _NO_STAKE_LOGIT)
        # A stake can change sign as x moves. Without a floor, a "yes" would make that a wall.
        floor = logits.new_tensor(_OPPOSED_LOGIT)
        return torch.where(stakes > 0, logits.logaddexp(floor), floor)

    def _budget_threshold(self, scores: Tensor, temperature: Tensor, positive: Tensor) -> Tensor:
        """Each player's log threshold under a budget, which has no closed form.

        Every entry of ``m`` implies it. They are weighted by how well they survived rounding.
        """
        graph, m = graph_of(self.game), self.m
        weight = (m * (1 - m)).detach()
        weight = weight * (weight > limits(m.dtype).eps ** 0.5)
        each = scores - temperature * torch.where(weight > 0, m, 0.5).logit()
        total = graph.sum_by_player(weight)
        mean = graph.sum_by_player(weight * each) / torch.where(total > 0, total, 1.0)
        # In a row of zeros and ones, it lies midway between the two.
        above = -graph.max_by_player(torch.where(positive & (m > 0.5), -scores, -torch.inf))
        below = graph.max_by_player(torch.where(positive & (m <= 0.5), scores, -torch.inf))
        one_sided = torch.where(above.isinf(), below - _NO_STAKE_LOGIT, above + _NO_STAKE_LOGIT)
        midway = torch.where(above.isinf() | below.isinf(), one_sided, (above + below) / 2)
        return torch.where(total > 0, mean, midway.nan_to_num(0.0, 0.0, 0.0))


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of the data as a function of x, with ``method`` and ``select`` to solve by."""

    data: Observations
    unknowns: Unknowns
    method: str
    select: str
    game_off: bool = False
    """Whether investment is held at that with no attention, so that no stake moves."""

    def predict(
        self, x: Tensor, warm: Tensor | None = None, method: str = "implicit", trial: bool = True
    ) -> Prediction:
        """The equilibrium at x, from the start ``warm``. A ``trial`` gives up on a slow solve."""
        scenario, mode = self.unknowns.scenario(x), self.unknowns.mode
        game = scenario.game
        level = self._level(scenario)
        temperature = scenario.temperature
        if self.game_off:
            return self.respond(
                scenario, inattentive_investment(game).expand(*game.batch_shape, -1)
            )
        options: dict[str, Any] = {mode: level, "method": method, "select": self.select}
        limit = TRIAL_ITERATIONS[method] if trial else None
        eq = solve(game, temperature=temperature, max_iter=limit, init=warm, **options)
        return self._prediction(game, level, temperature, eq.u, eq.m)

    def respond(self, scenario: Scenario, u: Tensor) -> Prediction:
        """Each player's best attention while the investment stays at ``u``."""
        game, mode, level = scenario.game, self.unknowns.mode, self._level(scenario)
        m = best_attention(game, u, temperature=scenario.temperature, **{mode: level})
        u = u.expand(*m.shape[: -len(graph_of(game).edge_shape)], game.num_players)
        return self._prediction(game, level, scenario.temperature, u, m)

    def _prediction(
        self, game: Game, level: Tensor, temperature: Tensor, u: Tensor, m: Tensor
    ) -> Prediction:
        mode, stakes = self.unknowns.mode, stakes_at(game, u)
        if "default" not in features_of(game):
            return Prediction(game, mode, level, temperature, u, m, stakes)
        stakes = turned(game, stakes)
        if mode == "beta" and self.data.watches_all.any():
            # Opposed stakes are watched only once a budget buys everyone, which is a jump. For
            # those seen to watch everyone, ranking by size alone gives a slope toward it.
            whole = graph_of(game).at_player(self.data.watches_all)
            m = torch.where(whole, attention_by_size(game, u, level, temperature), m)
            stakes = torch.where(whole, stakes.abs(), stakes)
        return Prediction(game, mode, level, temperature, u, m, stakes)

    def local_predictions(self, scenario: Scenario, u: Tensor) -> tuple[Tensor, Tensor]:
        """The logits and the log investment of each player's best response to ``u``."""
        found = self.respond(scenario, u)
        return found.logits(), found._replace(u=best_response(found.game, u, found.m)).log_u

    def misfit(self, prediction: Prediction, scales: Scales) -> Tensor:
        """Half the scaled deviance of this rank's snapshots."""
        total = self.investment_errors(prediction).square().sum() / (2 * scales.investment**2)
        if self.data.attention_count:
            logits, (trials, hits) = prediction.logits(), self.data.pooled_answers
            loss = trials * softplus(logits, threshold=40) - hits * logits - self._saturated
            total = total + (loss * self.answer_weight(scales)).sum()
        return total

    def investment_errors(self, prediction: Prediction) -> Tensor:
        errors = self.data.u.nan_to_num(1.0).log() - prediction.log_u
        return torch.where(self.data.u_seen, errors, 0)

    def answer_weight(self, scales: Scales) -> Tensor | float:
        """What an answer is worth: n of them with correlation c count as n / (1 + (n - 1) c)."""
        if scales.design_effect == 1:
            return 1 / scales.dispersion
        correlation = (scales.design_effect - 1) / (self.data.cluster_size - 1)
        return 1 / (scales.dispersion * (1 + (self.data.repeats - 1).clamp_min(0) * correlation))

    def weights(self, m: Tensor, scales: Scales) -> tuple[Tensor, Tensor]:
        """The Fisher information of the data on each logit, and on each log u."""
        on_logits = self.data.pooled_answers[0] * (m * (1 - m)).detach()
        return on_logits * self.answer_weight(scales), self.data.u_count / scales.investment**2

    @torch.enable_grad()
    def point(self, scales: Scales, x: Tensor, warm: Tensor | None) -> Point:
        """The objective of a stage: minus the log posterior."""
        ranks, leaf = self.data.ranks, x.detach().requires_grad_()
        prediction = self.predict(leaf, warm, self.method)
        misfit = self.misfit(prediction, scales)
        prior, prior_gradient = self.unknowns.prior(x, scales)
        gradient = ranks.sum(torch.autograd.grad(misfit, leaf)[0]) + prior_gradient
        watched = {
            f"log10_{prediction.mode}": prediction.level.detach().log10(),
            "temperature": prediction.temperature.detach().squeeze(),
        }
        warm = None if self.game_off else prediction.u.detach()
        return Point(x, ranks.total(misfit) + prior, gradient, warm, watched)

    @cached_property
    def _saturated(self) -> Tensor:
        """The loss of predicting each answer as it is, from which the deviance is counted."""
        data = self.data
        return data.pooled(data.trials * cross_entropy(data.share, data.share))

    def _level(self, scenario: Scenario) -> Tensor:
        """The price, or the budget kept just short of buying every neighbor."""
        game, level = scenario.game, scenario.log_level.exp()
        if self.unknowns.mode == "alpha":
            return level
        everyone = graph_of(game).sum_by_player(game.effort * (game.influence > 0))
        return torch.where(everyone > 0, level.minimum((1 - _LAPSE) * everyone), level)


def attention_by_size(game: Game, u: Tensor, beta: Tensor, temperature: Tensor | float) -> Tensor:
    """The attention of players who spend their whole budget, on stakes of either sign alike."""
    sizes = game.replace(influence=stakes_at(game, u).abs(), default=0.0)
    return best_attention(sizes, 1.0, beta=beta, temperature=temperature)


def cross_entropy(observed: Tensor, predicted: Tensor) -> Tensor:
    tiny = torch.finfo(predicted.dtype).eps
    yes, no = predicted.clamp_min(tiny), (1 - predicted).clamp_min(tiny)
    return -(observed * yes.log() + (1 - observed) * no.log())


def log_likelihood(data: Observations, u: Tensor, m: Tensor, deviation: float | None) -> float:
    """The log-likelihood that a fit reports, with its constants and without weights.

    It is binomial for attention (a quasi-likelihood for fractions), and log-normal for investment,
    whose ``deviation`` is estimated if it is None.
    """
    attention = -data.trials * cross_entropy(data.share, m.to(data.share))
    if data.kind == "counts":
        trials, hits = data.trials, data.trials * data.share
        attention += (trials + 1).lgamma() - (hits + 1).lgamma() - (trials - hits + 1).lgamma()
    errors = data.u.log() - u.clamp_min(limits(u.dtype).investment).log()
    if deviation is None:
        variance = data.ranks.total(errors[data.u_seen] ** 2) / max(data.investment_count, 1)
        deviation = max(math.sqrt(variance), LEAST_DEVIATION)
    scaled = errors / deviation
    density = -(scaled**2) / 2 - (data.u * deviation * math.sqrt(2 * math.pi)).log()
    return data.ranks.total(attention) + data.ranks.total(density[data.u_seen])
