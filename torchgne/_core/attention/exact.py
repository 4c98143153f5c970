"""Exact attention: a fractional knapsack, by stake per effort, split equally among ties.

The entries within the tie tolerance of the threshold are *marginal*. They share one fraction of
attention, and derivatives treat them as one block, of total stake C and total effort K.
"""

import torch
from torch import Tensor

from ..network.base import row_max, row_sum
from ..precision import limits, reciprocal_or_zero
from .rule import Choice, RowJacobian, Rule, Sensitivity, Terms, above

# Equal stakes that were summed in different orders differ by up to about this many ulps.
ROUNDING_ULPS = 256
_FLOAT32_ROUNDING_ULPS = 16  # The band must stay within the tie tolerance, 34 ulps there.


def rounding_band(c: Tensor) -> float:
    """The relative gap below which two stakes differ by rounding alone."""
    ulps = ROUNDING_ULPS if c.dtype == torch.float64 else _FLOAT32_ROUNDING_ULPS
    return ulps * limits(c.dtype).eps


def split_at(c: Tensor, terms: Terms, threshold: Tensor, band: float) -> tuple[Tensor, Tensor]:
    """Masks of the fully watched stakes, and of the marginal ones. A zero stake is in neither."""
    ratio = terms.per_effort(c)
    full = above(ratio, threshold * (1 + band))
    return full, above(ratio, threshold * (1 - band)) - full


class ExactPrice(Rule):
    """Minimize ``s^2 / 2 + price * sum(effort * m)``, where s is the unperceived stake."""

    priced = True

    def choose(self, c: Tensor, terms: Terms, guess: Tensor | None = None) -> Choice:
        price = terms.level.clamp_min(limits(c.dtype).price)
        ratio, order = terms.per_effort(c).sort(-1)
        ignored = c.gather(-1, order).cumsum(-1)
        # Ignoring stakes from the lowest ratio up pays until that ratio times s reaches the price.
        unperceived = row_max(torch.minimum(ignored, price / ratio))
        # The same sum gives the total, so who watches nobody perceives zero to the last bit.
        return Choice(ignored[..., -1:] - unperceived, price / unperceived)

    def attention(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        full, marginal = split_at(c, terms, choice.threshold, self.tie)
        ignored = row_sum(c * (1.0 - full - marginal))
        missed = (terms.level / choice.threshold - ignored) / row_sum(c * marginal)
        return full + marginal * (1.0 - missed).nan_to_num(0.0).clamp(0.0, 1.0)

    def sensitivity(self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor) -> Sensitivity:
        # The marginal fraction is 1 - (price K / C - ignored) / C.
        price, marginal = terms.level, split_at(c, terms, threshold, self.tie)[1]
        per_stake = reciprocal_or_zero(row_sum(c * marginal))
        by_price = -row_sum(terms.times_effort(marginal)) * per_stake.square()
        by_stake = (1.0 - m) * (per_stake * (price > 0)) - marginal * (price * by_price * per_stake)
        effort = None
        if terms.effort is not None:
            effort = RowJacobian(None, marginal, marginal * (-price * per_stake.square()))
        return Sensitivity(RowJacobian(None, marginal, by_stake), marginal * by_price, None, effort)

    def elasticity(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        # With a marginal entry the perceived stake is sum(c) - price K / C: every neighbor counts.
        full, marginal = split_at(c, terms, choice.threshold, rounding_band(c))
        effort = terms.times_effort(marginal)
        total = row_sum(effort)
        share = effort / total.clamp_min(limits(c.dtype).stake)
        return torch.maximum(full, total.sign()) * c + share * (terms.level / choice.threshold)


class ExactBudget(Rule):
    """Minimize the unperceived stake with ``sum(effort * m) <= beta``."""

    def choose(self, c: Tensor, terms: Terms, guess: Tensor | None = None) -> Choice:
        ratio, order = terms.per_effort(c).sort(-1, descending=True)
        spent = terms.times_effort(torch.ones_like(c)).gather(-1, order).cumsum(-1)
        # The threshold is the first ratio that the budget cannot buy whole. Efforts that add up
        # to the budget but for rounding fit within it.
        threshold = row_max(ratio * above(spent, terms.level * (1 + rounding_band(c))))
        # It is also the budget's multiplier, and the optimum equals that of the dual problem.
        surplus = row_sum((c - terms.times_effort(threshold)).clamp_min(0.0))
        return Choice(surplus + terms.level * threshold, threshold)

    def attention(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        return _spend(c, terms, choice.threshold, self.tie)

    def sensitivity(self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor) -> Sensitivity:
        # The marginal fraction is (beta - the effort of the fully watched) / K.
        marginal = split_at(c, terms, threshold, self.tie)[1]
        by_budget = marginal * reciprocal_or_zero(row_sum(terms.times_effort(marginal)))
        effort = None if terms.effort is None else RowJacobian(None, by_budget, -m)
        unmoved = RowJacobian(None, marginal, torch.zeros_like(threshold))
        return Sensitivity(unmoved, by_budget, None, effort)

    def elasticity(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        return _spend(c, terms, choice.threshold, rounding_band(c)) * c


def _spend(c: Tensor, terms: Terms, threshold: Tensor, band: float) -> Tensor:
    full, marginal = split_at(c, terms, threshold, band)
    left = terms.level - row_sum(terms.times_effort(full))
    fraction = left / row_sum(terms.times_effort(marginal)).clamp_min(limits(c.dtype).stake)
    return full + marginal * fraction.clamp(0.0, 1.0)
