"""The economics of an insurance contract: how players respond, and what it is worth to them.

A contract covers the share k of a player's loss, and takes a discount q off the premium for each
unit of investment u. With the risk aversion g:

    averted loss   u_i (r_i + sum_j W_ij u_j)
    risk premium   g / 2 ((1 - k)^2 loss_std^2 + q^2 audit_std^2)
    outlay         k (base_loss - averted loss) + q u, which the insurer pays

An insured player keeps only ``1 - k`` of what investment averts, so they play the game with the
influence ``(1 - k) W`` and the return ``(1 - k) r + q``. They accept a premium up to the outlay,
plus the fall in their risk premium, plus the fall in their other costs from the outside option.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import Equilibrium, assumed_stake, total_stake
from .._setting import Setting

OUTSIDE_OPTIONS = ("opt-out", "frozen", "nobody")


class Conduct(NamedTuple):
    """What each player's choices do for them, ``[..., N]``."""

    averted: Tensor
    """The expected loss that investment prevents."""
    expense: Tensor
    """The cost of investment and attention."""

    @property
    def cost(self) -> Tensor:
        """The net cost. It leaves out the loss at no investment, which no contract changes."""
        return self.expense - self.averted


class Ledger(NamedTuple):
    """What contracts are worth, before any premium: ``[K, errors, ..., N]`` each."""

    willing: Tensor
    """The highest premium that the player accepts."""
    outlay: Tensor
    """The insurer's claims and discounts."""
    welfare_gain: Tensor
    """The gain of the player and the insurer together, over no insurance."""
    averted: Tensor
    """The most that investment averts: with the contracts, under the outside option, or before."""


@dataclass(frozen=True)
class Market:
    """The terms that are not the insurer's to choose, ``[N]`` each."""

    risk_aversion: Tensor
    loss_std: Tensor
    audit_std: Tensor
    base_loss: Tensor
    outside: str
    insured: Tensor

    @property
    def games_per_contract(self) -> int:
        """The game in which all sign, and with "opt-out" one without each insured player."""
        return 1 + int(self.insured.sum()) if self.outside == "opt-out" else 1

    def risk_premium(self, coverage: Tensor | float, discount: Tensor | float) -> Tensor:
        """What each player would pay to be rid of the uncovered loss's and the audit's noise."""
        variance = ((1 - coverage) * self.loss_std) ** 2 + (discount * self.audit_std) ** 2
        return self.risk_aversion * variance / 2

    def games(self, perturbed: Setting, coverage: Tensor, discount: Tensor) -> Setting:
        """The games ``[K, games_per_contract, errors, ...]`` that contracts ``[K, N]`` lead to.

        In the first everyone signs. With "opt-out", one more follows for each who might not.
        """
        signs = torch.cat([self.insured[None], ~self._leavers])
        k, q = (
            perturbed.in_front(term).unsqueeze(1) * perturbed.in_front(signs)
            for term in (coverage, discount)
        )
        return covered(perturbed, k, q)

    def ledger(
        self,
        perturbed: Setting,
        before: Conduct,
        coverage: Tensor,
        discount: Tensor,
        eq: Equilibrium,
    ) -> Ledger:
        """The contracts' worth, from the equilibria of ``games`` and the conduct with none."""
        k, q, u = perturbed.in_front(coverage), perturbed.in_front(discount), eq.u[:, 0]
        played = conduct(perturbed, eq.u, eq.m, eq.u)
        inside, outside = Conduct(*(part[:, 0] for part in played)), before
        if self.outside == "frozen":
            outside = conduct(perturbed, *perturbed.respond(u), u)
        elif self.outside == "opt-out":
            leaves = perturbed.in_front(self._leavers)
            outside = Conduct(*((part[:, 1:] * leaves).sum(1) for part in played))
        relief = self.risk_premium(0.0, 0.0) - self.risk_premium(k, q)
        outlay = k * (self.base_loss - inside.averted) + q * u
        return Ledger(
            willing=(outside.cost - inside.cost + relief + outlay) * self.insured,
            outlay=outlay,
            welfare_gain=before.cost - inside.cost + relief,
            averted=inside.averted.maximum(outside.averted).maximum(before.averted).detach(),
        )

    @property
    def _leavers(self) -> Tensor:
        """``[games_per_contract - 1, N]``: who has opted out in each further game."""
        everyone = torch.arange(len(self.insured), device=self.insured.device)
        return everyone[self.insured & (self.outside == "opt-out"), None] == everyone


def covered(setting: Setting, coverage: Tensor, discount: Tensor) -> Setting:
    """The game that insured players play: influence ``(1 - k) W``, and return ``(1 - k) r + q``."""
    return setting.scaled_rows(1 - coverage, (1 - coverage) * setting.game.r + discount)


def conduct(setting: Setting, own: Tensor, m: Tensor, others: Tensor) -> Conduct:
    """What investing ``own`` and attending m does for each, if the rest invest ``others``."""
    game = setting.game
    averted = own * (game.r + assumed_stake(game) + total_stake(game, others))
    return Conduct(averted, game.cost * own**2 / 2 + setting.attention_cost(m))
