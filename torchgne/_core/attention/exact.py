"""Exact attention: a fractional knapsack, largest stakes first, split equally among ties.

Stakes within the tie tolerance of the threshold form the row's *margin*. They share one
fraction of attention, and derivatives treat them as one block at their mean.
"""

import torch
from torch import Tensor

from ..network.base import row_sum
from ..precision import limits, reciprocal_or_zero
from .rule import Choice, Rule, Sensitivity, Terms, above
from .threshold import (
    SORTED_OUTRIGHT,
    between,
    by_sorting,
    marginal_stake,
    split,
    unperceived_stake,
)


def rounding_band(c: Tensor) -> float:
    """The relative gap below which two stakes differ by rounding alone."""
    return 256 * limits(c.dtype).eps


def split_at(c: Tensor, threshold: Tensor, band: float) -> tuple[Tensor, Tensor]:
    """Masks of the stakes above the margin, and in it. A zero stake is in neither."""
    full = above(c, threshold * (1 + band))
    return full, above(c, threshold * (1 - band)) - full


class ExactPrice(Rule):
    """Minimize ``s^2 / 2 + price * sum(m)``, where s is the unperceived stake."""

    priced = True

    def choose(self, c: Tensor, terms: Terms, hint: Choice | None) -> Choice:
        price = terms[0].clamp_min(limits(c.dtype).free)
        if c.numel() <= SORTED_OUTRIGHT:
            unperceived, total = by_sorting(c, price)
            return Choice(total - unperceived, price / unperceived, total)
        total = row_sum(c)
        guess = 2 * price / total if hint is None else self._guess(hint, total)
        unperceived = unperceived_stake(c, price, guess)
        return Choice(_remainder(total, unperceived), price / unperceived, total)

    def bound(self, c: Tensor, terms: Terms, hint: Choice, from_below: bool) -> Choice:
        if c.numel() <= SORTED_OUTRIGHT:
            return self.choose(c, terms, hint)
        price, total = terms[0].clamp_min(limits(c.dtype).free), row_sum(c)
        ends = split(c, price, self._guess(hint, total))
        unperceived = torch.maximum(*ends) if from_below else torch.minimum(*ends)
        return Choice(_remainder(total, unperceived), price / between(*ends), total)

    def attention(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        full, margin = split_at(c, choice.threshold, self.tie)
        ignored = row_sum(c * (1.0 - full - margin))
        missed = (terms[0] / choice.threshold - ignored) / row_sum(c * margin)
        return full.addcmul_(margin, (1.0 - missed).nan_to_num_(0.0).clamp_(0.0, 1.0))

    def sensitivity(self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor) -> Sensitivity:
        # The margin's fraction is 1 - (price / mean - ignored) / total.
        (price,) = terms
        margin = split_at(c, threshold, self.tie)[1]
        per_total = reciprocal_or_zero(row_sum(c * margin))
        per_price = row_sum(margin) * per_total.square()
        pull = (1.0 - m) * (per_total * (price > 0)) + margin * (price * per_price * per_total)
        return Sensitivity(None, margin, pull, [margin * -per_price])

    def elasticity(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        # With a margin, the perceived stake is sum(c) - price / threshold: every neighbor counts.
        full, margin = split_at(c, choice.threshold, rounding_band(c))
        count = row_sum(margin)
        unperceived = terms[0] / choice.threshold
        counted = torch.maximum(full, count.sign()).mul_(c)
        return counted.addcmul_(margin, unperceived / count.clamp_min(1.0))


class ExactBudget(Rule):
    """Minimize the unperceived stake with ``sum(m) <= beta``."""

    def choose(self, c: Tensor, terms: Terms, hint: Choice | None) -> Choice:
        width, total, guess = c.shape[-1], row_sum(c), None
        binds = terms[0] < width
        if not binds.any():
            return Choice(total, torch.zeros_like(total), total)
        if hint is not None and c.numel() > SORTED_OUTRIGHT:
            guess = self._guess(hint, total).clamp_min_(limits(c.dtype).free)
        threshold = marginal_stake(c, terms[0].floor().mul_(binds), guess).mul_(binds)
        perceived = row_sum((c - threshold).clamp_min_(0.0)).addcmul_(terms[0], threshold)
        return Choice(perceived, threshold, total)

    def attention(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        return _spend(c, terms[0], choice.threshold, self.tie)

    def sensitivity(self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor) -> Sensitivity:
        margin = split_at(c, threshold, self.tie)[1]
        by_budget = margin / row_sum(margin).clamp_min(1.0)
        return Sensitivity(None, margin, torch.zeros_like(threshold), [by_budget])

    def elasticity(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        return _spend(c, terms[0], choice.threshold, rounding_band(c)).mul_(c)


def _remainder(total: Tensor, part: Tensor) -> Tensor:
    """Two orders of summation differ by rounding, which must not pass for a perceived stake."""
    return (
        (total - part).clamp_min_(0.0).mul_(above(total * (1 - 8 * limits(total.dtype).eps), part))
    )


def _spend(c: Tensor, budget: Tensor, threshold: Tensor, band: float) -> Tensor:
    full, margin = split_at(c, threshold, band)
    fraction = (budget - row_sum(full)) / row_sum(margin).clamp_min_(1.0)
    return full.addcmul_(margin, fraction.clamp_(0.0, 1.0))
