"""What a subsidy is for, and how scenarios add up to one number."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from .._core import Equilibrium, GameError, check_choice, map_tensors
from ..analysis import true_cost
from ..analysis._internal import rbp
from ..training._internal import ProcessGroup
from ._setting import Setting

Objective: TypeAlias = str | Callable[[Equilibrium], Tensor]
OBJECTIVES = ("welfare", "investment", "rbp")


def direction(objective: Objective) -> float:
    """1 for an objective that is maximized, and -1 for one that is minimized."""
    if not callable(objective):
        check_choice("objective", objective, OBJECTIVES)
    return -1.0 if objective == "rbp" else 1.0


def name_of(objective: Objective) -> str:
    return objective if isinstance(objective, str) else "the objective"


def by_player(objective: str, setting: Setting, eq: Equilibrium) -> Tensor:
    """``[..., N]``: each player's part of a named objective."""
    if objective == "welfare":
        return -(true_cost(setting.game, eq.u) + setting.attention_cost(eq.m))
    return eq.u if objective == "investment" else rbp(setting.game, eq.u, eq.m)


def measure(objective: Objective, setting: Setting, eq: Equilibrium, added: int = 0) -> Tensor:
    """The objective in each game of the batch.

    The first ``added`` dimensions are the search's own, which a user's function must not see.
    """
    if isinstance(objective, str):
        return by_player(objective, setting, eq).sum(-1)
    if added:
        parts = [map_tensors(lambda x, k=k: x[k], eq) for k in range(len(eq.u))]  # type: ignore[misc]
        return torch.stack([measure(objective, setting, part, added - 1) for part in parts])
    batch = eq.u.shape[:-1]
    if not eq.converged.all():
        return eq.u.sum(-1) * 0  # The user's function is spared a candidate that has failed.
    value = objective(setting.for_user(eq))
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
