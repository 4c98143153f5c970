"""The proximal point step, which takes the gradient where it ends and so may have any length.

    price:   m' = clip(m + eta (c s' - price * effort), 0, 1),   s' = sum((1 - m') c)
    budget:  m' = clip(m + eta c / effort - shift, 0, 1),        sum(effort * m') = beta

Under a budget the gradient keeps its direction, so there it is a long projected step. Either way
a row has one piecewise linear, monotone equation. ``locate`` finds the piece that holds its
root, and ``step`` solves that piece in closed form, which is all that autograd needs to see.

``length`` is eta without units: a ratio ``c / effort`` that is 1% above the marginal one gains
about ``length / 100``. Everything is written in differences from the marginal ratio, since the
formulas above would lose a factor ``length`` in accuracy.
"""

import torch
from torch import Tensor

from ..network.base import row_max, row_sum
from ..precision import RESIDUAL_ULPS, limits, reciprocal_or_zero
from .proximal import ActiveSet, budget_active_set, clip_rounding, project_on_budget
from .rule import Rule, Terms

GROWTH = 4.0  # Of the length, from one round to the next.


def longest(dtype: torch.dtype) -> float:
    """The length that carries any two distinct ratios to opposite bounds, with room to spare."""
    return limits(dtype).eps ** -1.5


def locate(rule: Rule, c: Tensor, terms: Terms, m: Tensor, length: float) -> ActiveSet:
    """Which entries the step leaves at 1, and which between the bounds."""
    ratio, positive = terms.per_effort(c), c > 0
    # Any origin gives the same root. The ratio at the row's threshold gives it to the most digits.
    threshold = rule.choose(c, terms).threshold * (1 + RESIDUAL_ULPS * limits(c.dtype).eps)
    origin = row_max(ratio * (ratio <= threshold))
    origin = torch.where(origin > 0, origin, row_max(ratio))
    if rule.priced:
        return _price_active_set(c, terms, m, length, origin)
    # From that origin the shift is within [-1, 1], so entries beyond these ends are on a bound.
    point = _budget_point(ratio, m, length, origin).clamp(-2.0, 3.0)
    return budget_active_set(point, positive, terms)


def step(
    rule: Rule, c: Tensor, terms: Terms, m: Tensor, length: float, active: ActiveSet
) -> Tensor:
    """The attention that the step leads to."""
    full, free = active
    ratio = terms.per_effort(c)
    origin = row_max(ratio * free)
    if not rule.priced:
        point = torch.where(free, _budget_point(ratio, m, length, origin), 0.0)
        return project_on_budget(point, active, terms)
    point, target, stiffness = _price_equation(c, terms, m, length, origin)
    point = torch.where(free, point, full.to(c.dtype))
    # At a price of zero, a stake that rises from zero is watched at once and adds nothing to s.
    c = torch.where((c > 0) | (terms.level > 0), c, 0.0)
    free_stakes = c * free
    slope = stiffness + row_sum(free_stakes.square())
    z = (row_sum(c - c * point) - target) / slope.clamp_min(limits(c.dtype).stake)
    return clip_rounding(point + z * free_stakes)


def _above(ratio: Tensor, origin: Tensor) -> Tensor:
    """``ratio - origin``. At the origin itself, two long derivatives would cancel but inexactly."""
    return (ratio - origin) * (ratio != origin)


def _budget_point(ratio: Tensor, m: Tensor, length: float, origin: Tensor) -> Tensor:
    return m + _above(ratio, origin) * (length * reciprocal_or_zero(row_max(ratio)))


def _price_equation(
    c: Tensor, terms: Terms, m: Tensor, length: float, origin: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """``point``, ``target`` and ``stiffness`` in the same step, written as::

        m' = clip(point + z c, 0, 1),   sum((1 - m') c) = target + stiffness z

    Substitute ``s' = price / origin + z / eta`` and ``eta = length / (price * mean effort)``.
    Nothing is then divided by the price, which may be zero.
    """
    per_origin = reciprocal_or_zero(origin)
    move = _above(terms.per_effort(c), origin) * (length * per_origin)
    stiffness = terms.level / length
    if terms.effort is not None:
        positive = c > 0
        total = row_sum(terms.effort * positive)
        mean = torch.where(total > 0, total, 1.0) / row_sum(positive).clamp_min(1)
        move, stiffness = move * (terms.effort / mean), stiffness * mean
    return m + move, terms.level * per_origin, stiffness


def _price_active_set(
    c: Tensor, terms: Terms, m: Tensor, length: float, origin: Tensor
) -> ActiveSet:
    """By binary search among the knots: the values of z at which an entry leaves 0 or reaches 1."""
    point, target, stiffness = _price_equation(c, terms, m, length, origin)
    positive, never = c > 0, torch.finfo(c.dtype).max / 4
    starts = torch.where(positive, -point / c, never).clamp(-never, never)
    ends = torch.where(positive, (1 - point) / c, never).clamp(-never, never)
    knots = torch.cat([starts, ends], -1).sort(-1).values
    count = knots.shape[-1]
    below = torch.zeros_like(target, dtype=torch.int64)  # The knots known to be below the root.
    last = torch.full_like(target, -torch.inf)
    for power in reversed(range(count.bit_length())):
        trial = (below + 2**power).clamp_max(count)
        z = knots.gather(-1, trial - 1)
        # In this form an entry counts as exactly full at its own knot.
        unperceived = row_sum(c * ((ends - z) * c).clamp(0.0, 1.0))
        rises = (unperceived > target + stiffness * z) & (z < never)
        below, last = torch.where(rises, trial, below), torch.where(rises, z, last)
    full = ends <= last
    return ActiveSet(full, (starts <= last) & ~full)
