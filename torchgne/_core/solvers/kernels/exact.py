"""Exact attention in one row. ``attention/exact.py`` has the same rules for tensors.

No row is sorted. One pass splits it at the last threshold, and the two ratios next to the split
usually settle the new one. If not, they narrow a bracket, whose middle is tried next.
"""

import math

from .limits import LEAST_INVESTMENT, LEAST_PRICE, LEAST_STAKE, ROUNDING_BAND
from .native import from_bits, inline, kernel, to_bits
from .state import Row
from .structs import Floats

_MOST_SPLITS = 80  # Bisecting the bits of a float takes 64.
_NEAR_SPLITS = 2
_INFINITY_BITS = 0x7FF0 << 48


@inline
def _split(row: Row, pivot: float) -> tuple[float, float, float, float, float]:
    """Above a ratio: stake, effort and least ratio. Up to it: stake and greatest ratio."""
    stake, effort, ratio = row.stake, row.effort, row.ratio
    above, spent, below, least, greatest = 0.0, 0.0, 0.0, _INFINITY_BITS, 0
    for j in range(row.size):
        c, k, bits = stake[j], effort[j], to_bits(ratio[j])
        watched = bits > to_bits(pivot)
        above += c * watched
        spent += k * watched
        below += c - c * watched
        least = min(least, bits if watched else _INFINITY_BITS)
        greatest = max(greatest, 0 if watched else bits)
    return above, spent, from_bits(least), below, from_bits(greatest)


