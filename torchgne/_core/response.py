"""The best response and its slope, for tensors in any layout.

    u = clip((r + perceived stake) / cost, lower, upper)

The kernels have the same two functions, for one row, in ``solvers/kernels/rows.py``.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class BestResponse(NamedTuple):
    """What each player's best response depends on, besides the stake that they perceive."""

    r: Tensor
    cost: Tensor
    lower: Tensor | None = None
    upper: Tensor | None = None
    """A game has both bounds or neither. They may be infinite."""

    def to(self, perceived: Tensor | float) -> Tensor:
        """The best response to this perceived stake."""
        return self.clip(self.unclipped(perceived))

    def unclipped(self, perceived: Tensor | float) -> Tensor:
        return (self.r + perceived) / self.cost

    def clip(self, investment: Tensor) -> Tensor:
        if self.lower is None or self.upper is None:
            return investment
        at_lower, at_upper = self.held(investment)
        return torch.where(at_upper, self.upper, torch.where(at_lower, self.lower, investment))

    def held(self, unclipped: Tensor) -> tuple[Tensor, Tensor]:
        """Whom the lower bound holds, and whom the upper one does.

        A player who would choose the lower bound anyway counts as free, so that ``lower=0``
        changes no derivative of the paper's game.
        """
        if self.lower is None or self.upper is None:
            nobody = torch.zeros_like(unclipped, dtype=torch.bool)
            return nobody, nobody
        return unclipped < self.lower, unclipped >= self.upper

    def slope(self, unclipped: Tensor) -> Tensor:
        """The derivative of the best response in the perceived stake."""
        if self.lower is None:
            return 1 / self.cost
        at_lower, at_upper = self.held(unclipped)
        return ~(at_lower | at_upper) / self.cost
