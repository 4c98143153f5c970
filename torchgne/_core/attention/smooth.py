"""Smooth attention, which has a gradient where exact attention is flat.

    m = sigmoid((log(c / effort) - log threshold) / temperature)

    price:   threshold * s = price,  with s the unperceived stake
    budget:  sum(effort * m) = beta

Each row has one monotone equation for its threshold. As the temperature falls to zero, this
becomes exact attention, with its equal split among ties.
"""

from __future__ import annotations  # The compiler of PyTorch 2.6 trips on nested functions' types.

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..constants import SATURATED_LOGIT
from ..network.base import row_max, row_min, row_sum
from ..precision import limits, reciprocal_or_zero
from .exact import ExactBudget, ExactPrice
from .roots import find_root
from .rule import AttentionDerivatives, BudgetRule, Choice, PriceRule, RowJacobian, Rule, above
from .terms import Terms

# From a temperature of 1 on, the cost of complete attention is infinite; it is taken just short.
_NEARLY_COMPLETE = 1 - 1e-12
_HUGE = 1e30  # Stands in for infinity where that would be subtracted from itself.


class _DirectDerivatives(NamedTuple):
    """Derivatives of attention at a fixed threshold; or, summed over a row, of log threshold."""

    stake: Tensor
    temperature: Tensor
    effort: Tensor | None


