"""Smooth attention: ``m = sigmoid((log c - log threshold) / temperature)``."""

from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from ..network.base import row_max, row_min, row_sum
from ..precision import limits, reciprocal_or_zero
from .exact import ExactBudget, ExactPrice
from .rule import Choice, Rule, Sensitivity, Terms, above

Equation = Callable[[Tensor], tuple[Tensor, Tensor]]
"""A row's increasing function of the shift in its logits, and the slope."""

_SATURATED = 750.0
_MOST_STEPS = 200


def _find_root(equation: Equation, low: Tensor, high: Tensor, done: Tensor) -> Tensor:
    """Newton's method on every row at once, bisecting whenever it strays or dawdles."""
    eps = limits(low.dtype).eps
    shift = torch.zeros_like(low).clamp(low, high)
    older = previous = high - low
    for _ in range(_MOST_STEPS):
        value, slope = equation(shift)
        step = value / slope
        size = step.abs()
        low, high = torch.where(value < 0, shift, low), torch.where(value > 0, shift, high)
        newton = shift - step
        # One more step squares an error this small down to rounding.
        close = size <= eps**0.5
        trusted = close | ((newton >= low) & (newton <= high) & (size <= older / 2))
        moved = torch.where(trusted, newton, (low + high) / 2)
        done = done | (value.abs() <= 4 * eps) | (moved == shift)
        older, previous = previous, (moved - shift).abs()
        shift = torch.where(done, shift, moved)
        done = done | close
        if done.all():
            break
    return shift


class _SmoothRule(Rule):
    smooth = True
    _exact: type[Rule]

    def choose(self, c: Tensor, terms: Terms, hint: Choice | None) -> Choice:
        (level, temperature), total = terms, row_sum(c)
        guess = self._guess(hint or self._exact(self.tie).choose(c, terms, None), total)
        start = torch.where((guess > 0) & (guess < limits(c.dtype).ceiling), guess, 1.0)
        # The root is a shift of fixed logits, which stays accurate at any temperature.
        logits = (c / start).log_().div_(temperature)
        shift = self._shift(c, logits, start, level, temperature)
        m = logits.sub_(shift.clamp(-1e30, 1e30)).sigmoid_()
        return Choice(row_sum(m * c), start * (shift * temperature).exp(), total, m)

    def attention(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        assert choice.attention is not None
        return choice.attention

    def sensitivity(self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor) -> Sensitivity:
        level, temperature = terms
        bend = m * (1.0 - m) / temperature
        logits = torch.where(bend > limits(c.dtype).investment, m, 0.5).logit()
        own, heat = bend * reciprocal_or_zero(c), bend * logits
        pull, by_level, by_heat = self._threshold_moves(c, m, bend, own, heat, level)
        return Sensitivity(own, -bend, pull, [-bend * by_level, -heat - bend * by_heat])

    @abstractmethod
    def _shift(
        self, c: Tensor, logits: Tensor, start: Tensor, level: Tensor, temperature: Tensor
    ) -> Tensor:
        """What to subtract from each row's logits; infinite where attention is all or nothing."""

    @abstractmethod
    def _threshold_moves(
        self, c: Tensor, m: Tensor, bend: Tensor, own: Tensor, heat: Tensor, level: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The log threshold's derivatives in the stakes and the two terms."""


class SmoothPrice(_SmoothRule):
    """The threshold times the unperceived stake equals the price."""

    priced = True
    _exact = ExactPrice

    def _shift(
        self, c: Tensor, logits: Tensor, start: Tensor, level: Tensor, temperature: Tensor
    ) -> Tensor:
        target, total = level / start, row_sum(c)

        def equation(shift: Tensor) -> tuple[Tensor, Tensor]:
            ignored = (shift - logits).sigmoid_()
            missed = ignored * c
            unperceived = row_sum(missed)
            slope = temperature + 1 - row_sum(missed.mul_(ignored)) / unperceived
            return (unperceived / target).log_().addcmul_(temperature, shift), slope

        # The unperceived stake is at most the total, and at least half of it above every stake.
        low = (target / total).log_().div_(temperature)
        high = torch.maximum(row_max(logits), low + 1 / temperature)
        trivial = (level == 0) | (total == 0)
        return _find_root(equation, low, high, trivial).masked_fill_(trivial, -torch.inf)

    def _threshold_moves(
        self, c: Tensor, m: Tensor, bend: Tensor, own: Tensor, heat: Tensor, level: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        unperceived = row_sum((1.0 - m) * c)
        gain = reciprocal_or_zero(unperceived + row_sum(bend * c))
        by_level = unperceived * gain * reciprocal_or_zero(level)
        return (m + bend - 1) * gain, by_level, -row_sum(heat * c) * gain


class SmoothBudget(_SmoothRule):
    """Attention sums to the budget."""

    _exact = ExactBudget

    def _shift(
        self, c: Tensor, logits: Tensor, start: Tensor, level: Tensor, temperature: Tensor
    ) -> Tensor:
        tiny = limits(c.dtype).free

        def equation(shift: Tensor) -> tuple[Tensor, Tensor]:
            # Balancing the logarithms of the two tails keeps Newton fast on the plateaus.
            upper = above(logits, shift)
            tail = (logits - shift).abs_().neg_().sigmoid_()
            bend = tail.addcmul(tail, tail, value=-1)
            gap = level - row_sum(upper)
            lower = 1 - upper
            short = row_sum(tail * upper) + gap.clamp_min(tiny)
            excess = row_sum(tail * lower) + (-gap).clamp_min(tiny)
            slope = row_sum(bend * upper) / short + row_sum(bend * lower) / excess
            return (short / excess).log_(), slope

        low = row_min(logits.nan_to_num(neginf=1e30)) - _SATURATED
        high = row_max(logits) + _SATURATED
        everything, nothing = level >= row_sum(c.sign()), level == 0
        shift = _find_root(equation, low, high, everything | nothing)
        return shift.masked_fill_(everything, -torch.inf).masked_fill_(nothing, torch.inf)

    def _threshold_moves(
        self, c: Tensor, m: Tensor, bend: Tensor, own: Tensor, heat: Tensor, level: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        gain = reciprocal_or_zero(row_sum(bend))
        return own * gain, -gain, -row_sum(heat) * gain
