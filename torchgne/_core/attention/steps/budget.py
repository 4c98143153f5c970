"""The steps under a budget. The gradient keeps its direction, so both are projected steps."""

import torch
from torch import Tensor

from ...network.base import row_max, row_min, row_sum
from ...precision import reciprocal_or_zero
from ..terms import Terms
from .base import ActiveSet, Iterate, ProximalSteps, bound_margin, clip_rounding, from_origin

# A budget step of length L leaves rounding errors of L * eps in m.
_LONGEST_BUDGET_STEP = {torch.float64: 2.0**32, torch.float32: 2.0**14}


class BudgetSteps(ProximalSteps):
    def gradient_step(self, c: Tensor, terms: Terms, state: Iterate) -> Iterate:
        """A gradient step, projected onto the budget.

        In the metric that weighs each entry by its effort, the gradient always points along
        ``c / effort``. A step of any length descends, so the length doubles.
        """
        x, _, length = state
        ratio = terms.per_effort(c)
        point = x + ratio * (length * reciprocal_or_zero(row_max(ratio)))
        z = _project(point, _active_set(point, c > 0, terms), terms)
        return Iterate(z, z, (2 * length).clamp_max(_LONGEST_BUDGET_STEP[c.dtype]))

    def locate(
        self, c: Tensor, terms: Terms, m: Tensor, length: float, origin: Tensor
    ) -> ActiveSet:
        # From that origin the shift is within [-1, 1], so entries beyond these ends are on a bound.
        point = _moved(terms.per_effort(c), m, length, origin).clamp(-2.0, 3.0)
        return _active_set(point, c > 0, terms)

    def point_step(
        self, c: Tensor, terms: Terms, m: Tensor, length: float, active: ActiveSet
    ) -> Tensor:
        ratio = terms.per_effort(c)
        point = _moved(ratio, m, length, row_max(ratio * active.free))
        return _project(torch.where(active.free, point, 0.0), active, terms)

    def longest_step(self, c: Tensor, terms: Terms, active: ActiveSet) -> Tensor:
        # Times zero, so that the result belongs to the graph of the stakes, as any step's does.
        return _project(0.0 * c, active, terms)


def _moved(ratio: Tensor, m: Tensor, length: float, origin: Tensor) -> Tensor:
    """Attention after a step along the gradient, before it is projected onto the budget."""
    return m + from_origin(ratio, origin) * (length * reciprocal_or_zero(row_max(ratio)))


def _active_set(point: Tensor, allowed: Tensor, terms: Terms) -> ActiveSet:
    """The active set of the nearest m that spends the budget, or all that ``allowed`` can take.

    The projection is ``clip(point - shift, 0, 1)``. As the shift falls, entry j starts to fill at
    ``point_j`` and is full at ``point_j - 1``; between those knots, spending is linear.
    """
    terms = terms.detach()
    starts = torch.where(allowed, point.detach(), row_min(point.detach()) - 2)
    effort = terms.times_effort(torch.ones_like(starts))
    knots, order = torch.cat([starts, starts - 1], -1).sort(dim=-1, descending=True, stable=True)
    slope = torch.cat([effort, -effort], -1).gather(-1, order).cumsum(-1)
    spent = (slope[..., :-1] * (knots[..., :-1] - knots[..., 1:])).cumsum(-1)
    within = spent <= terms.level + bound_margin(point.dtype)
    shift = row_min(torch.where(within, knots[..., 1:], knots[..., :1]))
    full = allowed & (starts - 1 >= shift)
    return ActiveSet(full, allowed & ~full & (starts >= shift))


def _project(point: Tensor, active: ActiveSet, terms: Terms) -> Tensor:
    """Project onto the budget. The free entries keep their differences, and share what is left."""
    full, free = active
    # Centring first keeps a long step from swamping the fraction.
    centred = (point - row_max(point.detach() * free)) * free
    unspent = terms.level - row_sum(terms.times_effort(full + centred))
    shift = unspent * reciprocal_or_zero(row_sum(terms.times_effort(free.to(point.dtype))))
    return clip_rounding(full + centred + shift * free)