class _SmoothRule(Rule):
    smooth = True
    _exact: type[Rule]

    def choose(self, c: Tensor, terms: Terms, guess: Tensor | None = None) -> Choice:
        temperature = terms.temperature
        assert temperature is not None
        guess = self._exact(self.tie).choose(c, terms).threshold if guess is None else guess
        start = torch.where((guess > 0) & (guess < limits(c.dtype).ceiling), guess, 1.0)
        # The root is a shift of fixed logits, which stays accurate at any temperature.
        logits = (terms.per_effort(c) / start).clamp_min(0.0).log() / temperature
        shift = self._shift(c, terms, temperature, logits, start)
        m = (logits - shift.clamp(-_HUGE, _HUGE)).sigmoid()
        return Choice(row_sum(m * c), start * (shift * temperature).exp(), m)

    def attention(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        assert choice.attention is not None
        return choice.attention

    def sensitivity(
        self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor
    ) -> AttentionDerivatives:
        # dm = slope * (dlog c - dlog effort - dlog threshold - logit(m) dt)
        assert terms.temperature is not None
        slope = m * (1.0 - m) / terms.temperature
        logits = torch.where(slope > limits(c.dtype).investment, m, 0.5).logit()
        by_effort = None if terms.effort is None else -slope / terms.effort
        direct = _DirectDerivatives(slope * reciprocal_or_zero(c), -slope * logits, by_effort)
        moves, by_level = self._threshold_derivatives(c, terms, m, slope, direct)
        return AttentionDerivatives(
            RowJacobian(direct.stake, -slope, moves.stake),
            -slope * by_level,
            direct.temperature - slope * moves.temperature,
            None if moves.effort is None else RowJacobian(direct.effort, -slope, moves.effort),
        )

    def cost(self, m: Tensor, temperature: Tensor) -> Tensor:
        """``phi(m) = m^(t + 1) / (t + 1) 2F1(t, t + 1; t + 2; m)``, of slope ``odds^t``.

        PyTorch lacks that function. SciPy gives the value, and a term that is zero gives the slope.
        """
        from scipy.special import hyp2f1

        x, t = m.detach().cpu().double().clamp_max(_NEARLY_COMPLETE), temperature.cpu().double()
        series = torch.from_numpy(hyp2f1(*(part.numpy() for part in (t, t + 1, t + 2, x))))
        value = x ** (t + 1) / (t + 1) * series
        slope = (x / (1 - x)).pow(t).clamp_max(limits(m.dtype).ceiling)
        return value.to(m) + slope.to(m) * (m - m.detach())

    def for_opposed_stakes(self) -> Rule:
        return _OpposedSmoothPrice(self.tie, self.root_steps)

    @abstractmethod
    def _shift(
        self, c: Tensor, terms: Terms, temperature: Tensor, logits: Tensor, start: Tensor
    ) -> Tensor:
        """What to subtract from each row's logits; infinite where attention is all or nothing."""

    @abstractmethod
    def _threshold_derivatives(
        self, c: Tensor, terms: Terms, m: Tensor, slope: Tensor, direct: _DirectDerivatives
    ) -> tuple[_DirectDerivatives, Tensor]:
        """The derivatives of log threshold, by the row's equation. The level's comes second."""


class SmoothPrice(_SmoothRule, PriceRule):
    """The threshold times the unperceived stake equals the price."""

    kernel, _exact = "smooth.Price", ExactPrice

    def _shift(
        self, c: Tensor, terms: Terms, temperature: Tensor, logits: Tensor, start: Tensor
    ) -> Tensor:
        target, total = terms.level / start, row_sum(c)

        def equation(shift: Tensor) -> tuple[Tensor, Tensor]:
            """``log(threshold * s / price)``."""
            ignored = (shift - logits).sigmoid()
            unperceived = row_sum(ignored * c)
            slope = temperature + 1 - row_sum(ignored.square() * c) / unperceived
            return (unperceived / target).log() + temperature * shift, slope

        # The unperceived stake is at most the total, and at least half of it above every stake.
        low = (target / total).log() / temperature
        high = torch.maximum(row_max(logits), low + 1 / temperature)
        trivial = (terms.level == 0) | (total == 0)
        return find_root(equation, low, high, trivial, self.root_steps).masked_fill(
            trivial, -torch.inf
        )

    def _threshold_derivatives(
        self, c: Tensor, terms: Terms, m: Tensor, slope: Tensor, direct: _DirectDerivatives
    ) -> tuple[_DirectDerivatives, Tensor]:
        # s dlog threshold + sum((1 - m) dc - c dm) = s dlog price
        unperceived = row_sum((1.0 - m) * c)
        inverse = reciprocal_or_zero(unperceived + row_sum(slope * c))
        moves = _DirectDerivatives(
            (m + slope - 1) * inverse,
            row_sum(direct.temperature * c) * inverse,
            None if direct.effort is None else direct.effort * c * inverse,
        )
        priced = terms.level > limits(c.dtype).price
        return moves, unperceived * inverse * priced / torch.where(priced, terms.level, 1.0)

    def envelope(
        self, c: Tensor, move: Tensor, terms: Terms, choice: Choice
    ) -> tuple[Tensor, Tensor]:
        """The linear change, and what the slopes can add to it as they vary.

        If no log stake moves by more than x, no logit moves by more than ``2 x / t``. A slope, and
        its distance from 1, are ratios of terms in m and 1 - m, and change by a factor of at most
        ``exp(x (2 + 6 / t))``. The stakes times those distances sum to at most s.
        """
        assert terms.temperature is not None
        relative = row_max(torch.where(c > 0, move / c, 0.0))
        linear = row_sum(self.slopes(c, terms, choice) * move)
        unperceived = (row_sum(c) - choice.perceived).clamp_min(0.0)
        exposed = torch.minimum(linear, relative * unperceived)
        x = -torch.log1p(-relative.clamp_max(1.0))
        variation = torch.expm1(x * (2 + 6 / terms.temperature))
        change = linear + torch.where(exposed > 0, variation * exposed, 0.0)
        return change, change


class _OpposedSmoothPrice(SmoothPrice):
    """Smooth attention at a price in a turned row, where s is a difference that can cancel."""

    kernel = "opposed.Price"

    def _shift(
        self, c: Tensor, terms: Terms, temperature: Tensor, logits: Tensor, start: Tensor
    ) -> Tensor:
        positive, total = c.clamp_min(0.0), row_sum(c)
        opposed, target = row_sum(positive - c), terms.level / start

        def equation(shift: Tensor) -> tuple[Tensor, Tensor]:
            """``log(ignored positive stake / (opposed + price / threshold))``."""
            ignored = (shift - logits).sigmoid()
            found, allowed = row_sum(ignored * positive), target * (-temperature * shift).exp()
            slope = 1 - row_sum(ignored.square() * positive) / found
            wanted = opposed + allowed
            return (found / wanted).log(), slope + temperature * allowed / wanted

        # At the low end no more is ignored than is opposed. At the high end at most half of the
        # total is perceived, and the price allows at most the other half.
        least, whole = (target / total).log() / temperature, total + opposed
        lowest = row_min(logits.nan_to_num(neginf=_HUGE))
        low = torch.maximum(least, lowest - (whole / opposed).log())
        high = torch.maximum(least + 1 / temperature, row_max(logits) + (2 * whole / total).log())
        everything, nothing = terms.level == 0, total <= 0
        shift = find_root(equation, low, high, everything | nothing, self.root_steps)
        return shift.masked_fill(nothing, torch.inf).masked_fill(everything, -torch.inf)

    def envelope(
        self, c: Tensor, move: Tensor, terms: Terms, choice: Choice
    ) -> tuple[Tensor, Tensor]:
        """The lesser of two bounds: the steepest slope that there is, and the slopes' variation.

        A slope is at most the larger of 1 and ``m + m (1 - m) / t``. And if neither log s nor the
        log of a positive stake moves by more than x, it grows by at most ``exp(x (2 + 4 / t))``.
        """
        assert terms.temperature is not None
        t, moves = terms.temperature, row_sum(move)
        steepest = torch.where(t < 1, (1 + t).square() / (4 * t), 1.0)
        # An opposed stake that stays opposed acts only through s.
        relative = row_max(torch.where((c + move > 0) & (move > 0), move / c.abs(), 0.0))
        s = terms.level / choice.threshold
        relative = torch.maximum(relative, (steepest - 1).clamp_min(1.0) * moves / s)
        growth = (-torch.log1p(-relative) * (2 + 4 / t)).exp()
        varied = row_sum(self.slopes(c, terms, choice) * move) * growth
        change = torch.where(varied < steepest * moves, varied, steepest * moves)
        return change, change


class SmoothBudget(_SmoothRule, BudgetRule):
    """Attention times effort sums to the budget."""

    kernel, _exact = "smooth.Budget", ExactBudget

    def _shift(
        self, c: Tensor, terms: Terms, temperature: Tensor, logits: Tensor, start: Tensor
    ) -> Tensor:
        tiny, budget = limits(c.dtype).price, terms.level

        def equation(shift: Tensor) -> tuple[Tensor, Tensor]:
            # What the entries above the threshold lack of 1 must balance what those below have.
            # In logarithms of those two tails, Newton's method stays fast on the plateaus.
            upper = above(logits, shift)
            lower = 1 - upper
            distance = (-(logits - shift).abs()).sigmoid()
            tail = terms.times_effort(distance)
            tail_slope = tail * (1 - distance)
            gap = budget - row_sum(terms.times_effort(upper))
            short = row_sum(tail * upper) + gap.clamp_min(tiny)
            excess = row_sum(tail * lower) + (-gap).clamp_min(tiny)
            slope = row_sum(tail_slope * upper) / short + row_sum(tail_slope * lower) / excess
            return (short / excess).log(), slope

        low = row_min(logits.nan_to_num(neginf=_HUGE)) - SATURATED_LOGIT
        high = row_max(logits) + SATURATED_LOGIT
        needed = row_sum(terms.times_effort((c > 0).to(c.dtype)))
        everything, nothing = budget >= needed, budget == 0
        shift = find_root(equation, low, high, everything | nothing, self.root_steps)
        return shift.masked_fill(everything, -torch.inf).masked_fill(nothing, torch.inf)

    def _threshold_derivatives(
        self, c: Tensor, terms: Terms, m: Tensor, slope: Tensor, direct: _DirectDerivatives
    ) -> tuple[_DirectDerivatives, Tensor]:
        # sum(effort dm + m d effort) = d beta
        inverse = reciprocal_or_zero(row_sum(terms.times_effort(slope)))
        moves = _DirectDerivatives(
            terms.times_effort(direct.stake) * inverse,
            row_sum(terms.times_effort(direct.temperature)) * inverse,
            None if direct.effort is None else (m - slope) * inverse,
        )
        return moves, -inverse
