"""The game before and after a change. Each kind of change is one field of the general game."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._core import (
    Equilibrium,
    Game,
    GameError,
    Note,
    Values,
    as_mask,
    as_number,
    check_choice,
    checker_of,
    graph_of,
    readable,
)
from ._compromise import difference, held_at_zero, without_attention
from ._extrapolation import if_far_from_today
from ._objectives import OBJECTIVES, Goal, in_words
from ._options import for_each_player
from ._sensitivity import central_interval, over_scenarios
from ._setting import Setting

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Change:
    """What a change to the game does. ``print(change)`` says it in words.

    Attributes:
        before, after: the equilibrium without the change, and with it.
        game: as changed.
        gains: ``[..., N]``, how much better each player's part of the objective is. It is NaN in
            a scenario that lacks one of the two equilibria.
        scenario_gains: ``[S]``, their sum over the beneficiaries, in each scenario.
        objective: as given.
        beneficiaries: their labels, or None if everyone's gain counts.
    """

    before: Equilibrium
    after: Equilibrium
    game: Game
    gains: Tensor
    scenario_gains: Tensor
    objective: str
    beneficiaries: list[Any] | None

    @property
    def gain(self) -> float:
        """The total gain, on average over the scenarios. A loss is negative."""
        return float(self.scenario_gains.nanmean())

    def interval(self, level: float = 0.9) -> tuple[float, float]:
        """The central range of the gain over the scenarios, such as draws from a fit.

        Args:
            level: the share of the scenarios that it holds.

        Returns:
            Its lower and its upper end.

        Raises:
            GameError: if the level is not between 0 and 1.
        """
        return central_interval(self.scenario_gains, level)

    def table(self, level: float = 0.9) -> "pd.DataFrame":
        """A row for each player, from the one who loses most to the one who gains most.

        Args:
            level: the share of the scenarios that a player's interval holds.

        Returns:
            The columns player, gain, u_before, u_after, attention_before and attention_after.
            With several scenarios they are means, and gain_low and gain_high follow the gain.
            The index holds the players' numbers.

        Raises:
            GameError: if the level is not between 0 and 1.
        """
        import numpy as np
        import pandas as pd

        tail = (1 - as_number("level", level, positive=True, most=1.0)) / 2
        gains = self._solved(self.gains).cpu().numpy()
        columns = {"player": pd.Series(self.game.labels, dtype=object), "gain": gains.mean(0)}
        if self.scenario_gains.numel() > 1:
            columns["gain_low"], columns["gain_high"] = np.quantile(gains, [tail, 1 - tail], 0)
        watched = graph_of(self.game).sum_by_player
        conduct = {
            "u_before": self.before.u,
            "u_after": self.after.u,
            "attention_before": watched(self.before.m),
            "attention_after": watched(self.after.m),
        }
        columns |= {name: self._solved(x).mean(0).cpu().numpy() for name, x in conduct.items()}
        return pd.DataFrame(columns).sort_values("gain", kind="stable")

    def verdict(self) -> str:
        """The total in words, and who loses and gains most."""
        return " ".join(change_findings(self))

    def caveats(self) -> list[str]:
        """Sentences on how far the result can be relied on."""
        u = [self._solved(eq.u) for eq in (self.before, self.after)]
        notes = [*if_far_from_today(self.game.labels, *u), *over_scenarios(self.scenario_gains)]
        if failed := int(self.scenario_gains.isnan().sum()):
            text = f"In {failed:,} of the scenarios no equilibrium was reached. They are left out."
            notes.append(Note(text, "draws unsolved", "caveat"))
        if not all(eq.unique is None or eq.unique.all() for eq in (self.before, self.after)):
            text = "With negative influence, there may be other equilibria than those compared."
            notes.append(Note(text, "not unique", "caveat"))
        return list(notes)

    def __repr__(self) -> str:
        return "\n".join([self.verdict(), *self.caveats()])

    def _solved(self, values: Tensor) -> Tensor:
        """Values ``[..., N]`` as ``[S, N]``, without the scenarios that lack an equilibrium."""
        return values.reshape(-1, values.shape[-1])[~self.scenario_gains.isnan()]


def change_findings(change: Change) -> list[Note]:
    """The sentences of ``change.verdict()``."""
    aim, total = in_words(change.objective, change.beneficiaries), change.gain
    effect = f"{'improves' if total > 0 else 'worsens'} {aim} by {readable(abs(total))}"
    notes = [Note(f"The change {effect if total else f'leaves {aim} as it is'}.", "gain")]
    gains, labels = change._solved(change.gains).mean(0), change.game.labels
    for kind, way, amounts in (("losers", "worse", -gains), ("winners", "better", gains)):
        if count := int((amounts > 0).sum()):
            most = f"{labels[int(amounts.argmax())]}, by {readable(float(amounts.max()))}"
            text = f"{count:,} players are {way} off, most of all player {most}."
            notes.append(Note(text if count > 1 else f"One player is {way} off: {most}.", kind))
    return notes


@torch.inference_mode(False)
@torch.no_grad()
def what_if(
    game: Game,
    alpha: Values | None = None,
    objective: str = "welfare",
    *,
    compromised: Any = None,
    removed: Any = None,
    mandate: Values | None = None,
    effort_factor: Values | None = None,
    beta: Values | None = None,
    beneficiaries: Any = None,
    temperature: Values = 0.0,
    select: str = "least",
    method: str = "implicit",
) -> Change:
    """The equilibrium before and after some changes, and who gains and loses. Changes combine.

    Args:
        compromised: players who stop investing and watching: their labels or numbers, or a mask
            ``[N]``. Whoever does not watch them goes on assuming the game's default.
        removed: players who leave, named in the same way. Nobody counts on them any more.
        mandate: the least that a player must invest, a number or ``[N]``. It does not bind those
            whom a dictionary or a Series leaves out, nor the compromised and the removed.
        effort_factor: multiplies the effort of a player's watching, so 0.5 makes it half as
            dear. A number or ``[N]``; those who are left out keep their effort.
        objective: "welfare", "investment" or "rbp".
        game, alpha, beta, beneficiaries, temperature, select, method: as in
            :func:`design_subsidy`. A fit's draws are scenarios, and give intervals.

    Returns:
        The :class:`Change`.

    Raises:
        GameError: if an argument is wrong, or no change is given.
        ConvergenceError: if no scenario has an equilibrium both before and after.

    Example:
        >>> import torchgne as gne
        >>> game = gne.Game.from_edges([0, 1], [2, 2], 0.5, cost=1.0)  # Two depend on a third.
        >>> change = gne.design.what_if(game, beta=1, compromised=[2])
        >>> change.after.u.tolist(), round(change.gain, 3)
        ([1.0, 1.0, 0.0], -1.75)
    """
    check_choice("objective", objective, OBJECTIVES)
    today = Setting.of(game, alpha, beta, temperature, select, method)
    goal = Goal.of(today.game, objective, beneficiaries)
    changed, out = _changed(today, compromised, removed, mandate, effort_factor)
    before, after = (each.solve(method=method, throw=False) for each in (today, changed))
    solved = (before.converged & after.converged).reshape(*today.batch, -1).all(-1, keepdim=True)
    if not solved.any():
        today.solve(method=method)  # One of these raises, and says why.
        changed.solve(method=method)
    after = without_attention(changed, after, out)
    each = Goal(objective)
    gains = goal.sign * difference(each.by_player(changed, after), each.by_player(today, before))
    gains = gains.masked_fill(~solved, math.nan) + 0.0
    totals = (gains if goal.counted is None else gains[..., goal.counted]).sum(-1).flatten()
    deliver = today.for_user
    return Change(
        before=deliver(before),
        after=deliver(after),
        game=changed.game.to(today.dtype),
        gains=deliver(gains),
        scenario_gains=deliver(totals),
        objective=objective,
        beneficiaries=goal.labels(game),
    )


def _changed(
    today: Setting,
    compromised: Any,
    removed: Any,
    mandate: Values | None,
    effort_factor: Values | None,
) -> tuple[Setting, Tensor]:
    """The setting after the changes, and a mask of the players who no longer take part."""
    if all(change is None for change in (compromised, removed, mandate, effort_factor)):
        raise GameError("what_if needs a change: compromised, removed, mandate or effort_factor")
    game, graph = today.game, graph_of(today.game)
    fails = as_mask(game, "compromised", [] if compromised is None else compromised)
    leaves = as_mask(game, "removed", [] if removed is None else removed)
    if len(both := (fails & leaves).nonzero()):
        player = checker_of(game).name(int(both[0]))
        raise GameError(f"player {player} cannot be both compromised and removed")
    out = fails | leaves
    if leaves.any():
        game = game.replace(influence=game.influence * graph.at_neighbor(~leaves))
    if effort_factor is not None:
        factor = for_each_player(game, "effort_factor", effort_factor, rest=1.0, positive=True)
        game = game.replace(effort=game.effort * graph.at_player(factor))
    if mandate is not None:
        game = game.replace(lower=_mandated(game, mandate, exempt=out))
    changed = replace(today, game=game)
    return held_at_zero(changed, out) if out.any() else changed, out


def _mandated(game: Game, mandate: Values, exempt: Tensor) -> Tensor:
    """The lower bounds under a mandate, which never loosens one that the game has."""
    checker = checker_of(game)
    given = checker.by_player("mandate", mandate, rest=-math.inf)
    free = given == -math.inf
    least = for_each_player(game, "mandate", given.masked_fill(free, 0), signed=game.signed)
    least = least.masked_fill(free | exempt, -math.inf)
    if len(too_high := (least > game.upper).nonzero()):
        at = tuple(too_high[0].tolist())
        raise GameError(
            f"the mandate of {least[at[-1]]:g} is above the upper bound of {game.upper[at]:g}"
            f"{checker.whose(list(at))}"
        )
    return game.lower.maximum(least)
