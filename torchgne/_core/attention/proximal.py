"""The paper's Algorithm 1 for the game's rank-one problem, as differentiable steps.

``Lambda m`` is ``c * sum(c * m) / cost``, so a step costs one pass over the row. Everything is
multiplied through by the cost, which leaves the price ``alpha * cost``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from ..network.base import row_max, row_min, row_sum
from ..precision import limits, reciprocal_or_zero
from ..transforms import map_tensors
from .rule import Terms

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


Step = Callable[[Tensor, Terms, Iterate], Iterate]


def price_step(c: Tensor, terms: Terms, state: Iterate) -> Iterate:
    """An accelerated proximal step: a gradient step, soft thresholding, and clipping to [0, 1].

    The step length is 1 / L for the entries that can move. With L for the whole row, the
    derivative would settle thousands of steps after the value.
    """
    x, y, t = state
    descent = c * row_sum(c - c * y) - terms.times_effort(terms.level)
    nudged = y.detach() + descent.detach().sign() * limits(c.dtype).eps ** 0.75
    movable = (nudged * (1 - nudged)).sign().relu()
    z = hardtanh(y + descent * reciprocal_or_zero(row_sum(c.square() * movable)), 0.0, 1.0)
    # A row drops its momentum when the step turns against it.
    t = torch.where(row_sum(((y - z) * (z - x)).detach()) >= 0, 1.0, t)
    t_next = (1 + (4 * t.square() + 1).sqrt()) / 2
    return Iterate(z, hardtanh(z + (t - 1) / t_next * (z - x), 0.0, 1.0), t_next)


def budget_step(c: Tensor, terms: Terms, state: Iterate) -> Iterate:
    """A gradient step, projected onto the budget.

    In the metric that weighs each entry by its effort, the gradient always points along stake per
    effort. A step of any length descends, so the length doubles.
    """
    x, _, length = state
    ratio = terms.per_effort(c)
    z = _project(x + ratio * (length * reciprocal_or_zero(row_max(ratio))), c > 0, terms)
    return Iterate(z, z, (2 * length).clamp_max(_LONGEST_BUDGET_STEP))


def _project(point: Tensor, allowed: Tensor, terms: Terms) -> Tensor:
    """The nearest m in [0, 1] that spends the budget, or as much as ``allowed`` can take."""
    budget, level = terms.level, torch.where(allowed, point.detach(), -2.0)
    effort = terms.times_effort(torch.ones_like(level)).detach()
    # As a common shift falls, entry j starts to fill at level_j and is full at level_j - 1.
    knots, order = torch.cat([level, level - 1], -1).sort(dim=-1, descending=True, stable=True)
    filling = torch.cat([effort, -effort], -1).gather(-1, order).cumsum(-1)
    spent = (filling[..., :-1] * -knots.diff(dim=-1)).cumsum(-1)
    within = spent <= budget.detach() + limits(point.dtype).eps ** 0.75
    last = row_min(torch.where(within, knots[..., 1:], knots[..., :1]))
    full = allowed & (level - 1 >= last)
    partial = allowed & ~full & (level >= last)
    # Centring first keeps a long step from swamping the fraction.
    centred = (point - row_max(level * partial)) * partial
    unspent = budget - row_sum(terms.times_effort(full + centred))
    shift = unspent * reciprocal_or_zero(row_sum(terms.times_effort(partial.to(point.dtype))))
    m = full + centred + shift * partial
    return m + (m.clamp(0.0, 1.0) - m).detach()


def pool_ties(c: Tensor, terms: Terms, m: Tensor, tie: float) -> tuple[Tensor, Terms, Tensor]:
    """Give tied entries their mean stake, effort and attention; steps then keep the equal split."""
    ranked, order = terms.per_effort(c).detach().sort(-1)
    apart = ranked[..., 1:] > ranked[..., :-1] * (1 + tie)
    ranks = torch.nn.functional.pad(apart.cumsum(-1), (1, 0))
    group = torch.zeros_like(order).scatter(-1, order, ranks)

    def total(values: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add(-1, group, values).gather(-1, group)

    positive = c.detach().sign()
    share = positive / total(torch.ones_like(positive))
    if terms.effort is not None:
        terms = terms._replace(effort=total(terms.effort) * share + terms.effort * (1.0 - positive))
    return total(c) * share + c * (1.0 - positive), terms, total(m * positive) * share


def take_steps(step: Step, c: Tensor, terms: Terms, state: Iterate, count: int) -> Iterate:
    for _ in range(count):
        state = step(c, terms, state)
    return state


def step_until(
    step: Step, c: Tensor, terms: Terms, m: Tensor, best: Tensor, slack: Tensor
) -> Tensor:
    """Step each row until it matches ``best``, or misperceives its stake by at most ``slack``.

    Near-ties need far more steps than other rows, so only unfinished rows go on.
    """

    def run(count: int, *rows: Any) -> Tensor:
        c, terms, best, slack, start = rows
        state = take_steps(step, c, terms, start, count)
        miss = state.x.detach() - best
        unfinished = (row_max(miss.abs()) > 1e-10) & (row_sum(miss * c.detach()).abs() >= slack)
        index = unfinished.squeeze(-1).nonzero().squeeze(-1)
        if not len(index) or count >= _MOST_STEPS:
            return state.x
        rest = map_tensors(lambda x: x.index_select(0, index), (c, terms, best, slack, state))
        return state.x.index_copy(0, index, run(2 * count, *rest))

    flat = map_tensors(lambda x: x.flatten(0, 1), (c, terms, best, slack, Iterate.at(m)))
    return run(_FIRST_STEPS, *flat).reshape(c.shape)
