"""Exact attention: a fractional knapsack, by stake per effort, split equally among ties.

With a row sorted by falling ratio ``c / effort``, and ``tail_k = c_k + c_{k+1} + ...``:

    price:   m_k = clip((tail_k - price * effort_k / c_k) / c_k, 0, 1)
    budget:  spend beta down that order

The entries within the tie tolerance of the threshold are *marginal*. They share one fraction of
attention, and derivatives treat them as one block, of total stake C and total effort K. A negative
stake is below every threshold, and so counts among the ignored.
"""

import torch
from torch import Tensor

from ..constants import ROUNDING_ULPS
from ..network.base import row_max, row_min, row_sum
from ..precision import limits, reciprocal_or_zero
from .rule import AttentionDerivatives, BudgetRule, Choice, PriceRule, RowJacobian, Rule, above
from .steps.budget import BudgetSteps
from .steps.price import PriceSteps
from .terms import Terms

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


def _not_negative(column: Tensor) -> Tensor:
    """Zero in place of what is negative, minus zero included, which division would tell apart."""
    return torch.where(column <= 0, 0.0, column)


class ExactPrice(PriceRule):
    """Minimize ``s^2 / 2 + price * sum(effort * m)``, where s is the unperceived stake."""

    kernel, steps = "exact.ExactPriceRow", PriceSteps()

    def choose(self, c: Tensor, terms: Terms, guess: Tensor | None = None) -> Choice:
        price = terms.level.clamp_min(limits(c.dtype).price)
        ratio, order = terms.per_effort(c).sort(-1)
        ignored = c.gather(-1, order).cumsum(-1)
        # Ignoring stakes from the lowest ratio up pays until that ratio times s reaches the price.
        unperceived = _not_negative(row_max(torch.minimum(ignored, price / ratio)))
        # The same sum gives the total, so who watches nobody perceives zero to the last bit.
        return Choice(ignored[..., -1:] - unperceived, price / unperceived)

    def attention(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        full, marginal = split_at(c, terms, choice.threshold, self.tie)
        ignored = row_sum(c * (1.0 - full - marginal))
        missed = (terms.level / choice.threshold - ignored) / row_sum(c * marginal)
        return full + marginal * (1.0 - missed).nan_to_num(0.0).clamp(0.0, 1.0)

    def sensitivity(
        self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor
    ) -> AttentionDerivatives:
        # The marginal fraction is 1 - (price K / C - ignored) / C.
        price, marginal = terms.level, split_at(c, terms, threshold, self.tie)[1]
        per_stake = reciprocal_or_zero(row_sum(c * marginal))
        by_price = -row_sum(terms.times_effort(marginal)) * per_stake.square()
        by_stake = (1.0 - m) * (per_stake * (price > 0)) - marginal * (price * by_price * per_stake)
        effort = None
        if terms.effort is not None:
            effort = RowJacobian(None, marginal, marginal * (-price * per_stake.square()))
        return AttentionDerivatives(
            RowJacobian(None, marginal, by_stake), marginal * by_price, None, effort
        )

    def slopes(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        # With a marginal entry the perceived stake is sum(c) - price K / C: every neighbor counts.
        full, marginal = split_at(c, terms, choice.threshold, rounding_band(c))
        C, K = row_sum(c * marginal), row_sum(terms.times_effort(marginal))
        per_stake = 1 / C.clamp_min(limits(c.dtype).stake)
        everyone = ((C > 0) | (terms.level == 0)).to(c.dtype)
        return torch.maximum(full, everyone) + marginal * (
            terms.level * per_stake * (K * per_stake)
        )

    def envelope(
        self, c: Tensor, move: Tensor, terms: Terms, choice: Choice
    ) -> tuple[Tensor, Tensor]:
        return _fall(c, c - move, terms, choice), _rise(c, c + move, terms, choice)

    def for_opposed_stakes(self) -> Rule:
        return self


def _fall(c: Tensor, lowered: Tensor, terms: Terms, choice: Choice) -> Tensor:
    """The most that the perceived stake can fall when the stakes are lowered.

    With the watched set A kept, the unperceived stake is at most the larger of the stakes outside
    A and ``price / min_A (c / effort)``.
    """
    watched = terms.per_effort(c) >= choice.threshold * (1 - rounding_band(c))
    ratio, total = terms.per_effort(lowered), row_sum(lowered)
    lowest = row_min(torch.where(watched, ratio, torch.inf))
    at_the_price = terms.level / lowest.clamp_min(limits(c.dtype).stake)
    perceived = total - torch.maximum(row_sum(lowered * ~watched), at_the_price)
    # A row that watches nobody has nothing to lose, until its sum is so far below zero that the
    # negative stakes are worth watching.
    turned = (total < 0) & (total * row_min(ratio) > terms.level)
    return torch.where(lowest.isfinite(), choice.perceived - perceived, -total * turned)


def _rise(c: Tensor, raised: Tensor, terms: Terms, choice: Choice) -> Tensor:
    """The most that the perceived stake can rise when the stakes are raised.

    With the set B that is not fully watched kept, the unperceived stake is at least the smaller of
    the stakes in B and ``price / max_B (c / effort)``. That term is replaced by its tangent at the
    threshold, which is lower still, and concave.
    """
    threshold, total = choice.threshold, row_sum(raised)
    in_part = raised * (terms.per_effort(c) < threshold * (1 + rounding_band(c)))
    highest = row_max(terms.per_effort(in_part)).clamp_min(0.0)
    tangent = terms.level / threshold * (2.0 - highest / threshold)
    rise = total - torch.minimum(row_sum(in_part), tangent) - choice.perceived
    still_nobody = (choice.perceived == 0) & (total * highest <= terms.level)
    return torch.where(still_nobody, 0.0, rise)


class ExactBudget(BudgetRule):
    """Minimize the unperceived stake with ``sum(effort * m) <= beta``."""

    monotone = True
    kernel, steps = "exact.ExactBudgetRow", BudgetSteps()

    def choose(self, c: Tensor, terms: Terms, guess: Tensor | None = None) -> Choice:
        ratio, order = terms.per_effort(c).sort(-1, descending=True)
        spent = terms.times_effort(torch.ones_like(c)).gather(-1, order).cumsum(-1)
        # The threshold is the first ratio that the budget cannot buy whole. Efforts that add up
        # to the budget but for rounding fit within it.
        unaffordable = above(spent, terms.level * (1 + rounding_band(c)))
        threshold = _not_negative(row_max(ratio * unaffordable))
        # It is also the budget's multiplier, and the optimum equals that of the dual problem.
        surplus = row_sum((c - terms.times_effort(threshold)).clamp_min(0.0))
        return Choice(surplus + terms.level * threshold, threshold)

    def attention(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        return _spend(c, terms, choice.threshold, self.tie)

    def sensitivity(
        self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor
    ) -> AttentionDerivatives:
        # The marginal fraction is (beta - the effort of the fully watched) / K.
        marginal = split_at(c, terms, threshold, self.tie)[1]
        by_budget = marginal * reciprocal_or_zero(row_sum(terms.times_effort(marginal)))
        effort = None if terms.effort is None else RowJacobian(None, by_budget, -m)
        unmoved = RowJacobian(None, marginal, torch.zeros_like(threshold))
        return AttentionDerivatives(unmoved, by_budget, None, effort)

    def slopes(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        return _spend(c, terms, choice.threshold, rounding_band(c))

    def for_opposed_stakes(self) -> Rule:
        return ExactPrice(self.tie)


def _spend(c: Tensor, terms: Terms, threshold: Tensor, band: float) -> Tensor:
    full, marginal = split_at(c, terms, threshold, band)
    left = terms.level - row_sum(terms.times_effort(full))
    fraction = left / row_sum(terms.times_effort(marginal)).clamp_min(limits(c.dtype).stake)
    return full + marginal * fraction.clamp(0.0, 1.0)
