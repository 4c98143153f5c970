"""Who matters: at the margin, and when they are lost."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import Equilibrium, Game, Values, as_mask, check_choice, graph_of
from ._lever import LEVERS, pull
from ._objectives import Goal, direction, measure
from ._setting import Setting


@torch.inference_mode(False)
@torch.enable_grad()
def marginal_effects(
    game: Game,
    alpha: Values | None = None,
    objective: Goal = "welfare",
    *,
    beta: Values | None = None,
    lever: str = "r",
    temperature: Values = 0.0,
    select: str = "least",
    method: str = "implicit",
) -> Tensor:
    """``[..., N]``: the objective's derivative in each player's subsidy, from one backward pass.

    The arguments are those of :func:`design_subsidy`.
    """
    direction(objective)
    check_choice("lever", lever, LEVERS)
    setting = Setting.of(game, alpha, beta, temperature, select, method)
    y = setting.level.new_zeros(*setting.batch, game.num_players).requires_grad_()
    changed = pull(setting, lever, y)
    total = measure(objective, changed, changed.solve(method=method)).sum()
    return setting.for_user(torch.autograd.grad(total, y, materialize_grads=True)[0])


class Compromise(NamedTuple):
    loss: Tensor
    """``[...]``: how much worse the objective is."""
    before: Equilibrium
    after: Equilibrium


def compromise_loss(
    game: Game,
    alpha: Values | None = None,
    objective: Goal = "welfare",
    *,
    players: Any,
    beta: Values | None = None,
    temperature: Values = 0.0,
    select: str = "least",
    method: str = "implicit",
) -> Compromise:
    """What is lost when ``players``, a mask or their numbers, stop investing and others adapt.

    The other arguments are those of :func:`design_subsidy`.
    """
    sign, whole = direction(objective), Setting.of(game, alpha, beta, temperature, select, method)
    game, active = whole.game, ~as_mask(game, "players", players)
    influence = game.influence * graph_of(game).at_player(active)
    broken = replace(whole, game=game.replace(influence=influence, r=game.r * active))
    before, after = whole.solve(method=method), broken.solve(method=method)
    loss = sign * (measure(objective, whole, before) - measure(objective, broken, after))
    return whole.for_user(Compromise(loss, before, after))
