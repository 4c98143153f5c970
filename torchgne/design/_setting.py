"""A game together with its players' attention: what a design changes and then solves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import (
    ConvergenceError,
    Equilibrium,
    Game,
    GameError,
    Options,
    Values,
    as_number,
    attention_level,
    attention_rule,
    best_response,
    broadcast,
    check_choice,
    checker_of,
    constant_copy,
    graph_of,
    in_working_precision,
    map_tensors,
    solve,
)
from ..analysis import attention_cost, best_attention
from ..training._internal import ProcessGroup

_UNCERTAIN = ("attention", "influence", "both")
_ENTRIES_PER_SOLVE = 1e6  # Bounds the memory of a batch; a larger one would be no faster.


class Perturbation(NamedTuple):
    """By how much the truth differs from what a design assumed, relatively."""

    level: float = 0.0
    """The error in every alpha, or in every beta."""
    influence: float = 0.0
    """The error in all influence."""


class _Verbatim(str):
    """Text that enters a checkpoint's fingerprint as it stands, without quotes."""

    __repr__ = str.__str__


@dataclass(frozen=True)
class Margin:
    """The errors that a design must withstand."""

    size: float = 0.0
    of: str = "attention"

    def __post_init__(self) -> None:
        check_choice("margin_of", self.of, _UNCERTAIN)
        object.__setattr__(self, "size", as_number("margin", self.size))
        if self.size >= 1:
            raise GameError(
                f"margin is a relative error, such as 0.05, and must be below 1, not {self.size:g}"
            )

    @property
    def ends(self) -> list[Perturbation]:
        """The errors at which to search."""
        return self._grid(1)

    @property
    def throughout(self) -> list[Perturbation]:
        """The errors at which to judge the result."""
        return self._grid(5)

    def identity(self) -> list[Any]:
        """What a checkpoint must have in common with this margin: nothing, if there is none."""
        return [_Verbatim(f"Margin(size={self.size!r}, of={self.of!r})")] if self.size else []

    def _grid(self, points: int) -> list[Perturbation]:
        """No error, then ``points`` evenly spaced errors toward each end or corner."""
        sides = {
            "attention": [(1, 0), (-1, 0)],
            "influence": [(0, -1), (0, 1)],
            "both": [(1, -1), (-1, 1), (1, 1), (-1, -1)],
        }[self.of]
        sizes = [self.size * k / points for k in range(points, 0, -1) if self.size]
        return [
            Perturbation(),
            *(Perturbation(size * a, size * b) for size in sizes for a, b in sides),
        ]


