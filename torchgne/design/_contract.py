"""The economics of an insurance contract: how players respond, and what it is worth to them.

Costs here leave out the loss with no investment, which no contract changes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import Equilibrium, best_response, graph_of, total_stake
from ..analysis._attention import best_attention
from ._setting import Setting

OUTSIDE_OPTIONS = ("opt-out", "frozen", "nobody")


class Conduct(NamedTuple):
    """``[..., N]`` each."""

    averted: Tensor
    """The expected loss that investment prevents."""
    effort: Tensor
    """The cost of investment and attention."""

    @property
    def cost(self) -> Tensor:
        return self.effort - self.averted


class Response(NamedTuple):
    equilibrium: Equilibrium
    inside: Conduct
    outside: Conduct
    risk: Tensor
    """The risk premium under the contract."""


@dataclass(frozen=True)
class Market:
    setting: Setting
    risk_aversion: Tensor
    loss_std: Tensor
    audit_std: Tensor
    outside: str
    insured: Tensor

    def risk(self, coverage: Tensor | float, discount: Tensor | float) -> Tensor:
        variance = ((1 - coverage) * self.loss_std) ** 2 + (discount * self.audit_std) ** 2
        return self.risk_aversion * variance / 2

    def covered(self, coverage: Tensor, discount: Tensor) -> Setting:
        """The game that insured players play."""
        game, kept = self.setting.game, 1 - coverage
        influence = game.influence * graph_of(game).at_player(kept)
        return replace(
            self.setting, game=game.replace(influence=influence, r=kept * game.r + discount)
        )

    def respond(
        self, coverage: Tensor, discount: Tensor, warmth: float, warm: Tensor | None = None
    ) -> Response:
        eq = self.covered(coverage, discount).trial(warmth, warm)
        outside = self._outside(coverage, discount, eq.u, warmth)
        return Response(eq, self.conduct(eq.u, eq.m, eq.u), outside, self.risk(coverage, discount))

    def surplus(self, response: Response) -> Tensor:
        """``[..., N]``: the insurer's profit from a player whose participation just binds."""
        without = response.outside.cost + self.risk(0.0, 0.0)
        return (without - response.inside.cost - response.risk) * self.insured

    def conduct(self, own: Tensor, m: Tensor, others: Tensor) -> Conduct:
        game = self.setting.game
        shelter = game.r + total_stake(game, others)
        return Conduct(own * shelter, game.cost * own**2 / 2 + self.setting.attention_cost(m))

    def _outside(self, coverage: Tensor, discount: Tensor, u: Tensor, warmth: float) -> Conduct:
        setting, game = self.setting, self.setting.game
        if self.outside == "nobody":
            eq = setting.trial(warmth, None)
            return self.conduct(eq.u, eq.m, eq.u)
        if self.outside == "frozen":
            m = best_attention(game, u, **setting.attention(warmth))
            return self.conduct(best_response(game, u, m), m, u)
        # One game for each insured player, in which they alone have left.
        everyone = torch.arange(game.num_players, device=game.device)
        left = everyone[self.insured, None] == everyone
        left = left.view(-1, *[1] * len(setting.batch), game.num_players)
        eq = self.covered(coverage * ~left, discount * ~left).trial(warmth, None)
        return Conduct(*((part * left).sum(0) for part in self.conduct(eq.u, eq.m, eq.u)))
