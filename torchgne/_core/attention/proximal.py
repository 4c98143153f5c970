"""The paper's Algorithm 1 for the game's rank-one problem, as differentiable steps.

``Lambda m`` is ``c * sum(c * m) / cost``, so a step costs one pass over the row. Everything is
multiplied through by the cost, which leaves the price ``alpha * cost``.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from ..network.base import row_max, row_min, row_sum
from ..precision import limits, reciprocal_or_zero

_FIRST_STEPS = 4
_MOST_STEPS = 8192
_LONGEST_BUDGET_STEP = 2.0**32


class Iterate(NamedTuple):
    x: Tensor
    y: Tensor
    """The extrapolated point from which the next step is taken."""
    t: Tensor
    """For each row, the momentum counter (price) or the step length (budget)."""

    @classmethod
    def at(cls, m: Tensor) -> "Iterate":
        return cls(m, m, torch.ones_like(m[..., :1]))


Step = Callable[[Tensor, Tensor, Iterate], Iterate]


def price_step(c: Tensor, price: Tensor, state: Iterate) -> Iterate:
    """An accelerated proximal step: a gradient step, soft thresholding, and clipping to [0, 1].

    The step length is 1 / L for the entries that can move. With L for the whole row, the
    derivative would settle thousands of steps after the value.
    """
    x, y, t = state
    descent = c * row_sum(c - c * y) - price
    nudged = y.detach() + descent.detach().sign() * limits(c.dtype).eps ** 0.75
    movable = (nudged * (1 - nudged)).sign().relu()
    z = hardtanh(y + descent * reciprocal_or_zero(row_sum(c.square() * movable)), 0.0, 1.0)
    # A row drops its momentum when the step turns against it.
    t = torch.where(row_sum(((y - z) * (z - x)).detach()) >= 0, 1.0, t)
    t_next = (1 + (4 * t.square() + 1).sqrt()) / 2
    return Iterate(z, hardtanh(z + (t - 1) / t_next * (z - x), 0.0, 1.0), t_next)


def budget_step(c: Tensor, budget: Tensor, state: Iterate) -> Iterate:
    """A gradient step, projected onto the budget.

    The gradient always points along c, and a step of any length descends, so the length doubles.
    """
    x, _, length = state
    z = _project(x + c * (length * reciprocal_or_zero(row_max(c))), c > 0, budget)
    return Iterate(z, z, (2 * length).clamp_max(_LONGEST_BUDGET_STEP))


def _project(point: Tensor, allowed: Tensor, budget: Tensor) -> Tensor:
    """The nearest m in [0, 1] that sums to the budget, or as much as ``allowed`` can take."""
    level = torch.where(allowed, point.detach(), -2.0)
    # As a common shift falls, entry j starts to fill at level_j and is full at level_j - 1.
    knots, order = torch.cat([level, level - 1], -1).sort(dim=-1, descending=True, stable=True)
    filling = torch.where(order < level.shape[-1], 1.0, -1.0).cumsum(-1)
    spent = (filling[..., :-1] * -knots.diff(dim=-1)).cumsum(-1)
    within = spent <= budget.detach() + limits(point.dtype).eps ** 0.75
    last = row_min(torch.where(within, knots[..., 1:], knots[..., :1]))
    full = allowed & (level - 1 >= last)
    partial = allowed & ~full & (level >= last)
    # Centring first keeps a long step from swamping the fraction.
    centred = (point - row_max(level * partial)) * partial
    shift = (budget - row_sum(full) - row_sum(centred)) / row_sum(partial).clamp_min(1)
    m = full + centred + shift * partial
    return m + (m.clamp(0.0, 1.0) - m).detach()


def pool_ties(c: Tensor, m: Tensor, tie: float) -> tuple[Tensor, Tensor]:
    """Give tied stakes their mean stake and mean attention; steps then keep the equal split."""
    ranked, order = c.detach().sort(-1)
    apart = ranked[..., 1:] > ranked[..., :-1] * (1 + tie)
    ranks = torch.nn.functional.pad(apart.cumsum(-1), (1, 0))
    group = torch.zeros_like(order).scatter(-1, order, ranks)

    def total(values: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add(-1, group, values).gather(-1, group)

    positive = c.detach().sign()
    share = positive / total(torch.ones_like(positive))
    return total(c) * share + c * (1.0 - positive), total(m * positive) * share


def take_steps(step: Step, c: Tensor, level: Tensor, state: Iterate, count: int) -> Iterate:
    for _ in range(count):
        state = step(c, level, state)
    return state


def step_until(
    step: Step, c: Tensor, level: Tensor, m: Tensor, best: Tensor, slack: Tensor
) -> Tensor:
    """Step each row until it matches ``best``, or misperceives its stake by at most ``slack``.

    Near-ties need far more steps than other rows, so only unfinished rows go on.
    """

    def run(count: int, *rows: Tensor) -> Tensor:
        c, level, best, slack, *start = rows
        state = take_steps(step, c, level, Iterate(*start), count)
        miss = state.x.detach() - best
        unfinished = (row_max(miss.abs()) > 1e-10) & (row_sum(miss * c.detach()).abs() >= slack)
        index = unfinished.squeeze(-1).nonzero().squeeze(-1)
        if not len(index) or count >= _MOST_STEPS:
            return state.x
        rest = (tensor.index_select(0, index) for tensor in (c, level, best, slack, *state))
        return state.x.index_copy(0, index, run(2 * count, *rest))

    flat = (tensor.flatten(0, 1) for tensor in (c, level, best, slack, *Iterate.at(m)))
    return run(_FIRST_STEPS, *flat).reshape(c.shape)
