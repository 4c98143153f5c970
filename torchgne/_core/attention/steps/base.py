"""What the unrolled method asks of a rule's steps, and the parts that all steps share."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...network.base import row_max, row_sum
from ...precision import RESIDUAL_ULPS, limits
from ...transforms import map_tensors
from ..terms import Terms

GROWTH = 4.0  # The point step gets this much longer from one round to the next.
_FIRST_STEPS, _MOST_STEPS = 4, 8192  # A row takes runs of gradient steps, each twice the last.
_MATCHED = {torch.float64: 1e-10, torch.float32: 1e-5}  # Attention this near the best has arrived.
ACCEPTABLE_MISS = {dtype: 100 * miss for dtype, miss in _MATCHED.items()}  # In a finished game.


def bound_margin(dtype: torch.dtype) -> float:
    """Attention this close to 0 or 1 is on that bound: more than rounding, less than any step."""
    return limits(dtype).eps ** 0.75


def longest(dtype: torch.dtype) -> float:
    """The length that carries any two distinct ratios to opposite bounds, with room to spare."""
    return limits(dtype).eps ** -1.5


class ActiveSet(NamedTuple):
    """Where a step ends: at 1, between the bounds, or, in neither mask, at 0."""

    full: Tensor
    free: Tensor


class Iterate(NamedTuple):
    """The state of the proximal gradient method, in the paper's letters."""

    x: Tensor
    y: Tensor
    """The extrapolated point from which the next step is taken."""
    t: Tensor
    """For each row, the momentum counter (price) or the step length (budget)."""


class ProximalSteps(ABC):
    """Both kinds of step for one rule, as differentiable tensor operations."""

    @abstractmethod
    def gradient_step(self, c: Tensor, terms: Terms, state: Iterate) -> Iterate: ...

    @abstractmethod
    def locate(
        self, c: Tensor, terms: Terms, m: Tensor, length: float, origin: Tensor
    ) -> ActiveSet:
        """Which entries the point step leaves at 1, and which between the bounds."""

    @abstractmethod
    def point_step(
        self, c: Tensor, terms: Terms, m: Tensor, length: float, active: ActiveSet
    ) -> Tensor:
        """The attention that the point step leads to."""

    @abstractmethod
    def longest_step(self, c: Tensor, terms: Terms, active: ActiveSet) -> Tensor:
        """The limit of that attention as the length grows. The free entries share one fraction."""

    def gradient_steps(self, c: Tensor, terms: Terms, m: Tensor, count: int) -> Tensor:
        """Attention after ``count`` gradient steps from m."""
        return self._advance(c, terms, _at_rest(m), count).x

    def gradient_steps_until(
        self, c: Tensor, terms: Terms, m: Tensor, best: Tensor, slack: Tensor
    ) -> Tensor:
        """Step each row until it matches ``best``, or misperceives its stake by at most ``slack``.

        Near-ties need far more steps than other rows, so only unfinished rows go on.
        """

        def run(count: int, *rows: Any) -> Tensor:
            c, terms, best, slack, start = rows
            state = self._advance(c, terms, start, count)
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

    def _advance(self, c: Tensor, terms: Terms, state: Iterate, count: int) -> Iterate:
        for _ in range(count):
            state = self.gradient_step(c, terms, state)
        return state


def _at_rest(m: Tensor) -> Iterate:
    return Iterate(m, m, torch.ones_like(m[..., :1]))


def marginal_ratio(c: Tensor, terms: Terms, threshold: Tensor) -> Tensor:
    """The ratio at each row's threshold. As the step's origin, it keeps the most digits."""
    ratio = terms.per_effort(c)
    origin = row_max(ratio * (ratio <= threshold * (1 + RESIDUAL_ULPS * limits(c.dtype).eps)))
    return torch.where(origin > 0, origin, row_max(ratio))


def from_origin(ratio: Tensor, origin: Tensor) -> Tensor:
    """``ratio - origin``. At the origin itself, two long derivatives would cancel but inexactly."""
    return (ratio - origin) * (ratio != origin)


def clip_rounding(m: Tensor) -> Tensor:
    """Clip to [0, 1], but keep the derivative, since only rounding has taken m outside."""
    return m + (m.clamp(0.0, 1.0) - m).detach()
