"""A game with its players' attention: the ground on which a design is tried."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._core import (
    Equilibrium,
    Game,
    GameError,
    Options,
    Values,
    attention_level,
    attention_rule,
    broadcast,
    checker_of,
    constant_copy,
    graph_of,
    in_working_precision,
    map_tensors,
    solve,
)
from ..analysis._costs import attention_cost
from ..training._loop import TRIAL_ITERATIONS


@dataclass(frozen=True)
class Setting:
    """Constant, in working precision. Its leading dimensions are scenarios."""

    game: Game
    priced: bool
    level: Tensor
    """``[..., N]``: alpha if attention is priced, else beta."""
    temperature: Tensor
    select: str
    method: str
    dtype: torch.dtype
    """That of the user's game."""

    @classmethod
    def of(
        cls,
        game: Game,
        alpha: Values | None,
        beta: Values | None,
        temperature: Values,
        select: str,
        method: str,
    ) -> "Setting":
        Options(method, select)
        precise = in_working_precision(constant_copy(game))
        attention_rule(precise, alpha, beta, temperature)
        name, level = attention_level(precise, alpha, beta)
        heat = checker_of(precise).per_player("temperature", temperature).detach().clone()
        level = checker_of(precise).for_everyone(level.detach().clone())
        setting = cls(precise, name == "alpha", level, heat, select, method, game.dtype)
        if not setting.batch.numel():
            raise GameError("there is nothing to design for: the batch of scenarios is empty")
        return setting

    @property
    def batch(self) -> torch.Size:
        terms = {"attention": self.level.shape[:-1], "temperature": self.temperature.shape[:-1]}
        return broadcast({"the game": self.game.batch_shape, **terms})

    @property
    def size(self) -> int:
        """Players and edges in all scenarios: a measure of the work in one solve."""
        game = self.game
        return self.batch.numel() * (
            game.num_players + torch.Size(graph_of(game).edge_shape).numel()
        )

    def attention(self, warmth: float = 0.0) -> dict[str, Any]:
        """The arguments of ``solve``, with the temperature raised to at least ``warmth``."""
        name = "alpha" if self.priced else "beta"
        return {name: self.level, "temperature": self.temperature.clamp_min(warmth)}

    def solve(self, **options: Any) -> Equilibrium:
        return solve(self.game, **self.attention(), select=self.select, **options)

    def trial(self, warmth: float, warm: Tensor | None, throw: bool = True) -> Equilibrium:
        """A solve inside the training loop."""
        options: dict[str, Any] = {"select": self.select, "method": self.method, "throw": throw}
        limit = TRIAL_ITERATIONS[self.method]
        return solve(self.game, **self.attention(warmth), init=warm, max_iter=limit, **options)

    def attention_cost(self, m: Tensor) -> Tensor | float:
        return attention_cost(self.game, m, self.level, self.temperature) if self.priced else 0.0

    def attentive(self) -> "Setting":
        zero = self.level.new_zeros(())
        return replace(self, priced=True, level=self.level * 0, temperature=zero, select="least")

    def identity(self) -> Any:
        """What a checkpoint must have in common with this setting."""
        return vars(self) | {"game": self.game.state_dict()}

    def for_user(self, result: Any) -> Any:
        return map_tensors(lambda x: x.to(self.dtype) if x.is_floating_point() else x, result)
