"""Exact attention in one row. ``attention/exact.py`` has the same rules for tensors.

No row is sorted. One pass splits it at the last threshold, and the two ratios next to the split
usually settle the new one. If not, they narrow a bracket, whose middle is tried next. A negative
stake is below every threshold, and so counts among the ignored.
"""

import math

from ..runtime import (
    Lanes,
    Packs,
    from_bits,
    inline,
    kernel,
    max_of,
    maximum,
    min_of,
    minimum,
    sum_of,
    to_bits,
    where,
)
from ..state import LEAST_INVESTMENT, LEAST_PRICE, LEAST_STAKE, ROUNDING_BAND, Row

_MOST_SPLITS = 80  # Bisecting the bits of a float takes 64.
_NEAR_SPLITS = 2  # So many splits step to the next entry before a search sets in.


@inline
def _split(row: Row, pivot: float) -> tuple[float, float, float, float, float]:
    """Split the row at a ratio.

    Returns the stake, the effort and the least ratio of the entries above it, and then the stake
    and the greatest ratio of the others.
    """
    above, spent, least, below, greatest = 0.0, 0.0, math.inf, 0.0, 0.0
    for p in range(row.packs):
        c, ratio = row.stake[p], row.ratio[p]
        watched = ratio > pivot
        above += where(watched, c, 0.0)
        spent += where(watched, row.effort[p], 0.0)
        least = minimum(least, where(watched, ratio, math.inf))
        below += where(watched, 0.0, c)
        greatest = maximum(greatest, where(watched, 0.0, ratio))
    return sum_of(above), sum_of(spent), min_of(least), sum_of(below), max_of(greatest)


