"""What attention depends on besides the stakes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from ..network.base import Network


class Terms(NamedTuple):
    """The terms of a rule, for all players or for one block; or the derivatives in them."""

    level: Tensor
    """A column: the budget beta, or the price ``alpha * cost``."""
    temperature: Tensor | None = None
    """A column, or None for exact attention."""
    effort: Tensor | None = None
    """A value for each edge, or None if it is 1 throughout."""

    def per_effort(self, values: Tensor) -> Tensor:
        return values if self.effort is None else values / self.effort

    def times_effort(self, values: Tensor) -> Tensor:
        return values if self.effort is None else values * self.effort

    def map(self, function: Callable[[Tensor], Tensor]) -> "Terms":
        level, temperature, effort = self
        return Terms(
            function(level),
            None if temperature is None else function(temperature),
            None if effort is None else function(effort),
        )

    def detach(self) -> "Terms":
        return self.map(lambda term: term.detach())

    def split(self, network: Network) -> list["Terms"]:
        """The terms of each block."""
        levels = network.rows(self.level)
        absent = [None] * len(levels)
        temperatures = absent if self.temperature is None else network.rows(self.temperature)
        efforts = absent if self.effort is None else network.split(self.effort)
        return [Terms(*block) for block in zip(levels, temperatures, efforts, strict=True)]

    @staticmethod
    def join(network: Network, blocks: Sequence["Terms"]) -> "Terms":
        """The inverse of ``split``."""
        levels, temperatures, efforts = zip(*blocks, strict=True)
        return Terms(
            network.stack(levels),
            None if temperatures[0] is None else network.stack(temperatures),
            None if efforts[0] is None else network.join(efforts),
        )
