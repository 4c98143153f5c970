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
from ..precision import limits, reciprocal_or_zero
from .exact import ExactBudget, ExactPrice
from .roots import find_root
from .rule import AttentionDerivatives, BudgetRule, Choice, PriceRule, RowJacobian, Rule, above
from .terms import Terms

# From a temperature of 1 on, the cost of complete attention is infinite; it is taken just short.
_NEARLY_COMPLETE = 1 - 1e-12
_FAR_STEP = 8.0  # The longest step in the logits that is taken unchecked.
_HUGE = 1e30  # Stands in for infinity where that would be subtracted from itself.


class _DirectDerivatives(NamedTuple):
    """Derivatives of attention at a fixed threshold; or, summed over a row, of log threshold."""

    stake: Tensor
    temperature: Tensor
    effort: Tensor | None


class _SmoothRule(Rule):
    smooth = takes_segments = True
    _exact: type[Rule]

    def choose(self, c: Tensor, terms: Terms, guess: Tensor | None = None) -> Choice:
        temperature = terms.temperature
        assert temperature is not None
        start = self._start(c, terms, guess)
        # The root is a shift of fixed logits, which stays accurate at any temperature.
        logits = (terms.per_effort(c) / start).clamp_min(0.0).log() / temperature
        shift = self._shift(c, terms, temperature, logits, start)
        m = (logits - shift.clamp(-_HUGE, _HUGE)).sigmoid()
        return Choice(self.rows.sum(m * c), start * (shift * temperature).exp(), m)

    def _start(self, c: Tensor, terms: Terms, guess: Tensor | None) -> Tensor:
        """A positive and finite threshold near the root."""
        if guess is None and self.rows.whole:
            guess = self._exact(self.tie).choose(c, terms).threshold
        elif guess is None:
            guess = self.rows.max(terms.per_effort(c))
            if self.priced:
                guess = guess.sqrt() * (terms.level / self.rows.sum(c)).sqrt()
        return torch.where((guess > 0) & (guess < limits(c.dtype).ceiling), guess, 1.0)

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

    kernel, _exact = "smooth.SmoothPriceRow", ExactPrice

    def choose_roughly(self, c: Tensor, terms: Terms, guess: Tensor | None, side: int) -> Choice:
        """Take one step of Newton's method on the threshold, and allow for what is left.

        As the threshold rises, s rises and ``price / threshold`` falls. They are equal at the
        root, so at any other threshold the true s lies between them.
        """
        t, price, total = terms.temperature, terms.level, self.rows.sum(c)
        assert t is not None
        start = torch.maximum(self._start(c, terms, guess), (price / total).nan_to_num(0, 0))
        against = (terms.per_effort(c) / start).log_().div_(-t)  # The logit of being ignored.
        ignored = against.sigmoid()
        stakes = ignored * c
        s = self.rows.sum(stakes)
        slope = t + 1 - self.rows.sum(stakes.mul_(ignored)) / s
        shift = ((price / (start * s)).log() / slope).nan_to_num(0.0).clamp(-_FAR_STEP, _FAR_STEP)
        threshold = start * (shift * t).exp()
        seen = self.rows.sum(against.add_(shift).neg_().sigmoid_().mul_(c))
        s, implied = total - seen, price / threshold
        doubt = (side * (s - implied)).clamp_min(0.0)
        # The logits are off by at most the log ratio of the two over t, which is the better bound
        # where little is perceived.
        share = 2 * doubt / (torch.minimum(s, implied) * t)
        doubt = torch.where((share >= 0) & (share < 1), torch.minimum(doubt, share * seen), doubt)
        perceived = torch.minimum((seen + side * doubt).clamp_min(0.0), total)
        return Choice(torch.where(price == 0, total, perceived), threshold)

    def slopes(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        # With q = m (1 - m) / t and Q = sum(q c), the slope is (Q + s (m + q)) / (s + Q).
        m = choice.attention
        assert m is not None and terms.temperature is not None
        q = (1.0 - m).mul_(m).div_(terms.temperature)
        s, Q = self.rows.sum((1.0 - m).mul_(c)), self.rows.sum(q * c)
        moving, free = s + Q > limits(c.dtype).investment, (terms.level == 0).to(c.dtype)
        common, own = (
            torch.where(moving, Q / (s + Q), free),
            torch.where(moving, s / (s + Q), 1 - free),
        )
        return q.add_(m).mul_(own).add_(common)

    def _shift(
        self, c: Tensor, terms: Terms, temperature: Tensor, logits: Tensor, start: Tensor
    ) -> Tensor:
        target, total = terms.level / start, self.rows.sum(c)

        def equation(shift: Tensor) -> tuple[Tensor, Tensor]:
            """``log(threshold * s / price)``."""
            ignored = (shift - logits).sigmoid()
            unperceived = self.rows.sum(ignored * c)
            slope = temperature + 1 - self.rows.sum(ignored.square() * c) / unperceived
            return (unperceived / target).log() + temperature * shift, slope

        # The unperceived stake is at most the total, and at least half of it above every stake.
        low = (target / total).log() / temperature
        high = torch.maximum(self.rows.max(logits), low + 1 / temperature)
        trivial = (terms.level == 0) | (total == 0)
        return find_root(equation, low, high, trivial, self.root_steps).masked_fill(
            trivial, -torch.inf
        )

    def _threshold_derivatives(
        self, c: Tensor, terms: Terms, m: Tensor, slope: Tensor, direct: _DirectDerivatives
    ) -> tuple[_DirectDerivatives, Tensor]:
        # s dlog threshold + sum((1 - m) dc - c dm) = s dlog price
        unperceived = self.rows.sum((1.0 - m) * c)
        inverse = reciprocal_or_zero(unperceived + self.rows.sum(slope * c))
        moves = _DirectDerivatives(
            (m + slope - 1) * inverse,
            self.rows.sum(direct.temperature * c) * inverse,
            None if direct.effort is None else direct.effort * c * inverse,
        )
        priced = terms.level > limits(c.dtype).price
        return moves, unperceived * inverse * priced / torch.where(priced, terms.level, 1.0)

    def envelope(
        self, c: Tensor, move: Tensor, terms: Terms, choice: Choice
    ) -> tuple[Tensor, Tensor]:
        """The moves times the steepest slopes in their box, by interval arithmetic.

        If no log stake moves by more than x, nor does log s, and no logit by more than 2 x / t.
        A slope is ``1 + (m + q - 1) / (1 + Q / s)``, in the letters of ``slopes``.
        """
        m, t, limit = choice.attention, terms.temperature, limits(c.dtype)
        assert m is not None and t is not None
        stretch = 1 / (1 - self.rows.max((move / c).nan_to_num_(0.0)).clamp_max(1.0))
        # The logarithm of the stretch is at most the stretch less 1.
        factor = (2 / t * (stretch - 1)).exp()
        # Attention that rounded to 0 or 1 may be this far from it.
        against = (1.0 - m).clamp_min_(limit.eps).div_(m.clamp_min(limit.price))
        low, high = 1 / (1 + against * factor), 1 / (1 + against / factor)
        nearest = torch.minimum(low.clamp_min(0.5), high)
        q = nearest * (1.0 - nearest) / t
        least_Q = self.rows.sum(c * torch.minimum(low * (1.0 - low), high * (1.0 - high))) / t
        s, paid = self.rows.sum((1.0 - m) * c), (terms.level > 0).to(c.dtype)
        most = torch.where(s > 0, 1 / (1 + least_Q / (s * stretch.square())), paid)
        least = torch.where(s > 0, 1 / (1 + self.rows.sum(c * q) * stretch.square() / s), 0.0)
        excess = high + q - 1.0
        change = self.rows.sum(move * (1.0 + torch.maximum(excess * most, excess * least)))
        return change, change


class _OpposedSmoothPrice(SmoothPrice):
    """Smooth attention at a price in a turned row, where s is a difference that can cancel."""

    kernel = "opposed.OpposedPriceRow"
    choose_roughly = Rule.choose_roughly

    def _shift(
        self, c: Tensor, terms: Terms, temperature: Tensor, logits: Tensor, start: Tensor
    ) -> Tensor:
        positive, total = c.clamp_min(0.0), self.rows.sum(c)
        opposed, target = self.rows.sum(positive - c), terms.level / start

        def equation(shift: Tensor) -> tuple[Tensor, Tensor]:
            """``log(ignored positive stake / (opposed + price / threshold))``."""
            ignored = (shift - logits).sigmoid()
            found, allowed = (
                self.rows.sum(ignored * positive),
                target * (-temperature * shift).exp(),
            )
            slope = 1 - self.rows.sum(ignored.square() * positive) / found
            wanted = opposed + allowed
            return (found / wanted).log(), slope + temperature * allowed / wanted

        # At the low end no more is ignored than is opposed. At the high end at most half of the
        # total is perceived, and the price allows at most the other half.
        least, whole = (target / total).log() / temperature, total + opposed
        lowest = self.rows.min(logits.nan_to_num(neginf=_HUGE))
        low = torch.maximum(least, lowest - (whole / opposed).log())
        high = torch.maximum(
            least + 1 / temperature, self.rows.max(logits) + (2 * whole / total).log()
        )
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
        t, moves = terms.temperature, self.rows.sum(move)
        steepest = torch.where(t < 1, (1 + t).square() / (4 * t), 1.0)
        # An opposed stake that stays opposed acts only through s.
        relative = self.rows.max(torch.where((c + move > 0) & (move > 0), move / c.abs(), 0.0))
        s = terms.level / choice.threshold
        relative = torch.maximum(relative, (steepest - 1).clamp_min(1.0) * moves / s)
        growth = (-torch.log1p(-relative) * (2 + 4 / t)).exp()
        varied = self.rows.sum(self.slopes(c, terms, choice) * move) * growth
        change = torch.where(varied < steepest * moves, varied, steepest * moves)
        return change, change


class SmoothBudget(_SmoothRule, BudgetRule):
    """Attention times effort sums to the budget."""

    kernel, _exact = "smooth.SmoothBudgetRow", ExactBudget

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
            gap = budget - self.rows.sum(terms.times_effort(upper))
            short = self.rows.sum(tail * upper) + gap.clamp_min(tiny)
            excess = self.rows.sum(tail * lower) + (-gap).clamp_min(tiny)
            slope = (
                self.rows.sum(tail_slope * upper) / short
                + self.rows.sum(tail_slope * lower) / excess
            )
            return (short / excess).log(), slope

        low = self.rows.min(logits.nan_to_num(neginf=_HUGE)) - SATURATED_LOGIT
        high = self.rows.max(logits) + SATURATED_LOGIT
        needed = self.rows.sum(terms.times_effort((c > 0).to(c.dtype)))
        everything, nothing = budget >= needed, budget == 0
        shift = find_root(equation, low, high, everything | nothing, self.root_steps)
        return shift.masked_fill(everything, -torch.inf).masked_fill(nothing, torch.inf)

    def _threshold_derivatives(
        self, c: Tensor, terms: Terms, m: Tensor, slope: Tensor, direct: _DirectDerivatives
    ) -> tuple[_DirectDerivatives, Tensor]:
        # sum(effort dm + m d effort) = d beta
        inverse = reciprocal_or_zero(self.rows.sum(terms.times_effort(slope)))
        moves = _DirectDerivatives(
            terms.times_effort(direct.stake) * inverse,
            self.rows.sum(terms.times_effort(direct.temperature)) * inverse,
            None if direct.effort is None else (m - slope) * inverse,
        )
        return moves, -inverse
