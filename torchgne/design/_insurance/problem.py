"""Insurance as a problem for the search.

The unknowns are each group's coverage and discount. Premiums are not among them: each is the
highest that its whole group accepts under every error, so the profit follows from the unknowns.
For "profit" the search raises the worst profit, with no constraint. For "welfare" it raises the
worst gain in welfare, and the constraint is that the insurer makes no loss.

The guesses start from the contracts that would be best if no player affected another, which have a
closed form (see ``InsuranceProblem.alone``), and add discounts that may tip the network.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._core import Equilibrium, Groups, default_tolerance
from ...training._internal import ProcessGroup
from .._search import SearchProblem, Trial, as_array, initial_allocations
from .._setting import Perturbation, Setting, solve_under
from .market import Conduct, Ledger, Market, conduct

BOUNDLESS = 1e3
"""A discount of this many times the largest return means that the objective has no maximum."""

# The further discount at which each guess is tried, in multiples of the players' own returns.
_STRENGTHS = (0.0, 0.05, 0.12, 0.22, 0.35, 0.55, 0.85, 1.4, 2.5)
# Later rounds multiply the best discounts by these, after this much noise in their logarithm.
_FACTORS, _NOISE = (0.5, 0.7, 0.85, 1.0, 1.15, 1.35, 1.7, 2.5), 0.3
_RAYS_SHARE = 3  # Contracts vary less than subsidies, so one guess in this many will do.
_SOLVER_ERRORS = 10  # The insurer breaks even with this many times the solver's error to spare.


@dataclass(frozen=True)
class InsuranceProblem(SearchProblem):
    """x holds each group's coverage, then each group's discount over the largest return."""

    setting: Setting
    errors: list[Perturbation]
    ranks: ProcessGroup
    market: Market
    groups: Groups
    max_discount: Tensor
    objective: str
    uninsured: Equilibrium
    """The equilibrium with no design, under each error."""

    # Unlike a budget, breaking even can hold in separate regions, with no tipping between them.
    untipped_starts = 2

    def under(self, errors: list[Perturbation], throw: bool = True) -> "InsuranceProblem":
        """This problem under other errors. Unless ``throw``, some may have no equilibrium."""
        if errors == self.errors:
            return self
        before = solve_under(self.setting, errors, self.ranks, throw)
        return replace(self, errors=errors, uninsured=before)

    @cached_property
    def size(self) -> int:
        return self.market.games_per_contract * sum(self.ranks.gather(self.perturbed.size))

    @property
    def high(self) -> Tensor:
        most = self.max_discount.masked_fill(~self.market.insured, math.inf)
        discount = (self.groups.reduce(most, "amin") / self._largest_return).clamp_max(BOUNDLESS)
        return (torch.stack([torch.ones_like(discount), discount]) * (self._counts > 0)).flatten()

    @cached_property
    def scale(self) -> Tensor:
        """The change in each unknown that would cost a lone player about all that is at stake."""
        audit = 2 * self.market.risk_premium(1.0, 1.0)
        curvature = torch.stack(
            [self._at_stake, (1 / self._cost + audit) * self._largest_return**2]
        )
        total = self.groups.sum(curvature * self.market.insured).flatten()
        return torch.where(total > 0, (self._total_at_stake / total).sqrt(), 1.0)

    @cached_property
    def resolution(self) -> float:
        return default_tolerance(self._cost.dtype, self._cost.device) / 100 * self._total_at_stake

    def terms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each player's coverage and discount, ``[K, N]``."""
        both = x.unflatten(1, (2, -1))[..., self.groups.member_of] * self.market.insured
        return both[:, 0], both[:, 1] * self._largest_return

    def games(self, x: Tensor) -> Setting:
        return self.market.games(self.perturbed, *self.terms(x))

    def ledger(self, coverage: Tensor, discount: Tensor, eq: Equilibrium) -> Ledger:
        return self.market.ledger(self.perturbed, self.before, coverage, discount, eq)

    def expected(self, values: Tensor) -> Tensor:
        """The mean over all ranks' scenarios, differentiable in this rank's."""
        batch = self.setting.batch
        own = values.reshape(*values.shape[: -1 - len(batch)], batch.numel(), -1).sum(-2)
        return (self.ranks.sum(own) + (own - own.detach())) / self._scenario_count

    def premiums(self, willing: Tensor) -> Tensor:
        """``[K, N]``: the highest premium that all in a group accept, given ``[K, errors, N]``."""
        insured, member_of = self.market.insured, self.groups.member_of
        least = willing.amin(1).masked_fill(~insured, math.inf)
        # Starting from zeros would halve the gradient wherever the minimum is 0 too.
        lowest = least.new_full((len(least), len(self._counts)), math.inf)
        lowest = lowest.scatter_reduce(1, member_of.expand_as(least), least, "amin")
        return lowest[:, member_of].masked_fill(~insured, 0.0)

    def outcome(self, x: Tensor, games: Setting, eq: Equilibrium) -> tuple[Tensor, Tensor]:
        willing, outlay, gain, averted = map(self.expected, self.ledger(*self.terms(x), eq))
        profit = self.premiums(willing).sum(-1) - outlay.sum(-1).amax(1)
        if self.objective == "profit":
            return profit, torch.full_like(profit, -1.0)
        spare = _SOLVER_ERRORS * default_tolerance(x.dtype, x.device) * averted.sum(-1).amax(1)
        loss = (spare - profit) / self._total_at_stake
        # Offering nothing breaks even exactly, so there the excess is 0, with its gradient kept.
        return gain.sum(-1).amin(1), loss - loss.detach() * ~x.any(1)

    def rays(self, best: Trial | None, count: int, random: np.random.Generator) -> Tensor:
        count, returns = (
            max(count // _RAYS_SHARE, 1),
            self._average(self._return) / self._largest_return,
        )
        if best is not None:
            noise = self.tensor(random.lognormal(0, _NOISE, (count, 1, 2, len(returns))))
            factors = self.tensor([[[1.0], [factor]] for factor in _FACTORS])
            x = self.tensor(best.x).view(2, -1) * noise * factors
            return x.flatten(2).minimum(self.high)
        promise = returns.masked_fill(self._counts == 0, -math.inf)
        favored = initial_allocations(
            self.setting, self.ranks, self.groups, promise, None, count, random
        )[1:]
        favored = favored / favored.amax(1, keepdim=True).clamp_min(torch.finfo(favored.dtype).tiny)
        # Even discounts on top of four levels of coverage; uneven ones on top of two.
        even = returns.expand(4, -1)
        raised = torch.cat([even, (even[0] / 2 + 2 * favored * returns)])[: count + 1]
        shares = self.tensor(np.resize([1.0, 0.0, 0.5, 0.2], len(raised)))
        further = self.tensor(_STRENGTHS)[:, None] * raised[:, None]
        x = shares[:, None, None, None] * self.alone + torch.stack([0 * further, further], 2)
        return x.flatten(2).minimum(self.high)

    def extremes(self) -> list[np.ndarray]:
        """No contract; full coverage; and discounts that show whether there is a maximum."""
        pairs = self.tensor([(0.0, 0.0), (1.0, 1.0), (0.0, BOUNDLESS), (1.0, BOUNDLESS)])
        x = pairs[..., None].expand(-1, -1, len(self._counts)).flatten(1).minimum(self.high)
        return list(as_array(x))

    @cached_property
    def alone(self) -> Tensor:
        """``[2, G]``: the best contracts if no player affected another.

        With the return a and ``p = 1 / (1 + g audit_std^2 cost)``, the discount is ``k a p``, and
        the coverage is ``k = g loss_std^2 / (g loss_std^2 + moral hazard)``.
        """
        uninsured_risk = 2 * self.market.risk_premium(0.0, 0.0)
        coverage = (uninsured_risk / (uninsured_risk + self.moral_hazard)).nan_to_num()
        discount = coverage * self._return * self._pass_through / self._largest_return
        return self._average(torch.stack([coverage, discount]))

    def for_mixed_groups(self) -> list[np.ndarray]:
        """``alone``, with less coverage where a group's members differ; nothing if none do."""
        if (self._kept == 1).all():
            return []
        return [as_array((self._kept * self.alone).flatten().minimum(self.high))]

    def high_from(self, here: Trial) -> np.ndarray:
        """For profit, a group that is too mixed to cover, and has no coverage, stays without.

        There its members tie for the lowest premium, and the gradient, which is their mean,
        promises a gain that no step finds.
        """
        uncovered = torch.cat([self._kept == 0, torch.zeros_like(self._kept).bool()])
        stays = uncovered & (self.tensor(here.x) == 0) & (self.objective == "profit")
        return as_array(self.high.masked_fill(stays, 0.0))

    @cached_property
    def _kept(self) -> Tensor:
        """``[G]``: the share of ``alone`` that is still worth offering to a whole group.

        The premium must suit the member who values a first bit of coverage least, and the insurer
        forgoes what the others would pay beyond that.
        """
        risk, member_of = 2 * self.market.risk_premium(0.0, 0.0), self.groups.member_of
        worth = risk + self.market.base_loss
        least = self.groups.reduce(worth.masked_fill(~self.market.insured, math.inf), "amin")
        forgone = self._average(torch.where(self.market.insured, worth - least[member_of], 0.0))
        return torch.where(forgone > 0, 1 - forgone / self._average(risk), 1.0).clamp_min(0.0)

    @cached_property
    def moral_hazard(self) -> Tensor:
        """``[N]``: twice what full coverage would cost a lone player, ``a^2 (1 - p) / cost``."""
        return self._return**2 * (1 - self._pass_through) / self._cost

    @cached_property
    def _pass_through(self) -> Tensor:
        """``[N]``: p above, the share of the covered return that a discount gives back."""
        return 1 / (1 + 2 * self.market.risk_premium(1.0, 1.0) * self._cost)

    @cached_property
    def before(self) -> Conduct:
        return conduct(self.perturbed, self.uninsured.u, self.uninsured.m, self.uninsured.u)

    @cached_property
    def _scenario_count(self) -> int:
        return sum(self.ranks.gather(self.setting.batch.numel()))

    @cached_property
    def _counts(self) -> Tensor:
        """``[G]``: the number of insured players in each group."""
        return self.groups.sum(self.market.insured.to(self.max_discount))

    @cached_property
    def _cost(self) -> Tensor:
        """``[N]``: each player's cost, on average over the scenarios."""
        return self.expected(self.setting.game.cost.expand_as(self.uninsured.u[0]))

    @cached_property
    def _return(self) -> Tensor:
        """``[N]``: what a unit of investment seems to be worth to each, with no insurance."""
        return self.expected(self.setting.game.cost * self.uninsured.u[0])

    @cached_property
    def _largest_return(self) -> float:
        """The unit in which x holds discounts."""
        return float(self._return.max()) or 1.0

    @cached_property
    def _at_stake(self) -> Tensor:
        """``[N]``: twice the sum of a player's risk premium and their gain from investing."""
        return 2 * self.market.risk_premium(0.0, 0.0) + self._return**2 / self._cost

    @cached_property
    def _total_at_stake(self) -> float:
        return float(self._at_stake[self.market.insured].sum()) or 1.0

    def _average(self, values: Tensor) -> Tensor:
        """``[..., G]``: the mean of the values over each group's insured players."""
        return self.groups.sum(values * self.market.insured) / self._counts.clamp_min(1)
