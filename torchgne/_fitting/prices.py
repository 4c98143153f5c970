"""The forms that alpha can take: one per player, one per group, or a module of features."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from .._errors import GameError
from .._game.game import Game
from .._game.groups import Groups
from .._game.inputs import Values, as_tensor, check_range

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

    def trained(self, own: Tensor) -> nn.Module | None:
        return None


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


class ModulePrices(Prices):
    """``log alpha = level + module(features)``. It trains a copy, in evaluation mode."""

    def __init__(self, game: Game, module: nn.Module, features: Values) -> None:
        if not isinstance(module, nn.Module):
            raise GameError(f"model must be a torch.nn.Module, not {type(module).__name__}")
        self.features = as_tensor("features", features, game.device).detach()
        if self.features.dim() == 0 or len(self.features) != game.num_players:
            raise GameError(f"features must have a row for each of the {game.num_players} players")
        check_range("features", self.features, lambda at: game._roster.whose(at[:1]), signed=True)
        self._original, self._module = module, copy.deepcopy(module).to(game.dtype).eval()
        self.features = module_input(module, self.features, game.dtype)
        self._weights = {n: p for n, p in self._module.named_parameters() if p.requires_grad}
        if not self._weights:
            raise GameError("model has no parameter that requires grad")
        if (shape := self._module(self.features).shape).numel() != game.num_players:
            raise GameError(f"model must give one number for each player, not shape {list(shape)}")
        biases = [n for n, p in self._weights.items() if n.endswith("bias") and p.numel() == 1]
        self.intercept = f"{biases[-1]}[0]" if biases else None
        self.has_level = not biases
        self.size = sum(weight.numel() for weight in self._weights.values())

    @property
    def names(self) -> list[str]:
        return [f"{name}[{k}]" for name, p in self._weights.items() for k in range(p.numel())]

    def log_alpha(self, level: Tensor, own: Tensor) -> Tensor:
        return level + functional_call(self._module, self._named(own), self.features).flatten()

    def start(self, log_alpha: Tensor) -> tuple[Tensor, Tensor]:
        own = torch.cat([weight.detach().flatten() for weight in self._weights.values()])
        zero = own.new_zeros(())
        # Features in large units must not start the prices orders of magnitude apart.
        while self.log_alpha(zero, own).detach().std(correction=0) > 1 and own.any():
            own = own / 2
        offset = self.log_alpha(zero, own).detach() if self.has_level else 0.0
        return (log_alpha - offset).median(), own

    def deviations(self, level: Tensor, own: Tensor, spread: float) -> Tensor:
        return own / spread

    def curvature(self, information: Tensor, own: Tensor, spread: float) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        probes = torch.randn(16, len(information), generator=generator, device=generator.device)
        pull_back = torch.func.vjp(lambda w: self.log_alpha(own.new_zeros(()), w), own)[1]
        slopes = torch.stack([pull_back(z.to(own) * information.sqrt())[0] for z in probes])
        return slopes.detach().square().mean(0) + spread**-2

    def identity(self) -> Any:
        # Not the weights, which are random: a restarted program builds others.
        return self.features, {name: weight.shape for name, weight in self._weights.items()}

    def trained(self, own: Tensor) -> nn.Module:
        module = copy.deepcopy(self._original).eval()
        with torch.no_grad():
            for name, values in self._named(own).items():
                module.get_parameter(name).copy_(values)
        return module

    def _named(self, own: Tensor) -> dict[str, Tensor]:
        parts = own.split([weight.numel() for weight in self._weights.values()])
        pairs = zip(self._weights.items(), parts, strict=True)
        return {name: part.view(weight.shape) for (name, weight), part in pairs}


def module_input(module: nn.Module, features: Tensor, dtype: torch.dtype) -> Tensor:
    """The features as floats, unless they are indices into an embedding."""
    embeds = any(isinstance(part, nn.Embedding) for part in module.modules())
    return features if embeds and not features.is_floating_point() else features.to(dtype)
