"""The user's module, from the players' features to the log of their level."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from ..._core import Game, GameError, Note, Values, check_range, checker_of
from .._inputs import feature_rows
from .._notes import caveat

_PROBES = 16  # Random projections give each weight's curvature to about a third, which suffices.


class FeatureModule:
    """A copy of the module in evaluation mode, as a function of one vector of weights."""

    def __init__(self, game: Game, module: nn.Module, features: Values) -> None:
        if not isinstance(module, nn.Module):
            raise GameError(f"model must be a torch.nn.Module, not {type(module).__name__}")
        given = player_features(game, features)
        self._original, self._module = module, copy.deepcopy(module).to(game.dtype).eval()
        self.features = module_input(module, given, game.dtype)
        self._weights = {n: p for n, p in self._module.named_parameters() if p.requires_grad}
        if not self._weights:
            raise GameError("model has no parameter that requires grad")
        shape = module_output(self._module, self.features).shape
        if shape.numel() != game.num_players:
            raise GameError(f"model must give one number for each player, not shape {list(shape)}")
        self.size = sum(weight.numel() for weight in self._weights.values())
        self.is_regression = type(module) is nn.Linear and module.weight.requires_grad
        """Whether the module is an ``nn.Linear``, which is fitted on standardized features."""

    def output(self, weights: Tensor) -> Tensor:
        return functional_call(self._module, self._named(weights), self.features).flatten()

    def start(self) -> Tensor:
        weights = torch.cat([weight.detach().flatten() for weight in self._weights.values()])
        # Features in large units must not start the levels orders of magnitude apart.
        while self.output(weights).std(correction=0) > 1 and weights.any():
            weights = weights / 2
        return weights

    def curvature(self, weights: Tensor, information: Tensor) -> Tensor:
        """The diagonal of ``J' diag(information) J``, with J the Jacobian of the output."""
        generator = torch.Generator().manual_seed(0)
        probes = torch.randn(_PROBES, len(information), generator=generator, device="cpu")
        pull_back = torch.func.vjp(self.output, weights)[1]
        slopes = torch.stack([pull_back(z.to(weights) * information.sqrt())[0] for z in probes])
        return slopes.detach().square().mean(0)

    def trained(self, weights: Tensor) -> nn.Module:
        """The user's module with these weights. A regression's bias is set to zero."""
        module = copy.deepcopy(self._original).eval()
        padded = torch.cat([weights, weights.new_zeros(self.size - len(weights))])
        with torch.no_grad():
            for name, values in self._named(padded).items():
                module.get_parameter(name).copy_(values)
        return module

    def identity(self) -> Any:
        """What a checkpoint must agree in. That leaves out the weights, which a restart redraws."""
        return self.features, {name: weight.shape for name, weight in self._weights.items()}

    def notes(self) -> list[Note]:
        if self.is_regression or not self.features.is_floating_point():
            return []
        deviation, mean = torch.std_mean(self.features, 0, correction=0)
        odd = (deviation > 0) & ((deviation.log10().abs() > 2) | (mean.abs() > 10 * deviation))
        advice = caveat(
            "feature scales",
            "Standardize the features: at these scales the module may not train well.",
        )
        return [advice] if odd.any() else []

    def _named(self, weights: Tensor) -> dict[str, Tensor]:
        parts = weights.split([weight.numel() for weight in self._weights.values()])
        pairs = zip(self._weights.items(), parts, strict=True)
        return {name: part.view(weight.shape) for (name, weight), part in pairs}


def player_features(game: Game, features: Values) -> Tensor:
    """The features as ``[N, ...]``, checked to be finite."""
    given = feature_rows(game, features)
    if given.dim() == 0 or len(given) != game.num_players:
        raise GameError(f"features must have a row for each of the {game.num_players} players")
    check_range(
        "features", given, lambda position: checker_of(game).whose(position[:1]), signed=True
    )
    return given


def module_input(module: nn.Module, features: Tensor, dtype: torch.dtype) -> Tensor:
    """The features as floats, unless they are indices into an embedding."""
    if isinstance(module, nn.Linear) and features.dim() == 1:
        features = features[:, None]
    embeds = any(isinstance(part, nn.Embedding) for part in module.modules())
    return features if embeds and not features.is_floating_point() else features.to(dtype)


def module_output(module: nn.Module, features: Tensor) -> Tensor:
    """The module's output, or an error that blames the features."""
    try:
        return module(features)
    except (RuntimeError, IndexError) as error:
        shape = list(features.shape)
        raise GameError(f"model fails on features of shape {shape}: {error}") from error
