"""What a regulator can change, for whom, by how much, and at what cost."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._core import (
    Equilibrium,
    GameError,
    Groups,
    Values,
    as_groups,
    as_mask,
    check_choice,
    check_count,
    graph_of,
)
from ...training._internal import ProcessGroup
from .._objectives import Goal
from .._options import caps_for_each_player
from .._setting import Setting

LEVERS = ("r", "attention")
SPENDS = ("quadratic", "linear", "payout")
# The weight of the groups outside an allocation. They are paid once those inside are capped.
_OVERFLOW = 1e-6


def subsidized(setting: Setting, lever: str, y: Tensor) -> Setting:
    """Raise r by y; or lower the price of attention by it, down to zero; or raise its budget."""
    if lever == "r":
        return replace(setting, game=setting.game.replace(r=setting.game.r + y))
    if not setting.priced:
        return replace(setting, level=setting.level + y)
    return replace(setting, level=torch.where(y <= setting.level, setting.level - y, 0.0))


def money_paid(setting: Setting, lever: str, y: Tensor, eq: Equilibrium) -> Tensor:
    """What players receive in each scenario, and welfare therefore counts as their gain."""
    if lever == "r":
        return (y * eq.u).sum(-1)
    if not setting.priced:
        return eq.u.new_zeros(eq.u.shape[:-1])
    rebate = replace(setting, level=y.minimum(setting.level))
    return torch.as_tensor(rebate.attention_cost(eq.m), device=eq.m.device).sum(-1)


def worth(
    goal: Goal, setting: Setting, lever: str, y: Tensor, eq: Equilibrium, added: int = 0
) -> Tensor:
    """The objective in each game, where ``eq`` is the equilibrium of ``setting`` under y."""
    total = goal.total(subsidized(setting, lever, y), eq, added)
    return total - money_paid(setting, lever, y, eq) if goal.is_net else total


@dataclass(frozen=True)
class Lever:
    """Maps an amount for each group, x ``[..., G]``, to each player's subsidy, y ``[..., N]``."""

    name: str
    spend: str
    groups: Groups
    eligible: Tensor
    counts: Tensor
    """``[G]``: the number of eligible members in each group."""
    given_caps: Tensor
    """``[G]``: the user's caps, and 0 for a group with no eligible member."""
    caps: Tensor
    """``[G]``: those caps, lowered to where a larger subsidy would buy nothing."""
    max_players: int | None = None
    """The most players who may get anything, if that is fewer than could."""

    @classmethod
    def of(
        cls,
        setting: Setting,
        name: str,
        spend: str,
        groups: Iterable[Hashable] | Tensor | None,
        eligible: Any,
        cap: Values | None,
        ranks: ProcessGroup,
        max_players: int | None = None,
    ) -> "Lever":
        check_choice("lever", name, LEVERS)
        check_choice("spend", spend, SPENDS)
        game = setting.game
        members, allowed = as_groups(game, groups), as_mask(game, "eligible", eligible)
        most = caps_for_each_player(game, "cap", cap)
        counts = members.sum(allowed.to(game.dtype))
        caps = members.reduce(most.masked_fill(~allowed, torch.inf), "amin")
        caps = caps.masked_fill(counts == 0, 0.0)
        lever = cls(name, spend, members, allowed, counts, caps, caps)
        if max_players is not None:
            lever = lever._for_at_most(max_players)
        if name == "r":
            return lever
        if setting.priced:
            return lever._capped(ranks.max(_by_scenario(setting.level).amax(0)))
        # No budget is of use beyond the effort of watching every neighbor.
        needed = graph_of(game).sum_by_player(_links(setting, ranks) * game.effort)
        needed = members.reduce(ranks.max(_by_scenario(needed).amax(0)) * allowed, "amax")
        return replace(lever, caps=lever.caps.minimum(needed))

    def subsidy(self, x: Tensor) -> Tensor:
        return x[..., self.groups.member_of] * self.eligible

    def spending(self, y: Tensor, u: Tensor) -> Tensor:
        """What the subsidy y counts against the budget in each scenario, at the investment u."""
        each = y * u if self.spend == "payout" else y**self.power
        return each.sum(-1).expand(u.shape[:-1])

    @property
    def power(self) -> int:
        """Doubling a subsidy multiplies its spend by two to this power, if u stays as it is."""
        return 2 if self.spend == "quadratic" else 1

    def prices(self, u: Tensor) -> Tensor:
        """``[G]``: at the investment u, a group that gets x spends ``price * x ** power``."""
        prices = self.counts * (self.average(u) if self.spend == "payout" else 1.0)
        return prices.masked_fill(~prices.any() & (self.counts > 0), 1.0)

    def admitted(self, priority: Tensor) -> Tensor:
        """``[..., G]``: the groups that fit within ``max_players``, taken by falling priority."""
        waiting = (self.caps > 0).expand(priority.shape)
        if self.max_players is None:
            return waiting
        order = priority.argsort(descending=True, stable=True)
        sizes, waiting = self.counts[order], waiting.gather(-1, order)
        taken = torch.zeros_like(waiting)
        while True:  # A group that is too large for the places left makes way for smaller ones.
            places = self.max_players - (sizes * taken).sum(-1, keepdim=True)
            waiting = waiting & ~taken & (sizes <= places)
            if not waiting.any():
                return torch.zeros_like(taken).scatter(-1, order, taken)
            taken = taken | (waiting & ((sizes * waiting).cumsum(-1) <= places))

    def scaled_to_spend(self, weights: Tensor, amount: float, u: Tensor) -> Tensor:
        """The multiples of ``weights`` ``[K, G]`` that spend ``amount`` at the investment ``u``.

        What a cap cuts off goes to the other groups that have weight, and then evenly to all.
        Under ``max_players``, only the groups with the most weight get anything.
        """
        prices = self.prices(u)
        weights = weights.clamp_min(0.0) * (self.caps > 0)
        weights = weights / weights.amax(-1, keepdim=True).clamp_min(torch.finfo(u.dtype).tiny)
        most = torch.where(weights > 0, self.caps, 0.0) ** self.power
        too_few = (most * prices).nansum(-1, keepdim=True) < amount
        weights = weights + _OVERFLOW * (too_few & (self.caps > 0))
        weights = weights * self.admitted(weights)
        capped = torch.zeros_like(weights, dtype=torch.bool)
        while True:  # Water-filling: each pass caps at least one more group.
            left = amount - torch.where(capped, self.caps, 0.0) ** self.power @ prices
            each = (weights * ~capped) ** self.power @ prices
            factor = torch.where(each > 0, left.clamp_min(0.0) / each, 0.0) ** (1 / self.power)
            x = torch.where(capped, self.caps, weights * factor[:, None])
            if not (over := x > self.caps).any():
                return x
            capped = capped | over

    def average(self, values: Tensor) -> Tensor:
        """``[..., G]``: the mean of the values over each group's eligible players."""
        return self.groups.sum(values * self.eligible) / self.counts.clamp_min(1)

    def degree(self, setting: Setting, ranks: ProcessGroup) -> Tensor:
        """``[G]``: how many players a group's members influence in some scenario, on average."""
        return self.average(graph_of(setting.game).sum_by_neighbor(_links(setting, ranks)))

    def identity(self, setting: Setting, ranks: ProcessGroup) -> Any:
        """What a checkpoint must have in common with this lever.

        The checkpoint format caps a rebate at the lowest price of any scenario, not the highest.
        """
        lever = self
        if self.name == "attention" and setting.priced:
            lever = self._capped(ranks.min(_by_scenario(setting.level).amin(0)))
        return self.name, self.groups.member_of, self.eligible, lever.caps

    def _for_at_most(self, max_players: int) -> "Lever":
        """This lever with a limit on the number of players. A larger group can get nothing."""
        check_count("max_players", max_players)
        caps = self.caps.masked_fill(self.counts > max_players, 0.0)
        if self.caps.any() and not caps.any():
            raise GameError(
                f"max_players is {max_players}, but a group is funded whole, and the smallest has "
                f"{self.counts[self.caps > 0].min():.0f} eligible players"
            )
        binds = self.counts[caps > 0].sum() > max_players
        return replace(self, caps=caps, max_players=int(max_players) if binds else None)

    def _capped(self, most: Tensor) -> "Lever":
        """This lever with each group's cap lowered to the least ``most`` of its members."""
        lowest = self.groups.reduce(most.masked_fill(~self.eligible, torch.inf), "amin")
        return replace(self, caps=self.caps.minimum(lowest))


def _by_scenario(values: Tensor) -> Tensor:
    return values.reshape(-1, values.shape[-1])


def _links(setting: Setting, ranks: ProcessGroup) -> Tensor:
    """1 on the edges that have influence in some scenario."""
    game = setting.game
    return ranks.sum(game.influence.sum_to_size(graph_of(game).edge_shape)).sign()
