"""The steps at a price."""

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from ...network.base import row_max, row_sum
from ...precision import limits, reciprocal_or_zero
from ..terms import Terms
from .base import ActiveSet, Iterate, ProximalSteps, bound_margin, clip_rounding, from_origin


class PriceSteps(ProximalSteps):
    def gradient_step(self, c: Tensor, terms: Terms, state: Iterate) -> Iterate:
        """An accelerated step (FISTA): a gradient step, soft thresholding, and clipping to [0, 1].

        The step length is 1 / L for the entries that can move. With L for the whole row, the
        derivative would settle thousands of steps after the value.
        """
        x, y, t = state
        descent = c * row_sum(c - c * y) - terms.times_effort(terms.level)
        nudged = y.detach() + descent.detach().sign() * bound_margin(c.dtype)
        movable = (nudged * (1 - nudged)).sign().relu()
        z = hardtanh(y + descent * reciprocal_or_zero(row_sum(c.square() * movable)), 0.0, 1.0)
        # Adaptive restart: a row drops its momentum when the step turns against it.
        t = torch.where(row_sum(((y - z) * (z - x)).detach()) >= 0, 1.0, t)
        t_next = (1 + (4 * t.square() + 1).sqrt()) / 2
        return Iterate(z, hardtanh(z + (t - 1) / t_next * (z - x), 0.0, 1.0), t_next)

    def locate(
        self, c: Tensor, terms: Terms, m: Tensor, length: float, origin: Tensor
    ) -> ActiveSet:
        """Search the knots: the values of z at which an entry leaves 0 or reaches 1."""
        point, target, stiffness = _price_equation(c, terms, m, length, origin)
        positive, never = c > 0, torch.finfo(c.dtype).max / 4
        starts = torch.where(positive, -point / c, never).clamp(-never, never)
        ends = torch.where(positive, (1 - point) / c, never).clamp(-never, never)
        knots = torch.cat([starts, ends], -1).sort(-1).values
        opposed = row_sum(c.clamp_max(0.0))
        count = knots.shape[-1]
        below = torch.zeros_like(target, dtype=torch.int64)  # The knots known to be below the root.
        last = torch.full_like(target, -torch.inf)
        for power in reversed(range(count.bit_length())):
            trial = (below + 2**power).clamp_max(count)
            z = knots.gather(-1, trial - 1)
            # In this form an entry counts as exactly full at its own knot.
            unperceived = row_sum(c * ((ends - z) * c).clamp(0.0, 1.0)) + opposed
            rises = (unperceived > target + stiffness * z) & (z < never)
            below, last = torch.where(rises, trial, below), torch.where(rises, z, last)
        full = ends <= last
        return ActiveSet(full, (starts <= last) & ~full)

    def point_step(
        self, c: Tensor, terms: Terms, m: Tensor, length: float, active: ActiveSet
    ) -> Tensor:
        full, free = active
        origin = row_max(terms.per_effort(c) * free)
        point, target, stiffness = _price_equation(c, terms, m, length, origin)
        point = torch.where(free, point, full.to(c.dtype))
        # At a price of zero, a stake that rises from zero is watched at once and adds nothing to s.
        c = torch.where((c > 0) | (terms.level > 0), c, 0.0)
        free_stakes = c * free
        slope = stiffness + row_sum(free_stakes.square())
        z = (row_sum(c - c * point) - target) / slope.clamp_min(limits(c.dtype).stake)
        return clip_rounding(point + z * free_stakes)

    def longest_step(self, c: Tensor, terms: Terms, active: ActiveSet) -> Tensor:
        # The free entries, of stake C and effort K, leave the unperceived stake at price K / C.
        full, free = (mask.to(c.dtype) for mask in active)
        per_stake = reciprocal_or_zero(row_sum(c * free))
        unperceived = terms.level * row_sum(terms.times_effort(free)) * per_stake
        ignored = row_sum(c * (1.0 - full - free)) * (terms.level > 0)
        return full + free * clip_rounding(1.0 - (unperceived - ignored) * per_stake)


def _price_equation(
    c: Tensor, terms: Terms, m: Tensor, length: float, origin: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """``point``, ``target`` and ``stiffness`` in the same step, written as::

        m' = clip(point + z c, 0, 1),   sum((1 - m') c) = target + stiffness z

    Substitute ``s' = price / origin + z / eta`` and ``eta = length / (price * mean effort)``.
    Nothing is then divided by the price, which may be zero.
    """
    per_origin = reciprocal_or_zero(origin)
    move = from_origin(terms.per_effort(c), origin) * (length * per_origin)
    stiffness = terms.level / length
    if terms.effort is not None:
        positive = c > 0
        total = row_sum(terms.effort * positive)
        mean = torch.where(total > 0, total, 1.0) / row_sum(positive).clamp_min(1)
        move, stiffness = move * (terms.effort / mean), stiffness * mean
    return m + move, terms.level * per_origin, stiffness
