"""Smooth attention in one row. ``attention/smooth.py`` has the same rules for tensors.

The unknown is a shift of fixed logits. Their odds are computed once, so that a step of the root
finder takes a division for each entry, where the sigmoid would take an exponential.
"""

import math
from collections.abc import Callable

from ...attention.smooth import MOST_ROOT_STEPS, SATURATED_LOGIT
from ...precision import RESIDUAL_ULPS
from .exact import add_at_zero_stakes, reciprocal_or_zero
from .limits import CEILING, EPS, LEAST_INVESTMENT, LEAST_PRICE
from .native import inline, kernel
from .state import Row

Equation = Callable[[Row, float, float, float], tuple[float, float]]
"""Of the row, the threshold that its logits are for, their shift, and what that divides odds by."""

_LARGEST_LOGIT = 700.0  # Its odds are still finite.
_FARTHEST_SHIFT = 30.0  # Beyond this, odds that were capped or underflowed could matter.
_CLOSE = EPS**0.5  # One more Newton step squares an error this small down to rounding.


@inline
def _set_logits(row: Row, start: float) -> tuple[float, float]:
    """For the threshold ``start``. Returns the least and the greatest of the positive stakes'."""
    ratio, logit, per_start, sharpness = row.ratio, row.logit, 1 / start, 1 / row.temperature
    least, greatest = math.inf, -math.inf
    for j in range(row.size):
        logit[j] = z = math.log(ratio[j] * per_start) * sharpness
        least, greatest = min(least, z if z > -math.inf else math.inf), max(greatest, z)
    return least, greatest


@inline
def _set_odds(row: Row, shift: float) -> None:
    logit, odds = row.logit, row.odds
    for j in range(row.size):
        odds[j] = math.exp(min(logit[j] - shift, _LARGEST_LOGIT))


@inline
def _set_attention(row: Row, y: float) -> float:
    """With the odds divided by y. Returns the perceived stake."""
    stake, odds, m, perceived = row.stake, row.odds, row.attention, 0.0
    for j in range(row.size):
        m[j] = odds[j] / (odds[j] + y)
        perceived += m[j] * stake[j]
    return perceived


@kernel
def _watch_all(row: Row, attention: float) -> float:
    perceived = 0.0
    for j in range(row.size):
        row.attention[j] = attention * (row.stake[j] > 0)
        perceived += attention * row.stake[j]
    row.threshold = 0.0 if attention else math.inf
    return perceived


def _root_finder(equation: Equation) -> Callable[[Row, float, float, float], float]:
    """Safeguarded Newton on an increasing function of the shift, which also gives its slope."""

    @inline
    def find(row: Row, start: float, low: float, high: float) -> float:
        base = shift = min(max(0.0, low), high)
        _set_odds(row, base)
        older = previous = high - low
        y = 1.0
        for _ in range(MOST_ROOT_STEPS):
            value, slope = equation(row, start, shift, y)
            step = value / slope
            if abs(value) <= RESIDUAL_ULPS * EPS:
                break
            if abs(step) <= _CLOSE:
                shift, y = shift - step, y * (1 - step)
                break
            low, high = (shift, high) if value < 0 else (low, shift)
            # Bisect if the step leaves the bracket, or is not half as long as the last but one.
            trusted = low <= shift - step <= high and abs(step) <= older / 2
            moved = shift - step if trusted else (low + high) / 2
            if moved == shift:
                break
            older, previous, shift = previous, abs(moved - shift), moved
            if abs(shift - base) > _FARTHEST_SHIFT:
                base = shift
                _set_odds(row, base)
            y = math.exp(shift - base)
        row.threshold = start * math.exp(shift * row.temperature)
        return _set_attention(row, y)

    return find


@inline
def _price_equation(row: Row, start: float, shift: float, y: float) -> tuple[float, float]:
    """``log(threshold * s / price)``."""
    stake, odds, unperceived, squares = row.stake, row.odds, 0.0, 0.0
    for j in range(row.size):
        ignored = y / (odds[j] + y)
        unperceived += ignored * stake[j]
        squares += ignored * ignored * stake[j]
    value = math.log(unperceived * (start / row.level)) + row.temperature * shift
    return value, row.temperature + 1 - squares / unperceived


