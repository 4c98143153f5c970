"""What a design is for, and how scenarios add up to one number."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .._core import Equilibrium, GameError, check_choice
from ..analysis._costs import rbp, true_cost
from ..training._process_group import ProcessGroup
from ._roots import largest_within
from ._setting import Setting

Goal: TypeAlias = str | Callable[[Equilibrium], Tensor]
GOALS = ("welfare", "investment", "rbp")


def direction(goal: Goal) -> float:
    """1 for a goal that is maximized, and -1 for one that is minimized."""
    if not callable(goal):
        check_choice("objective", goal, GOALS)
    return -1.0 if goal == "rbp" else 1.0


def measure(goal: Goal, setting: Setting, eq: Equilibrium) -> Tensor:
    """The objective in each scenario."""
    if goal == "welfare":
        return -(true_cost(setting.game, eq.u) + setting.attention_cost(eq.m)).sum(-1)
    if goal == "investment":
        return eq.u.sum(-1)
    if isinstance(goal, str):
        return rbp(setting.game, eq.u, eq.m).sum(-1)
    value, batch = goal(setting.for_user(eq)), eq.u.shape[:-1]
    if not isinstance(value, Tensor) or (
        value.shape != batch and batch.numel() + value.numel() > 2
    ):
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


def combine(
    scores: Tensor, ranks: ProcessGroup, tail: float, blur: float = 0.0
) -> tuple[float, Tensor]:
    """The mean of the lowest ``tail`` of all ranks' scores, and its slope in this rank's.

    A positive ``blur``, in the units of the scores, rounds off the kinks where they change places.
    """
    shares = ranks.gather(scores.detach().flatten())
    everyone = torch.cat([share.to(scores.device) for share in shares])
    count = tail * len(everyone)
    if blur and tail < 1:
        gaps = (everyone - everyone.min()) / blur + 50
        edge = largest_within(lambda at: float((at - gaps).sigmoid().sum()), count, 50.0)
        weights = (edge - gaps).sigmoid() / count
        value = everyone.min() + blur * (edge - 50 - softplus(edge - gaps).sum() / count)
    else:
        weights = (count - everyone.argsort(stable=True).argsort().to(everyone)).clamp(0, 1) / count
        value = weights @ everyone
    return float(value), weights.split(list(map(len, shares)))[ranks.rank].view(scores.shape)
