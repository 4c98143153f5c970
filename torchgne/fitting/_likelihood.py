"""How well parameters explain the observations, and how much those say about them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .._core import ConvergenceError, Game, graph_of, limits, solve, stakes_at
from ..training._loop import TRIAL_ITERATIONS
from ..training._steps import Point
from ._observations import Observations
from ._unknowns import TEMPERATURE, Noise, Unknowns

LEAST_DEVIATION = 1e-4
_NEVER = -30.0


class Prediction(NamedTuple):
    game: Game
    alpha: Tensor
    temperature: Tensor
    u: Tensor
    m: Tensor

    @property
    def stakes(self) -> Tensor:
        return stakes_at(self.game, self.u)

    @property
    def log_u(self) -> Tensor:
        return self.u.clamp_min(limits(self.u.dtype).investment).log()

    def logits(self) -> Tensor:
        """From the threshold, since ``m`` itself rounds to 0 and 1 at low temperatures."""
        graph, stakes, tiny = graph_of(self.game), self.stakes, limits(self.u.dtype).stake
        missed = graph.sum_by_player((1 - self.m) * stakes).clamp_min(tiny)
        threshold = graph.at_player((self.alpha * self.game.cost / missed).log())
        logits = (stakes.clamp_min(tiny).log() - threshold) / self.temperature
        return torch.where(stakes > 0, logits, _NEVER)


class Information(NamedTuple):
    """Fisher information, with the neighbors' investment held still."""

    alpha_from_attention: Tensor
    alpha_from_investment: Tensor
    r_from_attention: Tensor
    r_from_investment: Tensor
    temperature: float
    strength: float

    @property
    def alpha(self) -> Tensor:
        return self.alpha_from_attention + self.alpha_from_investment

    @property
    def r(self) -> Tensor:
        return self.r_from_attention + self.r_from_investment


class Likelihood:
    def __init__(self, data: Observations, unknowns: Unknowns, method: str, select: str) -> None:
        self.data, self.unknowns, self.method, self.select = data, unknowns, method, select
        self.trials, self._hits = data.pooled(data.trials), data.pooled(data.share * data.trials)
        self.u_count = data.pooled(data.u_seen.to(data.u.dtype), edges=False)
        self._saturated = (data.trials * cross_entropy(data.share, data.share)).sum()

    def predict(
        self, x: Tensor, warm: Tensor | None = None, method: str = "implicit"
    ) -> Prediction:
        log_alpha = self.unknowns.log_alpha(x)
        if not log_alpha.abs().max() < 300:
            raise ConvergenceError("alpha left the range of numbers")
        game = self.unknowns.apply(x, self.data.game)
        alpha, heat = log_alpha.exp(), x[TEMPERATURE].exp()
        options: dict[str, Any] = {"method": method, "select": self.select, "init": warm}
        eq = solve(game, alpha, temperature=heat, max_iter=TRIAL_ITERATIONS[method], **options)
        return Prediction(game, alpha, heat, eq.u, eq.m)

    def misfit(self, prediction: Prediction, noise: Noise) -> Tensor:
        """Half the scaled deviance of this rank's snapshots."""
        total = self.investment_errors(prediction).square().sum() / (2 * noise.investment**2)
        if self.data.attention_count:
            logits = prediction.logits()
            surprise = (self.trials * softplus(logits, threshold=40) - self._hits * logits).sum()
            total = total + (surprise - self._saturated) / noise.dispersion
        return total

    def investment_errors(self, prediction: Prediction) -> Tensor:
        return torch.where(
            self.data.u_seen, self.data.u.nan_to_num(1.0).log() - prediction.log_u, 0
        )

    @torch.enable_grad()
    def point(self, noise: Noise, x: Tensor, warm: Tensor | None) -> Point:
        """The objective of a stage: minus the log posterior."""
        ranks, leaf = self.data.ranks, x.detach().requires_grad_()
        prediction = self.predict(leaf, warm, self.method)
        loss = self.misfit(prediction, noise) + self.unknowns.prior(leaf, noise) / ranks.size
        gradient = ranks.sum(torch.autograd.grad(loss, leaf)[0])
        watched = {
            "log10_alpha": prediction.alpha.detach().log10(),
            "temperature": prediction.temperature.detach(),
        }
        return Point(x, ranks.total(loss), gradient, prediction.u.detach(), watched)

    def weights(self, prediction: Prediction, noise: Noise) -> tuple[Tensor, Tensor]:
        """The information that the data hold on each logit, and on each log u."""
        variance = (prediction.m * (1 - prediction.m)).detach()
        return self.trials * variance / noise.dispersion, self.u_count / noise.investment**2

    def information(self, prediction: Prediction, noise: Noise) -> Information:
        data, graph, (game, _, heat, u, m) = self.data, graph_of(self.data.game), prediction
        on_logit, on_log_u = self.weights(prediction, noise)
        stakes, logits, tiny = prediction.stakes, prediction.logits(), limits(u.dtype).stake
        undecided, outlay = m * (1 - m) * stakes, (game.cost * u).clamp_min(tiny)
        missed, yielding = graph.sum_by_player((1 - m) * stakes), graph.sum_by_player(undecided)
        # How far a rise in log alpha lowers a row's logits, and so its log u.
        shift = missed / (heat * missed + yielding).clamp_min(tiny)
        by_heat = graph.sum_by_player(undecided * logits) * shift * heat / outlay
        own_share = game.r / outlay
        alpha_from_attention = data.by_player(graph.sum_by_player(on_logit) * shift**2)
        return Information(
            alpha_from_attention,
            data.by_player(on_log_u * (yielding * shift / outlay) ** 2),
            data.by_player(graph.sum_by_neighbor(on_logit) * (own_share / heat) ** 2),
            data.by_player(on_log_u * own_share**2),
            data.ranks.total(on_logit * logits**2) + data.ranks.total(on_log_u * by_heat**2),
            4 * float(alpha_from_attention.sum())
            + data.ranks.total(on_log_u * (1 - own_share) ** 2),
        )


def cross_entropy(observed: Tensor, predicted: Tensor) -> Tensor:
    tiny = torch.finfo(predicted.dtype).eps
    yes, no = predicted.clamp_min(tiny), (1 - predicted).clamp_min(tiny)
    return -(observed * yes.log() + (1 - observed) * no.log())


def log_likelihood(data: Observations, u: Tensor, m: Tensor, deviation: float | None) -> float:
    """Binomial for attention (a quasi-likelihood for fractions), and log-normal for investment."""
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