@inline
def _middle(low: float, high: float) -> float:
    """About the geometric mean, and below ``high``."""
    return from_bits(to_bits(low) + (to_bits(high) - to_bits(low)) // 2)


@inline
def _marginal(row: Row) -> tuple[float, float, float, float]:
    """The marginal entries' stake C and effort K, the ignored stake, and the effort above them."""
    stake, effort, ratio = row.stake, row.effort, row.ratio
    low, high = row.threshold * (1 - row.band), row.threshold * (1 + row.band)
    C, K, ignored, spent = 0.0, 0.0, 0.0, 0.0
    for j in range(row.size):
        seen, full = ratio[j] > low, ratio[j] > high
        C += stake[j] * (seen ^ full)
        K += effort[j] * (seen ^ full)
        ignored += stake[j] * (not seen)
        spent += effort[j] * full
    return C, K, ignored, spent


@inline
def _fill(row: Row, out: Floats, ignored: float, marginal: float, full: float) -> None:
    ratio, low, high = row.ratio, row.threshold * (1 - row.band), row.threshold * (1 + row.band)
    for j in range(row.size):
        out[j] = full if ratio[j] > high else marginal if ratio[j] > low else ignored


@inline
def reciprocal_or_zero(value: float) -> float:
    return 1 / value if value > LEAST_INVESTMENT else 0.0


@kernel
def add_at_zero_stakes(row: Row, factor: float) -> None:
    """Add to ``out`` the attention that what is left of a budget would give a new stake."""
    stake, effort, out, unspent = row.stake, row.effort, row.out, row.level
    for j in range(row.size):
        unspent -= effort[j] * (stake[j] > 0)
    if unspent > 0:
        for j in range(row.size):
            out[j] += factor * (stake[j] == 0) * min(unspent / effort[j], 1.0)


class Price:
    """The threshold times the unperceived stake is the price."""

    @staticmethod
    def choose(row: Row) -> float:
        price, pivot = max(row.level, LEAST_PRICE), row.threshold
        low, high, above, below = 0.0, math.inf, 0.0, 0.0
        for _ in range(_MOST_SPLITS):
            above, _, next_up, below, next_down = _split(row, pivot)
            # The threshold if this split stands; else if it moves by at most one entry.
            stands = price / below
            low = max(low, min(stands, next_up))
            high = min(high, max(stands, next_down))
            if stands > next_up:
                high = min(high, max(next_up, price / (below + row.least_effort * next_up)))
            elif stands < next_down:
                rest = max(below - row.least_effort * next_down, 0.0)
                low = max(low, min(next_down, price / rest))
            if not low < high:
                # Who ignores just what is below perceives the rest, to the last bit.
                row.threshold = low
                return above if low == stands else max(above + (below - price / low), 0.0)
            # At no price the threshold is the least ratio, which needs no search.
            pivot = low if row.level == 0 else _middle(low, high)
        return math.nan

    @staticmethod
    def attend(row: Row) -> float:
        C, _, ignored, _ = _marginal(row)
        missed = (row.level / row.threshold - ignored) / C
        _fill(row, row.attention, 0.0, min(max(1 - missed, 0.0), 1.0) if C > 0 else 0.0, 1.0)
        return 0.0

    @staticmethod
    def slopes(row: Row) -> float:
        # With a marginal entry the perceived stake is sum(c) - price K / C: every neighbor counts.
        C, K, _, _ = _marginal(row)
        per_stake = 1 / max(C, LEAST_STAKE)
        everyone = 1.0 if C > 0 or row.level == 0 else 0.0
        _fill(row, row.out, everyone, 1 + row.level * per_stake * (K * per_stake), 1.0)
        return 0.0

    @staticmethod
    def envelope(row: Row) -> float:
        """See ``_fall`` and ``_rise`` in ``solvers/proofs.py``."""
        stake, ratio, offset, threshold = row.stake, row.ratio, row.offset, row.threshold
        fall = rise = 0.0
        if row.falling:
            total, ignored, lowest = 0.0, 0.0, math.inf
            for j in range(row.size):
                watched, kept = ratio[j] >= threshold * (1 - ROUNDING_BAND), 1 - offset[j]
                total += stake[j] * kept
                ignored += stake[j] * kept * (not watched)
                lowest = min(lowest, ratio[j] * kept if watched else math.inf)
            if lowest < math.inf:
                fall = row.perceived - total + max(ignored, row.level / max(lowest, LEAST_STAKE))
        if row.rising:
            total, in_part, highest = 0.0, 0.0, 0.0
            for j in range(row.size):
                partial, raised = ratio[j] < threshold * (1 + ROUNDING_BAND), 1 + offset[j]
                total += stake[j] * raised
                in_part += stake[j] * raised * partial
                highest = max(highest, ratio[j] * raised * partial)
            tangent = row.level / threshold * (2 - highest / threshold)
            rise = total - min(in_part, tangent) - row.perceived
        return max(fall, rise)

    @staticmethod
    def pull_back(row: Row) -> float:
        # The marginal fraction is 1 - (price K / C - ignored) / C.
        m, ratio, out, price, v = row.attention, row.ratio, row.out, row.level, row.grad_perceived
        low, high = row.threshold * (1 - row.band), row.threshold * (1 + row.band)
        C, K, grad_fraction = _pull_marginal(row)
        per_stake = reciprocal_or_zero(C)
        grad_ignored, grad_price = grad_fraction * per_stake, -grad_fraction * per_stake**2
        grad_C, grad_K = -grad_price * price * K * per_stake, grad_price * price
        for j in range(row.size):
            marginal = (ratio[j] > low) ^ (ratio[j] > high)
            direct = v if price == 0 else v * m[j] + (1 - m[j]) * grad_ignored
            out[j], row.grad_effort[j] = direct + marginal * grad_C, marginal * grad_K
        row.grad_level = grad_price * K
        return 0.0


@inline
def _pull_marginal(row: Row) -> tuple[float, float, float]:
    """C and K, and the gradient of the fraction of attention that the marginal entries share."""
    stake, effort, ratio, grad = row.stake, row.effort, row.ratio, row.grad_attention
    low, high = row.threshold * (1 - row.band), row.threshold * (1 + row.band)
    C, K, grad_fraction = 0.0, 0.0, 0.0
    for j in range(row.size):
        marginal = (ratio[j] > low) ^ (ratio[j] > high)
        C += stake[j] * marginal
        K += effort[j] * marginal
        grad_fraction += grad[j] * marginal
    return C, K, grad_fraction + row.grad_perceived * C


@inline
def _spend(row: Row, out: Floats) -> None:
    _, K, _, spent = _marginal(row)
    _fill(row, out, 0.0, min(max((row.level - spent) / max(K, LEAST_STAKE), 0.0), 1.0), 1.0)


class Budget:
    """The threshold is the first ratio that the budget cannot buy whole, or zero."""

    @staticmethod
    def choose(row: Row) -> float:
        # Efforts that add up to the budget but for rounding fit within it.
        budget, pivot = row.level * (1 + ROUNDING_BAND), row.threshold
        low, high = 0.0, math.inf
        for split in range(_MOST_SPLITS):
            above, spent, next_up, _, next_down = _split(row, pivot)
            if spent <= budget:
                row.threshold = high = next_down
                found = not low < high or spent + row.least_effort > budget
            else:
                row.threshold = low = next_up
                found = spent - row.least_effort <= budget
            if found:
                # The threshold is also the budget's multiplier; this is the dual optimum.
                return max(above - spent * row.threshold, 0.0) + row.level * row.threshold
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
        m, v = row.attention, row.grad_perceived
        _, K, grad_fraction = _pull_marginal(row)
        row.grad_level = grad_level = grad_fraction * reciprocal_or_zero(K)
        for j in range(row.size):
            row.out[j], row.grad_effort[j] = v * m[j], -grad_level * m[j]
        if row.threshold == 0:
            add_at_zero_stakes(row, v)
        return 0.0
