"""Finding the root of one increasing function in every row at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..constants import MOST_ROOT_STEPS
from ..precision import RESIDUAL_ULPS, limits

Equation = Callable[[Tensor], tuple[Tensor, Tensor]]
"""A row's increasing function of the shift in its logits, and the slope."""


def fixed_root_steps(temperature: object) -> int:
    """How many steps find every root, for a program that cannot ask whether they have.

    On random rows, 8 reached rounding at temperatures from 0.02 up. At 0.001 some need bisection.
    """
    return 10 if isinstance(temperature, (int, float)) and temperature >= 0.02 else 20


def find_root(
    equation: Equation, low: Tensor, high: Tensor, done: Tensor, steps: int | None
) -> Tensor:
    """Safeguarded Newton on every row at once.

    It bisects when a step leaves the bracket, or is not half as long as the last but one.
    """
    eps = limits(low.dtype).eps
    shift = torch.zeros_like(low).clamp(low, high)
    older = previous = high - low
    for _ in range(steps or MOST_ROOT_STEPS):
        value, slope = equation(shift)
        step = value / slope
        size = step.abs()
        low, high = torch.where(value < 0, shift, low), torch.where(value > 0, shift, high)
        newton = shift - step
        # One more step squares an error this small down to rounding.
        close = size <= eps**0.5
        trusted = close | ((newton >= low) & (newton <= high) & (size <= older / 2))
        moved = torch.where(trusted, newton, (low + high) / 2)
        done = done | (value.abs() <= RESIDUAL_ULPS * eps) | (moved == shift)
        older, previous = previous, (moved - shift).abs()
        shift = torch.where(done, shift, moved)
        done = done | close
        # Rows do not depend on each other, so this need not ask the network.
        if steps is None and done.all():
            break
    return shift
