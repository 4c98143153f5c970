"""What a subsidy is for, and how scenarios add up to one number."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._core import Equilibrium, Game, GameError, as_mask, check_choice, map_tensors
from ..analysis import true_cost
from ..analysis._internal import rbp
from ..training._internal import ProcessGroup
from ._setting import Setting

Objective: TypeAlias = str | Callable[[Equilibrium], Tensor]
OBJECTIVES = ("welfare", "investment", "rbp")
"""These are sums over the players. "net" is not, and means something only for a subsidy."""


@dataclass(frozen=True)
class Goal:
    """An objective, and the players for whom it counts."""

    objective: Objective
    counted: Tensor | None = None
    """``[N]``: the beneficiaries. None is everyone."""

    @classmethod
    def of(
        cls, game: Game, objective: Objective, beneficiaries: Any, has_payout: bool = False
    ) -> "Goal":
        if not callable(objective):
            check_choice("objective", objective, (*OBJECTIVES, "net") if has_payout else OBJECTIVES)
        if beneficiaries is None:
            return cls(objective)
        if callable(objective):
            raise GameError(
                "beneficiaries needs a named objective. Your own function can choose its players"
            )
        if not (counted := as_mask(game, "beneficiaries", beneficiaries)).any():
            raise GameError("beneficiaries names no player")
        return cls(objective, counted)

    @property
    def name(self) -> str:
        return self.objective if isinstance(self.objective, str) else "the objective"

    @property
    def sign(self) -> float:
        """1 for an objective that is maximized, and -1 for one that is minimized."""
        return -1.0 if self.objective == "rbp" else 1.0

    @property
    def is_net(self) -> bool:
        """Whether the money paid out is still to be taken off the ``total``, which is welfare."""
        return self.objective == "net"

    def labels(self, game: Game) -> list[Any] | None:
        """The labels of the beneficiaries, if any were named."""
        if self.counted is None:
            return None
        return list(compress(game.labels, self.counted.tolist()))

    def by_player(self, setting: Setting, eq: Equilibrium) -> Tensor:
        """Each player's part of a named objective, ``[..., N]``; 0 for those who do not count."""
        if self.objective == "investment":
            parts = eq.u
        elif self.objective == "rbp":
            parts = rbp(setting.game, eq.u, eq.m)
        else:
            parts = -(true_cost(setting.game, eq.u) + setting.attention_cost(eq.m))
        return parts if self.counted is None else parts * self.counted

    def total(self, setting: Setting, eq: Equilibrium, added: int = 0) -> Tensor:
        """The objective in each game of the batch.

        The first ``added`` dimensions are the search's own, which a user's function must not see.
        """
        if isinstance(self.objective, str):
            return self.by_player(setting, eq).sum(-1)
        if added:
            parts = [map_tensors(lambda x, k=k: x[k], eq) for k in range(len(eq.u))]  # type: ignore[misc]
            return torch.stack([self.total(setting, part, added - 1) for part in parts])
        if not eq.converged.all():
            return eq.u.sum(-1) * 0  # The user's function is spared a candidate that has failed.
        return _checked_value(self.objective(setting.for_user(eq)), eq)


def in_words(objective: str, beneficiaries: list[Any] | None = None) -> str:
    """What a sentence calls the objective."""
    words = "welfare net of the payout" if objective == "net" else objective
    return f"the beneficiaries' {words}" if beneficiaries else words


def _checked_value(value: Any, eq: Equilibrium) -> Tensor:
    """What the user's function returned for this equilibrium, as one number for each game."""
    batch = eq.u.shape[:-1]
    fits = isinstance(value, Tensor) and (
        value.shape == batch or value.numel() == batch.numel() == 1
    )
    if not fits:
        found = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise GameError(
            f"the objective must return a tensor of shape {list(batch)}, one value for each "
            f"scenario, such as eq.u.sum(-1); not {found}"
        )
    if not value.isfinite().all():
        raise GameError("the objective is unbounded or undefined: it returned infinity or NaN")
    if eq.u.requires_grad and not value.requires_grad:
        raise GameError("the objective must be computed from eq.u or eq.m with torch operations")
    return value.reshape(batch).to(eq.u)


def pooled(values: Tensor, ranks: ProcessGroup, added: int) -> Tensor:
    """All ranks' scenarios along one last dimension, differentiable in this rank's.

    The first ``added`` dimensions are the search's own, and are kept.
    """
    own = values.reshape(*values.shape[:added], -1)
    if ranks.size == 1:
        return own
    parts = [part.to(own.device) for part in ranks.gather(own.detach().cpu())]
    parts[ranks.rank] = own
    return torch.cat(parts, -1)


def tail_mean(scores: Tensor, tail: float) -> Tensor:
    """The mean of the lowest share ``tail`` of the scores: their conditional value at risk.

    The scores are along the last dimension. The one that the share ends in counts in part.
    """
    if tail == 1:
        return scores.mean(-1)
    count = tail * scores.shape[-1]
    place = torch.arange(scores.shape[-1], device=scores.device).to(scores)
    return scores.sort(stable=True).values @ ((count - place).clamp(0, 1) / count)
