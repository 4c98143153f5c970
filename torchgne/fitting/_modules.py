"""Alpha as a function of the players' features."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from .._core import Game, GameError, Values, as_tensor, check_range, checker_of
from ._prices import Prices


class ModulePrices(Prices):
    """``log alpha = level + module(features)``. It trains a copy, in evaluation mode."""

    def __init__(self, game: Game, module: nn.Module, features: Values) -> None:
        if not isinstance(module, nn.Module):
            raise GameError(f"model must be a torch.nn.Module, not {type(module).__name__}")
        given = as_tensor("features", features, game.device).detach()
        if given.dim() == 0 or len(given) != game.num_players:
            raise GameError(f"features must have a row for each of the {game.num_players} players")
        check_range("features", given, lambda at: checker_of(game).whose(at[:1]), signed=True)
        self._original, self._module = module, copy.deepcopy(module).to(game.dtype).eval()
        self.features = module_input(module, given, game.dtype)
        self._weights = {n: p for n, p in self._module.named_parameters() if p.requires_grad}
        if not self._weights:
            raise GameError("model has no parameter that requires grad")
        try:
            shape = self._module(self.features).shape
        except (RuntimeError, IndexError) as error:
            raise GameError(
                f"model fails on features of shape {list(given.shape)}: {error}"
            ) from error
        if shape.numel() != game.num_players:
            raise GameError(f"model must give one number for each player, not shape {list(shape)}")
        self.size = sum(weight.numel() for weight in self._weights.values())

    def notes(self) -> list[str]:
        if not self.features.is_floating_point():
            return []
        deviation, mean = torch.std_mean(self.features, 0, correction=0)
        odd = (deviation > 0) & ((deviation.log10().abs() > 2) | (mean.abs() > 10 * deviation))
        advice = "Standardize the features: at these scales the module may not train well."
        return [advice] if odd.any() else []

    def log_alpha(self, level: Tensor, own: Tensor) -> Tensor:
        return level + functional_call(self._module, self._named(own), self.features).flatten()

    def start(self, log_alpha: Tensor) -> tuple[Tensor, Tensor]:
        own = torch.cat([weight.detach().flatten() for weight in self._weights.values()])
        zero = own.new_zeros(())
        # Features in large units must not start the prices orders of magnitude apart.
        while self.log_alpha(zero, own).detach().std(correction=0) > 1 and own.any():
            own = own / 2
        return (log_alpha - self.log_alpha(zero, own).detach()).median(), own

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

    def trained(self, level: Tensor, own: Tensor) -> tuple[nn.Module, float]:
        module = copy.deepcopy(self._original).eval()
        with torch.no_grad():
            for name, values in self._named(own).items():
                module.get_parameter(name).copy_(values)
        return module, float(level)

    def _named(self, own: Tensor) -> dict[str, Tensor]:
        parts = own.split([weight.numel() for weight in self._weights.values()])
        pairs = zip(self._weights.items(), parts, strict=True)
        return {name: part.view(weight.shape) for (name, weight), part in pairs}


class LinearPrices(ModulePrices):
    """A regression. It is fitted on standardized features, so their origin and units are free."""

    def __init__(self, game: Game, module: nn.Linear, features: Values) -> None:
        super().__init__(game, module, features)
        deviation, self._mean = torch.std_mean(self.features.flatten(1), 0, correction=0)
        self.units = torch.where(deviation > 1e-12 * self._mean.abs(), deviation, 1.0)
        self._standard = (self.features.flatten(1) - self._mean) / self.units
        self.size = len(self.units)

    def log_alpha(self, level: Tensor, own: Tensor) -> Tensor:
        return level + self._standard @ own

    def start(self, log_alpha: Tensor) -> tuple[Tensor, Tensor]:
        return log_alpha.median(), torch.zeros_like(self.units)

    def trained(self, level: Tensor, own: Tensor) -> tuple[nn.Module, float]:
        slopes = own / self.units
        no_bias = slopes.new_zeros(len(self._weights) - 1)
        return super().trained(level - slopes @ self._mean, torch.cat([slopes, no_bias]))

    def notes(self) -> list[str]:
        return []


def module_input(module: nn.Module, features: Tensor, dtype: torch.dtype) -> Tensor:
    """The features as floats, unless they are indices into an embedding."""
    if isinstance(module, nn.Linear) and features.dim() == 1:
        features = features[:, None]
    embeds = any(isinstance(part, nn.Embedding) for part in module.modules())
    return features if embeds and not features.is_floating_point() else features.to(dtype)