@inline
def _budget_equation(row: Row, start: float, shift: float, y: float) -> tuple[float, float]:
    # What the entries above the threshold lack of 1 must balance what those below have.
    # In logarithms of those two tails, Newton's method stays fast on the plateaus.
    effort, odds = row.effort, row.odds
    spent = short = excess = short_slope = excess_slope = 0.0
    for j in range(row.size):
        upper, distance = odds[j] > y, min(odds[j], y) / (odds[j] + y)
        tail = effort[j] * distance
        spent += effort[j] * upper
        short, excess = short + tail * upper, excess + tail * (not upper)
        short_slope += tail * (1 - distance) * upper
        excess_slope += tail * (1 - distance) * (not upper)
    short += max(row.level - spent, LEAST_PRICE)
    excess += max(spent - row.level, LEAST_PRICE)
    return math.log(short / excess), short_slope / short + excess_slope / excess


_price_root, _budget_root = _root_finder(_price_equation), _root_finder(_budget_equation)


@inline
def _spread(row: Row) -> tuple[float, float, float]:
    """The unperceived stake s; and with ``q = m (1 - m) / t``, the sums of q c and of q effort."""
    stake, effort, m = row.stake, row.effort, row.attention
    unperceived = by_stake = by_effort = 0.0
    for j in range(row.size):
        unperceived += (1 - m[j]) * stake[j]
        by_stake += m[j] * (1 - m[j]) * stake[j]
        by_effort += m[j] * (1 - m[j]) * effort[j]
    return unperceived, by_stake / row.temperature, by_effort / row.temperature


@inline
def _grad_log_threshold(row: Row) -> float:
    """With the threshold's own equation left out."""
    stake, m, grad, v, total = row.stake, row.attention, row.grad_attention, row.grad_perceived, 0.0
    for j in range(row.size):
        total += (grad[j] + v * stake[j]) * m[j] * (1 - m[j])
    return -total / row.temperature


@inline
def _pull_logits(row: Row, on_stake: float, on_effort: float) -> None:
    """The gradients at a fixed threshold, if that of m also has these multiples of c and effort.

    ``dm = q (dlog c - dlog effort - logit(m) dt)``, and the perceived stake has ``m dc`` as well.
    """
    stake, effort, m, v = row.stake, row.effort, row.attention, row.grad_perceived
    sharpness, grad_temperature = 1 / row.temperature, 0.0
    for j in range(row.size):
        q = m[j] * (1 - m[j]) * sharpness
        grad = q * (row.grad_attention[j] + (v + on_stake) * stake[j] + on_effort * effort[j])
        row.out[j] = v * m[j] + grad * reciprocal_or_zero(stake[j])
        row.grad_effort[j] = -grad / effort[j]
        if row.wants_temperature and q > LEAST_INVESTMENT:
            grad_temperature -= grad * math.log(m[j] / (1 - m[j]))
    row.grad_temperature = grad_temperature


class _Smooth:
    @staticmethod
    def attend(row: Row) -> float:
        """``choose`` has done it."""
        return 0.0


