"""Smooth attention: ``m = sigmoid((log(c / effort) - log threshold) / temperature)``."""

from __future__ import annotations  # The compiler of PyTorch 2.6 trips on nested functions' types.

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.base import row_max, row_min, row_sum
from ..precision import RESIDUAL_ULPS, limits, reciprocal_or_zero
from .exact import ExactBudget, ExactPrice
from .rule import Choice, RowJacobian, Rule, Sensitivity, Terms, above

Equation = Callable[[Tensor], tuple[Tensor, Tensor]]
"""A row's increasing function of the shift in its logits, and the slope."""

SATURATED_LOGIT = 750.0  # exp(-750) underflows, so the sigmoid is exactly 0 or 1 beyond it.
MOST_ROOT_STEPS = 200  # Enough to bisect any bracket down to rounding.
_HUGE = 1e30  # Stands in for infinity where that would be subtracted from itself.


def fixed_root_steps(temperature: object) -> int:
    """How many steps find every root, for a program that cannot ask whether they have.

    On random rows, 8 reached rounding at temperatures from 0.02 up. At 0.001 some need bisection.
    """
    return 10 if isinstance(temperature, (int, float)) and temperature >= 0.02 else 20


def _find_root(
    equation: Equation, low: Tensor, high: Tensor, done: Tensor, steps: int | None
) -> Tensor:
    """Safeguarded Newton on every row at once.

    It bisects when a step leaves the bracket, or is not half as long as the last but one.
    """
    eps = limits(low.dtype).eps
    shift = torch.zeros_like(low).clamp(low, high)
    older = previous = high - low
    for _ in range(steps or MOST_ROOT_STEPS):
        value, slope = equation(shift)
        step = value / slope
        size = step.abs()
        low, high = torch.where(value < 0, shift, low), torch.where(value > 0, shift, high)
        newton = shift - step
        # One more step squares an error this small down to rounding.
        close = size <= eps**0.5
        trusted = close | ((newton >= low) & (newton <= high) & (size <= older / 2))
        moved = torch.where(trusted, newton, (low + high) / 2)
        done = done | (value.abs() <= RESIDUAL_ULPS * eps) | (moved == shift)
        older, previous = previous, (moved - shift).abs()
        shift = torch.where(done, shift, moved)
        done = done | close
        if steps is None and done.all():
            break
    return shift


class _Partials(NamedTuple):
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
        logits = (terms.per_effort(c) / start).log() / temperature
        shift = self._shift(c, terms, temperature, logits, start)
        m = (logits - shift.clamp(-_HUGE, _HUGE)).sigmoid()
        return Choice(row_sum(m * c), start * (shift * temperature).exp(), m)

    def attention(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        assert choice.attention is not None
        return choice.attention

    def sensitivity(self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor) -> Sensitivity:
        # dm = slope * (dlog c - dlog effort - dlog threshold - logit(m) dt)
        assert terms.temperature is not None
        slope = m * (1.0 - m) / terms.temperature
        logits = torch.where(slope > limits(c.dtype).investment, m, 0.5).logit()
        by_effort = None if terms.effort is None else -slope / terms.effort
        direct = _Partials(slope * reciprocal_or_zero(c), -slope * logits, by_effort)
        moves, by_level = self._threshold_derivatives(c, terms, m, slope, direct)
        return Sensitivity(
            RowJacobian(direct.stake, -slope, moves.stake),
            -slope * by_level,
            direct.temperature - slope * moves.temperature,
            None if moves.effort is None else RowJacobian(direct.effort, -slope, moves.effort),
        )

    @abstractmethod
    def _shift(
        self, c: Tensor, terms: Terms, temperature: Tensor, logits: Tensor, start: Tensor
    ) -> Tensor:
        """What to subtract from each row's logits; infinite where attention is all or nothing."""

    @abstractmethod
    def _threshold_derivatives(
        self, c: Tensor, terms: Terms, m: Tensor, slope: Tensor, direct: _Partials
    ) -> tuple[_Partials, Tensor]:
        """Those of log threshold, from the row's equation; the one in the level comes second."""


class SmoothPrice(_SmoothRule):
    """The threshold times the unperceived stake equals the price."""

    priced = True
    _exact = ExactPrice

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
        return _find_root(equation, low, high, trivial, self.root_steps).masked_fill(
            trivial, -torch.inf
        )

    def _threshold_derivatives(
        self, c: Tensor, terms: Terms, m: Tensor, slope: Tensor, direct: _Partials
    ) -> tuple[_Partials, Tensor]:
        # s dlog threshold + sum((1 - m) dc - c dm) = s dlog price
        unperceived = row_sum((1.0 - m) * c)
        inverse = reciprocal_or_zero(unperceived + row_sum(slope * c))
        moves = _Partials(
            (m + slope - 1) * inverse,
            row_sum(direct.temperature * c) * inverse,
            None if direct.effort is None else direct.effort * c * inverse,
        )
        return moves, unperceived * inverse * reciprocal_or_zero(terms.level)


class SmoothBudget(_SmoothRule):
    """Attention times effort sums to the budget."""

    _exact = ExactBudget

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
        everything, nothing = budget >= row_sum(terms.times_effort(c.sign())), budget == 0
        shift = _find_root(equation, low, high, everything | nothing, self.root_steps)
        return shift.masked_fill(everything, -torch.inf).masked_fill(nothing, torch.inf)

    def _threshold_derivatives(
        self, c: Tensor, terms: Terms, m: Tensor, slope: Tensor, direct: _Partials
    ) -> tuple[_Partials, Tensor]:
        # sum(effort dm + m d effort) = d beta
        inverse = reciprocal_or_zero(row_sum(terms.times_effort(slope)))
        moves = _Partials(
            terms.times_effort(direct.stake) * inverse,
            row_sum(terms.times_effort(direct.temperature)) * inverse,
            None if direct.effort is None else (m - slope) * inverse,
        )
        return moves, -inverse
