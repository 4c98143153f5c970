"""Proximal steps on one row's attention problem, as differentiable tensor operations.

The problem is ``min s^2 / 2 + price * sum(effort * m)`` over m in [0, 1], or ``min s`` within a
budget, where ``s = sum((1 - m) c)`` is the unperceived stake and the price is ``alpha * cost``.
Its Hessian ``c c^T`` has rank one, so a step costs a few passes over the row.

This file has the paper's Algorithm 1, the proximal *gradient* method, and the pooling of ties
that every step needs. The proximal *point* step is in ``proximal_point.py``.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from ..network.base import row_max, row_min, row_sum
from ..precision import limits, reciprocal_or_zero
from ..transforms import map_tensors
from .rule import Terms

_FIRST_STEPS, _MOST_STEPS = 4, 8192  # Of the runs, each twice the last, that a row may take.
# A budget step of length L leaves rounding errors of L * eps in m.
_LONGEST_BUDGET_STEP = {torch.float64: 2.0**32, torch.float32: 2.0**14}
_MATCHED = {torch.float64: 1e-10, torch.float32: 1e-5}  # Attention this near the best has arrived.
ACCEPTABLE_MISS = {dtype: 100 * miss for dtype, miss in _MATCHED.items()}  # In a finished game.


def bound_margin(dtype: torch.dtype) -> float:
    """Attention this close to 0 or 1 is on that bound: more than rounding, less than any step."""
    return limits(dtype).eps ** 0.75


def tie_groups(c: Tensor, terms: Terms, tie: float, may_branch: bool) -> Tensor | None:
    """Number each row's entries so that tied ones, and only they, share a number.

    If the program ``may_branch`` on values, it is None when no positive stakes tie.
    """
    ranked, order = terms.per_effort(c).sort(-1)
    apart = ranked[..., 1:] > ranked[..., :-1] * (1 + tie)
    if may_branch and (apart | (ranked[..., 1:] == 0)).all():
        return None
    ranks = torch.nn.functional.pad(apart.cumsum(-1), (1, 0))
    groups = torch.zeros_like(order).scatter(-1, order, ranks)
    # Every round's are kept for the backward pass, so they take as few bytes as will do.
    return groups.to(torch.uint8 if c.shape[-1] <= 2**8 else torch.int32)


def pool_ties(
    c: Tensor, terms: Terms, m: Tensor, groups: Tensor | None
) -> tuple[Tensor, Terms, Tensor]:
    """Give tied entries their mean stake, effort and attention; steps then keep the equal split."""
    positive = c.detach().sign()
    if groups is None:
        return c, terms, m * positive
    groups = groups.long()

    def total(values: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add(-1, groups, values).gather(-1, groups)

    share = positive / total(torch.ones_like(positive))
    if terms.effort is not None:
        effort = total(terms.effort) * share + terms.effort * (1.0 - positive)
        terms = Terms(terms.level, terms.temperature, effort)
    return total(c) * share + c * (1.0 - positive), terms, total(m * positive) * share


class ActiveSet(NamedTuple):
    """Where a step ends: at 1, between the bounds, or, in neither mask, at 0."""

    full: Tensor
    free: Tensor


def budget_active_set(point: Tensor, allowed: Tensor, terms: Terms) -> ActiveSet:
    """That of the nearest m that spends the budget, or as much of it as ``allowed`` can take.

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


def project_on_budget(point: Tensor, active: ActiveSet, terms: Terms) -> Tensor:
    """The free entries keep their differences, and share what the full ones leave unspent."""
    full, free = active
    # Centring first keeps a long step from swamping the fraction.
    centred = (point - row_max(point.detach() * free)) * free
    unspent = terms.level - row_sum(terms.times_effort(full + centred))
    shift = unspent * reciprocal_or_zero(row_sum(terms.times_effort(free.to(point.dtype))))
    return clip_rounding(full + centred + shift * free)


def clip_rounding(m: Tensor) -> Tensor:
    """Into [0, 1], which only rounding has left, so the derivative stays."""
    return m + (m.clamp(0.0, 1.0) - m).detach()


class Iterate(NamedTuple):
    """The state of the proximal gradient method, in the paper's letters."""

    x: Tensor
    y: Tensor
    """The extrapolated point from which the next step is taken."""
    t: Tensor
    """For each row, the momentum counter (price) or the step length (budget)."""


def _price_step(c: Tensor, terms: Terms, state: Iterate) -> Iterate:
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


def _budget_step(c: Tensor, terms: Terms, state: Iterate) -> Iterate:
    """A gradient step, projected onto the budget.

    In the metric that weighs each entry by its effort, the gradient always points along stake per
    effort. A step of any length descends, so the length doubles.
    """
    x, _, length = state
    ratio = terms.per_effort(c)
    point = x + ratio * (length * reciprocal_or_zero(row_max(ratio)))
    z = project_on_budget(point, budget_active_set(point, c > 0, terms), terms)
    return Iterate(z, z, (2 * length).clamp_max(_LONGEST_BUDGET_STEP[c.dtype]))


def _at_rest(m: Tensor) -> Iterate:
    return Iterate(m, m, torch.ones_like(m[..., :1]))


def _advance(priced: bool, c: Tensor, terms: Terms, state: Iterate, count: int) -> Iterate:
    for _ in range(count):
        state = _price_step(c, terms, state) if priced else _budget_step(c, terms, state)
    return state


def gradient_steps(priced: bool, c: Tensor, terms: Terms, m: Tensor, count: int) -> Tensor:
    """Attention after ``count`` steps from m."""
    return _advance(priced, c, terms, _at_rest(m), count).x


def gradient_steps_until(
    priced: bool, c: Tensor, terms: Terms, m: Tensor, best: Tensor, slack: Tensor
) -> Tensor:
    """Step each row until it matches ``best``, or misperceives its stake by at most ``slack``.

    Near-ties need far more steps than other rows, so only unfinished rows go on.
    """

    def run(count: int, *rows: Any) -> Tensor:
        c, terms, best, slack, start = rows
        state = _advance(priced, c, terms, start, count)
        miss = state.x.detach() - best
        matched = row_max(miss.abs()) <= _MATCHED[c.dtype]
        unfinished = ~matched & (row_sum(miss * c.detach()).abs() >= slack)
        index = unfinished.squeeze(-1).nonzero().squeeze(-1)
        if not len(index) or count >= _MOST_STEPS:
            return state.x
        rest = map_tensors(lambda x: x.index_select(0, index), (c, terms, best, slack, state))
        return state.x.index_copy(0, index, run(2 * count, *rest))

    flat = map_tensors(lambda x: x.flatten(0, 1), (c, terms, best, slack, _at_rest(m)))
    return run(_FIRST_STEPS, *flat).reshape(c.shape)