@dataclass(frozen=True)
class Setting:
    """A game with its rule of attention, in working precision and cut off from autograd.

    Its leading dimensions are the user's scenarios. A search puts more in front of them: one for
    the errors within a margin, and before that one for the candidates that it solves together.
    """

    game: Game
    priced: bool
    level: Tensor
    """``[..., N]``: alpha if attention is priced, else beta."""
    temperature: Tensor
    select: str
    method: str
    dtype: torch.dtype
    """The dtype of the user's game, in which results are returned."""
    progress: bool | None = False
    """Whether long work on this setting shows a bar. None shows it on a terminal."""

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
        Options(method, select)  # This and ``attention_rule`` are called for their checks.
        precise = in_working_precision(constant_copy(game))
        attention_rule(precise, alpha, beta, temperature)
        name, level = attention_level(precise, alpha, beta)
        smoothing = checker_of(precise).per_player("temperature", temperature).detach().clone()
        level = checker_of(precise).for_everyone(level.detach().clone())
        setting = cls(precise, name == "alpha", level, smoothing, select, method, game.dtype)
        if not setting.batch.numel():
            raise GameError("there is nothing to design for: the batch of scenarios is empty")
        return setting

    @property
    def level_name(self) -> str:
        return "alpha" if self.priced else "beta"

    @property
    def batch(self) -> torch.Size:
        terms = {"attention": self.level.shape[:-1], "temperature": self.temperature.shape[:-1]}
        return broadcast({"the game": self.game.batch_shape, **terms})

    @property
    def size(self) -> int:
        """Players and edges in the whole batch: a measure of the work in one solve."""
        edges = torch.Size(graph_of(self.game).edge_shape).numel()
        return self.batch.numel() * (self.game.num_players + edges)

    def in_front(self, values: Tensor) -> Tensor:
        """``[K, N]`` as ``[K, 1, ..., 1, N]``, so that K becomes a new first batch dimension."""
        return values.reshape(len(values), *[1] * len(self.batch), values.shape[-1])

    def under(self, errors: Sequence[Perturbation]) -> "Setting":
        """This setting under each error, along a new first dimension."""
        level, influence = (self.in_front(1 + e[:, None]) for e in self.level.new_tensor(errors).T)
        changed = replace(self, level=self.level * level)
        return changed.scaled_rows(influence) if (influence != 1).any() else changed

    def scaled_rows(self, factor: Tensor, r: Tensor | None = None) -> "Setting":
        """This setting with each player's stakes times their ``factor``, and perhaps a new r."""
        game, factor = self.game, checker_of(self.game).for_everyone(factor)
        influence = game.influence * graph_of(game).at_player(factor)
        return replace(self, game=game.replace(influence=influence, r=r))

    def attentive(self) -> "Setting":
        """This setting with attention for free, so that everyone sees every neighbor."""
        zero = self.level.new_zeros(())
        return replace(self, priced=True, level=self.level * 0, temperature=zero, select="least")

    def solve(self, **options: Any) -> Equilibrium:
        return solve(self.game, **self._attention, select=self.select, **options)

    def respond(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Each player's best investment and attention when the others invest ``u``."""
        m = best_attention(self.game, u, **self._attention)
        return best_response(self.game, u, m), m

    def attention_cost(self, m: Tensor) -> Tensor | float:
        """What each player pays for attention. Within a budget it is free."""
        return attention_cost(self.game, m, self.level, self.temperature) if self.priced else 0.0

    def identity(self) -> Any:
        """What a checkpoint must have in common with this setting. The keys never change."""
        return {
            "game": self.game.state_dict(),
            "priced": self.priced,
            "level": self.level,
            "temperature": self.temperature,
            "select": self.select,
            "method": self.method,
            "dtype": self.dtype,
        }

    def for_user(self, result: Any) -> Any:
        """The result with its tensors in the dtype of the user's game."""
        if isinstance(result, Equilibrium):
            return result.to(self.dtype)  # This keeps its proof of uniqueness.
        return map_tensors(lambda x: x.to(self.dtype) if x.is_floating_point() else x, result)

    @property
    def _attention(self) -> dict[str, Any]:
        return {self.level_name: self.level, "temperature": self.temperature}


def solve_under(
    setting: Setting, errors: list[Perturbation], ranks: ProcessGroup, throw: bool = True
) -> Equilibrium:
    """The equilibrium with no design, under each error."""
    with ranks.sharing_errors():
        if errors == [Perturbation()]:
            return map_tensors(lambda x: x[None], setting.solve(throw=throw))
        eq = setting.under(errors).solve(throw=False)
        if throw and not eq.converged.all():
            setting.solve()
            error = errors[int((~eq.converged).nonzero()[0, 0])]
            raise ConvergenceError(
                f"no equilibrium was reached within the margin, with {setting.level_name} off by "
                f"{error.level:+.1%} and influence by {error.influence:+.1%}. Lower the margin"
            )
        return eq


def chunks(items: Any, size: int) -> list[Any]:
    """Slices of ``items`` that are small enough to solve together, if each has this size."""
    count = max(int(_ENTRIES_PER_SOLVE / size), 1)
    return [items[start : start + count] for start in range(0, len(items), count)]
