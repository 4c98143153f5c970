"""Guesses at whom to favor. A network is cheapest to tip through a few who watch each other."""

import numpy as np
import torch
from torch import Tensor

from .._core import Groups, graph_of
from ..training._internal import ProcessGroup
from ._setting import Setting

_SPREADS = (0.5, 1.5, 3.0)  # Of the logarithm of random weights: from nearly even to a few.
_KEPT = (0.2, 0.8)  # The range of the share that the best plan has in a mixture.


def shapes(
    setting: Setting,
    ranks: ProcessGroup,
    groups: Groups,
    promise: Tensor,
    best: Tensor | None,
    count: int,
    random: np.random.Generator,
) -> Tensor:
    """About ``count`` weightings of the groups, ``[K, G]``, each with a sum of 1.

    They are: by promise; one group alone; one with its neighbors; and random. If there is a
    ``best`` plan so far, they are mixed into it, to tip one cluster more than it does.

    Args:
        promise: ``[G]``, the worth of a unit for each group; minus infinity if it may get none.
    """
    usable = promise > -torch.inf
    order = promise.argsort(descending=True, stable=True)[: int(usable.sum())]
    if best is not None:
        order = order[torch.from_numpy(random.permutation(len(order))).to(order)]
    leaders = order[: max(2 * count // 5, 1)]
    alone = (leaders[:, None] == torch.arange(len(promise), device=leaders.device)).to(promise)
    near = _unit(groups.sum(_ties(setting, ranks, alone[:, groups.member_of])).square() * usable)
    found = [promise.clamp_min(0.0)[None], alone, alone / 2 + near]
    spare = min(count - 1 - 2 * len(alone), count // 3) if len(order) > 1 else 0
    spreads = np.resize(_SPREADS, max(spare, 0))[:, None]
    found.append(torch.from_numpy(random.lognormal(0, spreads, (len(spreads), len(promise)))))
    weights = _unit(torch.cat([part.to(promise) for part in found]) * usable)
    if best is not None:
        kept = torch.from_numpy(random.uniform(*_KEPT, (len(weights), 1))).to(weights)
        weights = kept * _unit(best) + (1 - kept) * weights
    return weights if len(order) > 1 else usable[None].to(weights)


def _ties(setting: Setting, ranks: ProcessGroup, chosen: Tensor) -> Tensor:
    """``[K, N]``: how strongly each player is tied to the chosen ones, in either direction."""
    game, graph = setting.game, graph_of(setting.game)
    coupling = (game.influence / graph.at_player(game.cost)).sum_to_size(graph.edge_shape)
    watchers = graph.sum_by_player(coupling * graph.at_neighbor(chosen))
    return ranks.sum(watchers + graph.sum_by_neighbor(coupling * graph.at_player(chosen)))


def _unit(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True).clamp_min(torch.finfo(weights.dtype).tiny)