@inline
def _middle(low: float, high: float) -> float:
    """A number near the geometric mean of the two, and below ``high``."""
    return from_bits(to_bits(low) + (to_bits(high) - to_bits(low)) // 2)


@inline
def _band(row: Row) -> tuple[float, float]:
    """The range of the marginal ratios: above the first number, and up to the second."""
    return row.threshold * (1 - row.band), row.threshold * (1 + row.band)


@inline
def _marginal(row: Row) -> tuple[float, float, float, float]:
    """The marginal entries' stake C and effort K, the ignored stake, and the effort above them."""
    (low, high), C, K, ignored, spent = _band(row), 0.0, 0.0, 0.0, 0.0
    for p in range(row.packs):
        seen, full = row.ratio[p] > low, row.ratio[p] > high
        C += where(seen ^ full, row.stake[p], 0.0)
        K += where(seen ^ full, row.effort[p], 0.0)
        ignored += where(seen, 0.0, row.stake[p])
        spent += where(full, row.effort[p], 0.0)
    return sum_of(C), sum_of(K), sum_of(ignored), sum_of(spent)


@inline
def _pull_marginal(row: Row) -> tuple[float, float, float]:
    """C and K, and the gradient of the fraction of attention that the marginal entries share."""
    (low, high), grad_fraction = _band(row), 0.0
    for p in range(row.packs):
        marginal = (row.ratio[p] > low) ^ (row.ratio[p] > high)
        grad_fraction += where(marginal, row.grad_attention[p], 0.0)
    C, K, _, _ = _marginal(row)
    return C, K, sum_of(grad_fraction) + row.grad_perceived * C


@inline
def _fill(row: Row, out: Packs, ignored: float, marginal: float) -> None:
    """Give the ignored and the marginal entries these values, and the fully watched ones 1."""
    low, high = _band(row)
    for p in range(row.packs):
        out[p] = where(row.ratio[p] > high, 1.0, where(row.ratio[p] > low, marginal, ignored))


@inline
def _fraction(value: Lanes) -> Lanes:
    """The value clipped to [0, 1], with NaN as 0."""
    return minimum(maximum(0.0, value), 1.0)


@inline
def reciprocal_or_zero(value: Lanes) -> Lanes:
    return where(value > LEAST_INVESTMENT, 1.0 / value, 0.0)


@kernel
def add_at_zero_stakes(row: Row, factor: float) -> None:
    """Add to ``out`` the attention that what is left of a budget would give a new stake."""
    spent = 0.0
    for p in range(row.packs):
        spent += where(row.stake[p] > 0.0, row.effort[p], 0.0)
    unspent = row.level - sum_of(spent)
    for p in range(row.packs):
        row.out[p] += where(row.stake[p] > 0.0, 0.0, factor * _fraction(unspent / row.effort[p]))


class ExactPriceRow:
    """The threshold times the unperceived stake is the price."""

    @staticmethod
    def choose(row: Row) -> float:
        price, pivot, effort = maximum(row.level, LEAST_PRICE), row.threshold, row.least_effort
        low, high = 0.0, math.inf
        for _ in range(_MOST_SPLITS):
            above, _, next_up, below, next_down = _split(row, pivot)
            # The unperceived stake, if at most one of the two entries at the split is marginal.
            s = minimum(maximum(below, price / next_up), price / next_down)
            least, most = below - effort * next_down, below + effort * next_up
            found = not ((s < least) | (s > most))
            if not found:
                low = maximum(low, next_up if s > most else price / maximum(least, 0.0))
                high = minimum(high, price / maximum(most, 0.0) if s > most else next_down)
            if found or not low < high:
                row.threshold = price / s
                # Who ignores just what is below perceives the rest, to the last bit.
                return maximum(above + (below - s), 0.0)
            # At no price the threshold is the least ratio, which needs no search.
            pivot = low if row.level == 0 else _middle(low, high)
        return math.nan

    @staticmethod
    def attend(row: Row) -> float:
        C, _, ignored, _ = _marginal(row)
        _fill(row, row.attention, 0.0, _fraction(1 - (row.level / row.threshold - ignored) / C))
        return 0.0

    @staticmethod
    def slopes(row: Row) -> float:
        # With a marginal entry the perceived stake is sum(c) - price K / C: every neighbor counts.
        C, K, _, _ = _marginal(row)
        per_stake = 1 / maximum(C, LEAST_STAKE)
        ignored = where((C > 0) | (row.level == 0), 1.0, 0.0)
        _fill(row, row.out, ignored, 1 + row.level * per_stake * (K * per_stake))
        return 0.0

    @staticmethod
    def envelope(row: Row) -> float:
        """``_fall`` and ``_rise`` in ``attention/exact.py`` derive both bounds."""
        threshold = row.threshold
        if row.falling:
            total, ignored, lowest, most_opposed = 0.0, 0.0, math.inf, 0.0
            for p in range(row.packs):
                watched = row.ratio[p] >= threshold * (1 - ROUNDING_BAND)
                lowered = row.stake[p] - row.move[p]
                ratio = lowered / row.effort[p]
                total += lowered
                ignored += where(watched, 0.0, lowered)
                lowest = minimum(lowest, where(watched, ratio, math.inf))
                most_opposed = minimum(most_opposed, ratio)
            S = sum_of(total)
            if min_of(lowest) < math.inf:
                s = maximum(sum_of(ignored), row.level / maximum(min_of(lowest), LEAST_STAKE))
                row.fall = row.perceived - (S - s)
            else:
                row.fall = (
                    -S if row.sign and S < 0 and S * min_of(most_opposed) > row.level else 0.0
                )
        if row.rising:
            total, in_part, highest = 0.0, 0.0, 0.0
            for p in range(row.packs):
                partial = row.ratio[p] < threshold * (1 + ROUNDING_BAND)
                raised = row.stake[p] + row.move[p]
                total += raised
                in_part += where(partial, raised, 0.0)
                highest = maximum(highest, where(partial, raised / row.effort[p], 0.0))
            S, tangent = sum_of(total), row.level / threshold * (2 - max_of(highest) / threshold)
            row.rise = S - minimum(sum_of(in_part), tangent) - row.perceived
            if row.perceived == 0 and S * max_of(highest) <= row.level:
                row.rise = 0.0
        return 0.0

    @staticmethod
    def pull_back(row: Row) -> float:
        # The marginal fraction is 1 - (price K / C - ignored) / C.
        (low, high), price, v = _band(row), row.level, row.grad_perceived
        C, K, grad_fraction = _pull_marginal(row)
        per_stake = reciprocal_or_zero(C)
        grad_price = -grad_fraction * per_stake * per_stake
        grad_C, grad_K = -grad_price * price * K * per_stake, grad_price * price
        # At no price, a stake of zero would be watched as soon as it is any more.
        grad_ignored = v if price == 0 else grad_fraction * per_stake
        for p in range(row.packs):
            m, marginal = row.attention[p], (row.ratio[p] > low) ^ (row.ratio[p] > high)
            row.out[p] = v * m + (1.0 - m) * grad_ignored + where(marginal, grad_C, 0.0)
            row.grad_effort[p] = where(marginal, grad_K, 0.0)
        row.grad_level = grad_price * K
        return 0.0


@inline
def _spend(row: Row, out: Packs) -> None:
    _, K, _, spent = _marginal(row)
    _fill(row, out, 0.0, _fraction((row.level - spent) / K))


class ExactBudgetRow:
    """The threshold is the first ratio that the budget cannot buy whole, or zero."""

    @staticmethod
    def choose(row: Row) -> float:
        # Efforts that add up to the budget but for rounding fit within it.
        budget, pivot = row.level * (1 + ROUNDING_BAND), row.threshold
        low, high = 0.0, math.inf
        for split in range(_MOST_SPLITS):
            above, spent, next_up, _, next_down = _split(row, pivot)
            fits = spent <= budget
            low, high = where(fits, low, next_up), where(fits, next_down, high)
            too_dear, just_over = (
                spent + row.least_effort > budget,
                spent - row.least_effort <= budget,
            )
            if (fits & (too_dear | (not low < high))) | ((not fits) & just_over):
                row.threshold = threshold = where(fits, high, low)
                # The threshold is also the budget's multiplier; this is the dual optimum.
                return maximum(above - spent * threshold, 0.0) + row.level * threshold
            if low > 0 and high < math.inf:
                pivot = _middle(low, high)
            elif split < _NEAR_SPLITS:
                # The threshold has seldom moved far: try one entry further.
                pivot = low if low > 0 else from_bits(to_bits(high) - 1)
            else:
                pivot = math.inf if low > 0 else 0.0
        return math.nan

    @staticmethod
    def attend(row: Row) -> float:
        _spend(row, row.attention)
        return 0.0

    @staticmethod
    def slopes(row: Row) -> float:
        _spend(row, row.out)
        if row.threshold == 0:
            add_at_zero_stakes(row, 1.0)
        return 0.0

    @staticmethod
    def pull_back(row: Row) -> float:
        # The marginal fraction is (beta - the effort of the fully watched) / K.
        _, K, grad_fraction = _pull_marginal(row)
        row.grad_level = grad_fraction * reciprocal_or_zero(K)
        for p in range(row.packs):
            row.out[p] = row.grad_perceived * row.attention[p]
            row.grad_effort[p] = -row.grad_level * row.attention[p]
        if row.threshold == 0:
            add_at_zero_stakes(row, row.grad_perceived)
        return 0.0
