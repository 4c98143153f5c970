"""Who matters: at the margin, and when they are lost.

A player who fails invests nothing, which is modelled by setting their return and their stakes to
zero. The others then adapt, and the harm is what they lose between the two equilibria. That takes
a solve for each player, so in a large game one backward pass first picks the likeliest.
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._core import (
    Equilibrium,
    Game,
    GameError,
    Values,
    as_mask,
    check_choice,
    check_count,
    default_tolerance,
    graph_of,
    readable,
)
from ._objectives import OBJECTIVES, Goal, Objective
from ._setting import Setting, chunks
from ._subsidy.lever import LEVERS, subsidized, worth

if TYPE_CHECKING:
    import pandas as pd

# By default, players are removed in turn until the sizes of their solves add up to this.
_AFFORDABLE_WORK = 3e7
_FEWEST_REMOVED = 30
_SHOWN = 10  # The rows that a ranking prints.


@torch.inference_mode(False)
@torch.enable_grad()
def marginal_effects(
    game: Game,
    alpha: Values | None = None,
    objective: Objective = "welfare",
    *,
    beta: Values | None = None,
    lever: str = "r",
    beneficiaries: Any = None,
    temperature: Values = 0.0,
    select: str = "least",
    method: str = "implicit",
) -> Tensor:
    """The objective's derivative in each player's subsidy, from one backward pass.

    Args:
        game, alpha, objective, beta, lever, beneficiaries, temperature, select, method: as in
            :func:`design_subsidy`.

    Returns:
        ``[..., N]``, for each scenario. A derivative does not see a tipping point ahead.

    Raises:
        GameError: if an argument is wrong.
        ConvergenceError: if there is no equilibrium, or it sits on a fold.
    """
    check_choice("lever", lever, LEVERS)
    setting = Setting.of(game, alpha, beta, temperature, select, method)
    y = setting.level.new_zeros(*setting.batch, game.num_players).requires_grad_()
    goal = Goal.of(setting.game, objective, beneficiaries, has_payout=True)
    eq = subsidized(setting, lever, y).solve(method=method)
    total = worth(goal, setting, lever, y, eq).sum()
    return setting.for_user(torch.autograd.grad(total, y, materialize_grads=True)[0])


class Compromise(NamedTuple):
    """What the failure of some players does.

    Attributes:
        loss: ``[...]``, how much worse the objective is in each scenario.
        before, after: the equilibrium with those players, and once they invest nothing.
    """

    loss: Tensor
    before: Equilibrium
    after: Equilibrium


def compromise_loss(
    game: Game,
    alpha: Values | None = None,
    objective: Objective = "welfare",
    *,
    players: Any,
    beta: Values | None = None,
    beneficiaries: Any = None,
    temperature: Values = 0.0,
    select: str = "least",
    method: str = "implicit",
) -> Compromise:
    """What is lost when some players stop investing, and the others adapt.

    Args:
        players: their labels or numbers, or a mask ``[N]``.
        game, alpha, objective, beta, beneficiaries, temperature, select, method: as in
            :func:`design_subsidy`.

    Returns:
        The :class:`Compromise`.

    Raises:
        GameError: if an argument is wrong.
        ConvergenceError: if there is no equilibrium.
    """
    whole = Setting.of(game, alpha, beta, temperature, select, method)
    goal = Goal.of(whole.game, objective, beneficiaries)
    broken = _with_only(whole, ~as_mask(whole.game, "players", players))
    before, after = whole.solve(method=method), broken.solve(method=method)
    loss = goal.sign * (goal.total(whole, before) - goal.total(broken, after))
    return whole.for_user(Compromise(loss, before, after))


@dataclass(frozen=True, eq=False, repr=False)
class KeyPlayers:
    """Players in the order of the harm that their failure does to the others.

    Attributes:
        players: ``[K]``, their numbers.
        labels: their labels.
        harm: ``[K]``, how much worse the objective is for all other players; NaN if they then
            reach no equilibrium.
        loss: ``[K]``, the same with the player's own part, as :func:`compromise_loss` gives it.
        dependents: ``[K]``, how many players they influence directly.
        affected: ``[K]``, how many others are worse off, directly or not.
        objective: as given.
        before: the equilibrium with everyone.
    """

    players: Tensor
    labels: list[Any]
    harm: Tensor
    loss: Tensor
    dependents: Tensor
    affected: Tensor
    objective: str
    before: Equilibrium

    def table(self) -> "pd.DataFrame":
        """A row for each of the K players, the most harmful first."""
        import pandas as pd

        names = ("harm", "loss", "dependents", "affected")
        columns = {name: getattr(self, name).cpu().numpy() for name in names}
        return pd.DataFrame({"player": pd.Series(self.labels, dtype=object)} | columns)

    def __repr__(self) -> str:
        rows = zip(self.labels[:_SHOWN], self.harm.tolist(), self.loss.tolist(), strict=False)
        lines = [
            f"{str(who)[-40:]:<40}{readable(harm):>14}{readable(loss):>12}"
            for who, harm, loss in rows
        ]
        return "\n".join([f"{'if this one fails':<40}{'harm to others':>14}{'loss':>12}", *lines])


@torch.inference_mode(False)
@torch.no_grad()
def key_players(
    game: Game,
    alpha: Values | None = None,
    objective: str = "welfare",
    *,
    beta: Values | None = None,
    count: int | None = None,
    eligible: Any = None,
    beneficiaries: Any = None,
    temperature: Values = 0.0,
    select: str = "least",
) -> KeyPlayers:
    """Whose failure hurts the others most. Each is removed in turn, and the game solved again.

    Args:
        game, alpha, beta, temperature, select: as in :func:`design_subsidy`. The results are means
            over any scenarios.
        objective: "welfare", "investment" or "rbp".
        count: how many players to try: those whose harm is the largest to first order. By
            default everyone, up to some thousand players; at least 30.
        eligible: the players to consider: their labels or numbers, or a mask ``[N]``.
        beneficiaries: count only the harm to these players, named in the same way.

    Returns:
        The :class:`KeyPlayers`.

    Raises:
        GameError: if an argument is wrong.
        ConvergenceError: if the whole game has no equilibrium.

    Example:
        >>> import torchgne as gne
        >>> game = gne.Game.from_edges([0, 1], [2, 2], 0.5, cost=1.0)  # Two depend on a third.
        >>> ranking = gne.design.key_players(game, beta=1)
        >>> ranking.labels[0], round(ranking.harm[0].item(), 3)
        (2, 1.25)
    """
    check_choice("objective", objective, OBJECTIVES)
    whole = Setting.of(game, alpha, beta, temperature, select, "implicit")
    goal = Goal.of(whole.game, objective, beneficiaries)
    count = max(int(_AFFORDABLE_WORK / whole.size), _FEWEST_REMOVED) if count is None else count
    check_count("count", count)
    if not len(players := as_mask(game, "eligible", eligible).nonzero().flatten()):
        raise GameError("eligible names no player")
    before = whole.solve()
    if len(players) > count:
        first_order = _marginal_harm(goal, whole)[players]
        players = players[first_order.argsort(descending=True, stable=True)[:count]]
    parts = (_removed(goal, whole, before, part) for part in chunks(players, whole.size))
    harm, loss, affected = map(torch.cat, zip(*parts, strict=True))
    graph, labels = graph_of(game), game.labels
    dependents = graph.sum_by_neighbor(game.influence.sum_to_size(graph.edge_shape).sign()).long()
    order = harm.nan_to_num(-math.inf).argsort(descending=True, stable=True)
    players = players[order]
    columns = whole.for_user([harm[order], loss[order], dependents[players], affected[order]])
    names = [labels[player] for player in players.tolist()]
    return KeyPlayers(players, names, *columns, objective, whole.for_user(before))  # type: ignore[call-arg]


def _with_only(setting: Setting, active: Tensor) -> Setting:
    """The setting in which only the ``active`` players invest. The others gain nothing by it."""
    return setting.scaled_rows(active, setting.game.r * active)


def _removed(
    goal: Goal, whole: Setting, before: Equilibrium, players: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The harm, the loss and the number affected when each of these players fails alone."""
    size, had = whole.game.num_players, goal.by_player(whole, before)
    others = players[:, None] != torch.arange(size, device=players.device)
    broken = _with_only(whole, whole.in_front(others))
    after = broken.solve(throw=False)
    lost = goal.sign * (had - goal.by_player(broken, after))
    # A difference this small may be the error of the two solves.
    noise = 10 * default_tolerance(had.dtype, had.device) * had.abs()
    lost = lost.masked_fill(lost.abs() <= noise, 0.0)
    lost = lost.masked_fill(~after.converged[..., None], math.nan)
    lost = lost.reshape(len(players), -1, size).mean(1)
    return (lost * others).sum(1), lost.sum(1), ((lost > 0) & others).sum(1)


@torch.enable_grad()
def _marginal_harm(goal: Goal, whole: Setting) -> Tensor:
    """``[N]``: what the others lose if they feel a little less of each player's investment."""
    game, felt = whole.game, torch.ones_like(whole.level.reshape(-1, whole.game.num_players)[0])
    influence = game.influence * graph_of(game).at_neighbor(felt.requires_grad_())
    changed = replace(whole, game=game.replace(influence=influence))
    total = goal.sign * goal.total(changed, changed.solve()).sum()
    return torch.autograd.grad(total, felt)[0]
