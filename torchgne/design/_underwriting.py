"""Searching for the best contracts. The unknowns are each group's coverage and scaled discount."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import ConvergenceError, GameError, Groups
from ..training._loop import Run
from ..training._process_group import ProcessGroup
from ..training._steps import Point, QuasiNewton
from ._contract import Market, Response
from ._effort import Effort

_BOUNDLESS = 1e3
"""A discount of this many times the largest return means that the objective has no maximum."""


class Offer(NamedTuple):
    x: Tensor
    profit: float
    """At the highest premiums that everyone accepts."""
    welfare: float
    """Of the players and the insurer together."""

    def worth(self, greed: float) -> float:
        return greed * self.profit + (1 - greed) * self.welfare


class Underwriter:
    def __init__(
        self,
        market: Market,
        groups: Groups,
        base_loss: Tensor,
        most_discount: Tensor,
        ranks: ProcessGroup,
    ) -> None:
        self.market, self.groups, self.ranks, self._base_loss = market, groups, ranks, base_loss
        setting, game = market.setting, market.setting.game
        self._scenarios = sum(ranks.gather(setting.batch.numel()))
        with ranks.sharing_errors():
            self.before = setting.solve()
        self.counts = groups.sum(market.insured.to(game.dtype))
        self._cost, self._return = (
            self.expected(game.cost),
            self.expected(game.cost * self.before.u),
        )
        self._unit = float(self._return.max()) or 1.0
        capped = groups.reduce(most_discount.masked_fill(~market.insured, torch.inf), "amin")
        high = [torch.ones_like(capped), (capped / self._unit).clamp_max(_BOUNDLESS)]
        self._high = (torch.stack(high) * (self.counts > 0)).flatten()
        self._dread = self.expected(2 * market.risk(0.0, 0.0))
        self._noise = self.expected(2 * market.risk(1.0, 1.0))
        self._stake = float(((self._dread + self._return**2 / self._cost) * market.insured).sum())

    def expected(self, values: Tensor) -> Tensor:
        """``[N]``: the mean over all ranks' scenarios, differentiable in this rank's."""
        size, batch = self.market.setting.game.num_players, self.market.setting.batch
        own = values.expand(*batch, size).reshape(-1, size).sum(0) / self._scenarios
        return self.ranks.sum(own) + (own - own.detach())

    def terms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each player's coverage and discount."""
        coverage, discount = x.view(2, -1)[:, self.groups.member_of] * self.market.insured
        return coverage, discount * self._unit

    def prices(self, x: Tensor, response: Response, blur: float = 0.0) -> tuple[Tensor, Tensor]:
        """``[N]``: the highest premium that a player's whole group accepts, and the outlay."""
        market, groups, (coverage, discount) = self.market, self.groups, self.terms(x)
        claims = coverage * (self._base_loss - response.inside.averted)
        outlay = self.expected(claims + discount * response.equilibrium.u)
        willing = (outlay + self.expected(market.surplus(response)))[market.insured]
        buyers = Groups(groups.member_of[market.insured], groups.names)
        lowest = buyers.reduce(willing, "amin")
        if blur:
            lowest = lowest.detach()
            closeness = buyers.sum(((lowest[buyers.member_of] - willing) / blur).exp())
            lowest = lowest - blur * (closeness + (self.counts == 0)).log()
        return lowest[groups.member_of] * market.insured, outlay

    def best(self, run: Run, effort: Effort, greed: float) -> Offer:
        """The most profitable offer at a greed of 1; at 0, the best for all that breaks even."""
        guesses = sorted(
            filter(None, map(self._offer, self._guesses())), key=lambda o: -o.worth(greed)
        )
        starts = [offer.x for offer in guesses[: max(effort.starts // 2, 1)]]
        offers = guesses + [self._climb(run, x, greed, (), effort) for x in starts]
        offers += [self._climb(run, starts[0], greed, effort.warmths, effort)]
        top = max(offers, key=lambda offer: offer.worth(greed))
        if top.profit < 0:
            # Weigh profit in, by as little as lets the insurer break even.
            low, high = 0.0, 1.0
            for _ in range(10):
                offers.append(top := self._climb(run, top.x, (low + high) / 2, (), effort))
                low, high = ((low + high) / 2, high) if top.profit < 0 else (low, (low + high) / 2)
        best = max(
            (o for o in offers if o.profit >= 0 or not o.x.any()), key=lambda o: o.worth(greed)
        )
        if best.x.max() >= _BOUNDLESS / 2:
            raise GameError(
                "the objective is unbounded: it keeps rising with the discount, because players "
                "gain more from each other's investment than it costs. Set max_discount, or raise "
                "audit_std"
            )
        return best

    def _guesses(self) -> list[Tensor]:
        """Nothing, each player's best contract if they were alone, and some variations."""
        passed_on = 1 / (1 + self._noise * self._cost)
        hazard = self._return**2 * self._noise * passed_on
        coverage = (self._dread / (self._dread + hazard)).nan_to_num()
        alone = torch.stack([coverage, coverage * self._return * passed_on / self._unit])
        alone = self.groups.sum(alone * self.market.insured) / self.counts.clamp_min(1)
        flat = (
            (0.0, 0.0),
            (0.0, 0.3),
            (0.5, 0.5),
            (1.0, 1.0),
            (0.0, _BOUNDLESS),
            (1.0, _BOUNDLESS),
        )
        shapes = [
            alone,
            alone / 2,
            *(alone.new_tensor(pair)[:, None].expand_as(alone) for pair in flat),
        ]
        return [shape.flatten().minimum(self._high) for shape in shapes]

    def _climb(
        self, run: Run, x: Tensor, greed: float, warmths: tuple[float, ...], effort: Effort
    ) -> Offer:
        stiffness = [
            self._dread + self._return**2 / self._cost,
            (1 / self._cost + self._noise) * self._unit**2,
        ]
        curvature = self.groups.sum(torch.stack(stiffness)).flatten() + 1e-9 * (self._stake or 1)
        rule = QuasiNewton(curvature, torch.zeros_like(x), self._high, radius=_BOUNDLESS)
        start = x
        with suppress(ConvergenceError):
            for warmth in (*warmths, 0.0):
                precision = max(effort.precision / 100, 1e-5 if warmth else 0.0)
                objective = partial(self._point, greed, warmth)
                x = run.minimize(
                    f"temperature {warmth:g}", objective, x, rule, precision * self._stake
                ).x
        offer = self._offer(x) or self._offer(start)
        assert offer is not None
        return offer

    def _offer(self, x: Tensor) -> Offer | None:
        try:
            with self.ranks.sharing_errors():
                return Offer(x, *map(float, self._measures(x, 0.0, None)[:2]))
        except ConvergenceError:
            if not x.any():
                raise
            return None

    def _measures(
        self, x: Tensor, warmth: float, warm: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        response = self.market.respond(*self.terms(x), warmth, warm)
        blur = warmth * self._stake / float(self.counts.sum()) / 100
        premium, outlay = self.prices(x, response, blur)
        welfare = -self.expected(response.inside.cost + response.risk).sum()
        return (premium - outlay).sum(), welfare, response.equilibrium.u

    @torch.enable_grad()
    def _point(self, greed: float, warmth: float, x: Tensor, warm: Tensor | None) -> Point:
        leaf = x.detach().requires_grad_()
        profit, welfare, u = self._measures(leaf, warmth, warm)
        loss = -(greed * profit + (1 - greed) * welfare)
        coverage, discount = self.terms(x)
        watched = {"profit": profit.detach(), "coverage": coverage, "discount": discount}
        gradient = self.ranks.sum(torch.autograd.grad(loss, leaf)[0])
        return Point(x, float(loss.detach()), gradient, u.detach(), watched)
