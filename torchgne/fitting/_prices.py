"""The forms that alpha can take, and the plainest: one for each player or group."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor, nn

from .._core import Groups

VAGUE = 100.0
"""A prior deviation, in logarithms, that only keeps unidentified estimates finite."""
FEW = 20


class Prices(ABC):
    """Log alpha as a function of a common level and of the form's own parameters."""

    shrunk = False
    has_level = True

    @abstractmethod
    def log_alpha(self, level: Tensor, own: Tensor) -> Tensor: ...

    @abstractmethod
    def start(self, log_alpha: Tensor) -> tuple[Tensor, Tensor]:
        """A level and own parameters that come near these prices."""

    @abstractmethod
    def deviations(self, level: Tensor, own: Tensor, spread: float) -> Tensor:
        """The own parameters in units of their prior deviation."""

    @abstractmethod
    def curvature(self, information: Tensor, own: Tensor, spread: float) -> Tensor:
        """The loss's rough second derivatives, from the information on each log alpha."""

    @abstractmethod
    def identity(self) -> Any:
        """What a checkpoint must have in common with this form."""

    def trained(self, level: Tensor, own: Tensor) -> tuple[nn.Module | None, float]:
        """The user's module with the fitted weights, and the constant to add to its output."""
        return None, 0.0

    def notes(self) -> list[str]:
        return []


class GroupPrices(Prices):
    def __init__(self, groups: Groups, shrunk: bool) -> None:
        self.groups = groups
        self.shrunk = self.has_level = shrunk

    def log_alpha(self, level: Tensor, own: Tensor) -> Tensor:
        return own[self.groups.member_of]

    def start(self, log_alpha: Tensor) -> tuple[Tensor, Tensor]:
        return log_alpha.median(), self.groups.reduce(log_alpha, "mean")

    def deviations(self, level: Tensor, own: Tensor, spread: float) -> Tensor:
        return (own - level) / spread

    def curvature(self, information: Tensor, own: Tensor, spread: float) -> Tensor:
        return self.groups.sum(information) + spread**-2

    def identity(self) -> Any:
        return self.groups.member_of, self.shrunk