class Price(_Smooth):
    """The threshold times the unperceived stake is the price."""

    @staticmethod
    def choose(row: Row) -> float:
        total = largest = 0.0
        for j in range(row.size):
            total, largest = total + row.stake[j], max(largest, row.ratio[j])
        if row.level == 0 or total == 0:
            return _watch_all(row, 1.0)
        # The unperceived stake is at most the total, and at least half of it above every stake.
        least = row.level / total
        start = row.threshold
        if not 0 < start < CEILING:
            start = math.sqrt(least) * math.sqrt(largest)
        start = max(start, least)
        low = math.log(least / start) / row.temperature
        high = max(_set_logits(row, start)[1], low + 1 / row.temperature)
        return _price_root(row, start, low, high)

    @staticmethod
    def slopes(row: Row) -> float:
        # With Q = sum(q c), the slope is (Q + s (m + q)) / (s + Q).
        m, out, sharpness = row.attention, row.out, 1 / row.temperature
        s, Q, _ = _spread(row)
        common, own = Q * reciprocal_or_zero(s + Q), s * reciprocal_or_zero(s + Q)
        if not s + Q > LEAST_INVESTMENT:
            common, own = (1.0, 0.0) if row.level == 0 else (0.0, 1.0)
        for j in range(row.size):
            out[j] = common + own * m[j] * (1 + (1 - m[j]) * sharpness)
        return 0.0

    @staticmethod
    def envelope(row: Row) -> float:
        """The offsets times the steepest slopes in their box, by interval arithmetic.

        If no log stake moves by more than x, nor does log s, and no logit by more than 2 x / t.
        A slope is ``1 + (m + q - 1) / (1 + Q / s)``.
        """
        stake, m, offset, out = row.stake, row.attention, row.offset, row.out
        widest = s = 0.0
        for j in range(row.size):
            widest = max(widest, offset[j] * (stake[j] > 0))
            s += (1 - m[j]) * stake[j]
        stretch, sharpness = 1 / (1 - min(widest, 1.0)), 1 / row.temperature
        factor = stretch ** (2 * sharpness)
        least_Q = most_Q = 0.0
        for j in range(row.size):
            # Attention that rounded to 0 or 1 may be this far from it.
            seen, unseen = max(m[j], LEAST_PRICE), max(1 - m[j], EPS)
            low, high = seen / (seen + unseen * factor), seen / (seen + unseen / factor)
            nearest = min(max(0.5, low), high)
            q = nearest * (1 - nearest) * sharpness
            least_Q += stake[j] * min(low * (1 - low), high * (1 - high)) * sharpness
            most_Q += stake[j] * q
            out[j] = high + q - 1
        most, least = 1 / (1 + least_Q / (s * stretch**2)), 1 / (1 + most_Q * stretch**2 / s)
        if not s > 0:
            most, least = (0.0, 0.0) if row.level == 0 else (1.0, 0.0)
        change = 0.0
        for j in range(row.size):
            change += stake[j] * offset[j] * (1 + max(out[j] * most, out[j] * least))
        return change

    @staticmethod
    def pull_back(row: Row) -> float:
        # s dlog threshold + sum((1 - m) dc - c dm) = s dlog price
        s, Q, _ = _spread(row)
        multiplier = _grad_log_threshold(row) * reciprocal_or_zero(s + Q)
        _pull_logits(row, multiplier, 0.0)
        on_ignored = row.grad_perceived if row.level == 0 else -multiplier
        for j in range(row.size):
            row.out[j] += on_ignored * (1 - row.attention[j])
        row.grad_level = multiplier * s * reciprocal_or_zero(row.level)
        return 0.0


class Budget(_Smooth):
    """Attention times effort sums to the budget."""

    @staticmethod
    def choose(row: Row) -> float:
        total = everything = 0.0
        for j in range(row.size):
            total += row.stake[j]
            everything += row.effort[j] * (row.stake[j] > 0)
        if row.level == 0 or row.level >= everything:
            return _watch_all(row, 1.0 if row.level > 0 else 0.0)
        start = row.threshold if 0 < row.threshold < CEILING else total / everything
        least, greatest = _set_logits(row, start)
        return _budget_root(row, start, least - SATURATED_LOGIT, greatest + SATURATED_LOGIT)

    @staticmethod
    def slopes(row: Row) -> float:
        stake, effort, m, out = row.stake, row.effort, row.attention, row.out
        _, by_stake, by_effort = _spread(row)
        mean_ratio, sharpness = by_stake * reciprocal_or_zero(by_effort), 1 / row.temperature
        for j in range(row.size):
            gain = (stake[j] - mean_ratio * effort[j]) * reciprocal_or_zero(stake[j])
            out[j] = m[j] * (1 + (1 - m[j]) * sharpness * gain)
        if row.threshold == 0:
            add_at_zero_stakes(row, 1.0)
        return 0.0

    @staticmethod
    def pull_back(row: Row) -> float:
        # sum(effort dm + m d effort) = d beta
        multiplier = _grad_log_threshold(row) * reciprocal_or_zero(_spread(row)[2])
        _pull_logits(row, 0.0, multiplier)
        for j in range(row.size):
            row.grad_effort[j] += multiplier * row.attention[j]
        row.grad_level = -multiplier
        if row.threshold == 0:
            add_at_zero_stakes(row, row.grad_perceived)
        return 0.0
