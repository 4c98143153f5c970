"""The cheapest way out of a trap.

A subsidy tips the network if play, started at the least equilibrium under the subsidy, settles at
the greatest equilibrium once the subsidy is withdrawn. So each trial takes two solves. The search
minimizes the spend, and its constraint only says whether the network tips. That has no gradient:
a climb lowers the spend until it falls off the cliff where tipping fails, and follows its edge.

The search starts from the cheapest of a few uniform subsidies that tips, and from a weak one that
is raised for whoever stays in the trap. Its result is scaled down until it only just tips.
"""

import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import (
    Equilibrium,
    Game,
    GameError,
    Values,
    check_count,
    graph_of,
    readable,
    tie_tolerance,
)
from ...analysis import find_trap
from ...training import _internal as loop
from ...training._internal import ProcessGroup
from .._options import refuse_signs
from .._search import (
    TRIAL_ITERATIONS,
    SearchProblem,
    Trial,
    initial_allocations,
    limits_for,
    ranked,
    search,
    verified,
)
from .._setting import Margin, Perturbation, Setting
from .lever import Lever, subsidized

# Multiples of the cheapest subsidy so far, at which each guess is tried.
_STRENGTHS = (0.05, 0.12, 0.25, 0.45, 0.7, 1.0, 1.4, 2.0, 3.0)
_QUARTERINGS = 12  # An ample uniform subsidy is quartered this often, to learn the scale.
_SIMPLE_GUESSES = 8  # These many are screened even with ``trials=0``.
# Each pass of topping up starts at a share of the subsidy before it, and raises that by a factor.
_TOP_UPS = ((1 / 64, 1.15), (0.8, 1.02))
_MOST_RAISES = 60
_ARRIVED = 25  # Within this many tie tolerances of the greatest equilibrium, play is at it.
_JUST_ENOUGH = 1e-3  # With this share less, the subsidy that is returned no longer tips.
# The paid equilibrium counts as continuous if it changes by less than this share of the jump in
# the equilibrium after withdrawal.
_PAID_JUMP = 0.02
_SADDLE_SWEEPS = 20  # Best responses that bring out the distance from the edge of a basin.


class Tip(NamedTuple):
    """The way out of a trap.

    Attributes:
        subsidy: ``[N]``; zero if there is no trap.
        spent: its cost, by the measure of spending that was chosen.
        before: the least equilibrium.
        equilibrium: the least one while the subsidy is paid.
        after: where the network settles once it is withdrawn: the greatest equilibrium.
    """

    subsidy: Tensor
    spent: float
    before: Equilibrium
    equilibrium: Equilibrium
    after: Equilibrium

    def __repr__(self) -> str:
        if not self.subsidy.any():
            return "There is no trap, so nothing to tip: the least and greatest equilibrium agree."
        low, high = (readable(float(eq.u.sum())) for eq in (self.before, self.after))
        count = (self.subsidy > 1e-9 * self.subsidy.max()).sum()  # The rest is rounding.
        return (
            f"A subsidy to {count:,} of {len(self.subsidy):,} players, spending "
            f"{readable(self.spent)}, lifts total investment from {low} to {high}, where it stays "
            "once the subsidy ends."
        )


class CannotTipError(GameError):
    """There is a trap, and no subsidy within the limits leads out of it."""


@torch.inference_mode(False)
@torch.no_grad()
def tipping_subsidy(
    game: Game,
    alpha: Values,
    spend: str = "quadratic",
    *,
    lever: str = "r",
    groups: Iterable[Hashable] | Tensor | None = None,
    eligible: Any = None,
    cap: Values | None = None,
    margin: float = 0.0,
    margin_of: str = "attention",
    temperature: Values = 0.0,
    trials: int | None = None,
    seed: int = 0,
) -> Tip:
    """The cheapest subsidy found that lifts one game from its least equilibrium to its greatest.

    The network stays there when the subsidy ends. With no margin, any less would not tip it.

    Args:
        game: one game, not a batch.
        alpha: the price of attention, a number or ``[N]``.
        spend, lever, groups, eligible, cap, temperature, seed: as in :func:`design_subsidy`.
        margin, margin_of: tip the network under every error up to this size, too.
        trials: how many guesses to screen in each round, beyond a few simple ones.

    Returns:
        The :class:`Tip`.

    Raises:
        GameError: if an argument is wrong, or no subsidy within the limits tips the network.
        ConvergenceError: if the game has no greatest equilibrium.

    Example:
        >>> import torchgne as gne
        >>> game, alpha, _ = gne.cases.two_players()
        >>> tip = gne.design.tipping_subsidy(game, alpha, "linear", trials=0)
        >>> round(tip.before.u[0].item(), 3), round(tip.after.u[0].item(), 3)
        (1.0, 3.618)
    """
    setting, ranks = Setting.of(game, alpha, None, temperature, "least", "implicit"), ProcessGroup()
    refuse_signs(game, "tipping_subsidy")
    if setting.batch:
        raise GameError("tipping_subsidy takes one game, not a batch")
    limits, tolerated = limits_for(setting.size), Margin(margin, margin_of)
    if trials is not None:
        check_count("trials", trials, least=0)
        limits = limits._replace(rays=_SIMPLE_GUESSES + trials)
    settings = loop.Settings(limits.steps, seed, None, None, False)
    checked_lever = Lever.of(setting, lever, spend, groups, eligible, cap, ranks)
    trap = find_trap(setting.game, setting.level, temperature=setting.temperature)
    if not trap.exists.any():
        return setting.for_user(Tip(torch.zeros_like(trap.least.u), 0.0, *[trap.least] * 3))
    problem = _TippingProblem(setting, tolerated.ends, ranks, checked_lever, trap.least.u)
    limits = limits._replace(starts=limits.starts + limits.tipped_starts, tipped_starts=0)
    with loop.start("tipping", [], settings, ranks) as run, torch.no_grad():
        known = [problem.uniform.x, *problem.topped_up(trap.trapped)]
        found = search(run, "tipping", problem, limits, known)
        if tolerated.size:
            problem = replace(problem, errors=tolerated.throughout)
            found = verified(run, "tipping", problem, limits, found)
    if not found:
        raise CannotTipError("no subsidy was found that tips the network throughout the margin")
    y = checked_lever.subsidy(problem.trimmed(problem.tensor(found[0].x)))
    paid = subsidized(setting, lever, y).solve()
    spent = float(checked_lever.spending(y, paid.u))
    return setting.for_user(Tip(y, spent, trap.least, paid, setting.solve(init=paid)))


@dataclass(frozen=True)
class _TippingProblem(SearchProblem):
    """The value is minus the spend. The excess is -1 if the subsidy tips the network, else 1."""

    setting: Setting
    errors: list[Perturbation]
    ranks: ProcessGroup
    lever: Lever
    least: Tensor
    """``[N]``: the investment in the trap."""

    @property
    def high(self) -> Tensor:
        return self.lever.caps

    @cached_property
    def scale(self) -> Tensor:
        return (self.uniform.x.max() or 1.0) / self.lever.counts.clamp_min(1).sqrt()

    @cached_property
    def greatest(self) -> Tensor:
        """``[errors, N]``: the investment at the greatest equilibrium, with no subsidy."""
        return replace(self.perturbed, select="greatest").solve().u

    @cached_property
    def uniform(self) -> Trial:
        """The cheapest of a few uniform subsidies that tips the network."""
        game, on_r = self.setting.game, self.lever.name == "r"
        # That much would lift anyone far past the greatest equilibrium, or make attention free.
        ample = (game.cost * self.greatest * 4**4 if on_r else self.perturbed.level).max()
        amounts = ample / 4 ** self.tensor(range(_QUARTERINGS))
        if not (found := ranked(self.trials(amounts[:, None].minimum(self.high)))):
            raise CannotTipError(
                "no subsidy within these caps and eligible players tips the network"
            )
        return found[0]

    def topped_up(self, trapped: Tensor) -> Iterator[np.ndarray]:
        """A weak uniform subsidy, raised again and again for those whom it leaves in the trap.

        In a large network a few stragglers set the uniform amount, and the rest need far less.
        """
        x, half_way = self.tensor(self.uniform.x), (self.least + self.greatest) / 2
        for share, factor in _TOP_UPS:
            x = share * x
            for _ in range(_MOST_RAISES):
                (trial,) = self.trials(x[None])
                too_dear = trial.solved and trial.value < self.uniform.value
                if trial.feasible or too_dear or trial.u is None:
                    break
                _, after = trial.u.chunk(2)
                left = self.lever.average((trapped & (after < half_way).any(0)).to(x)) > 0
                if (raised := torch.where(left, factor * x, x).minimum(self.high)).equal(x):
                    break
                x = raised
            yield trial.x

    def trimmed(self, x: Tensor) -> Tensor:
        """The least multiple of x that tips. In a large game a climb ends before it gets there."""
        fails, tips, share = 0.0, 1.0, 1 - _JUST_ENOUGH
        while fails < tips * (1 - _JUST_ENOUGH):
            (trial,) = self.trials(share * x[None])
            fails, tips = (fails, share) if trial.feasible else (share, tips)
            share = (fails + tips) / 2
        return tips * x

    def games(self, x: Tensor) -> Setting:
        return subsidized(
            self.perturbed, self.lever.name, self.perturbed.in_front(self.lever.subsidy(x))
        )

    def solve(self, games: Setting, method: str = "implicit") -> Equilibrium:
        """Both equilibria. u is ``[K, 2, errors, N]``: while the subsidy is paid, and after."""
        paid = super().solve(games)
        start = torch.where(paid.converged[..., None], paid.u.detach(), 0.0)
        after = self.perturbed.solve(init=start, throw=False, max_iter=TRIAL_ITERATIONS)
        u = torch.stack([paid.u, after.u], 1)
        return replace(paid, u=u, converged=paid.converged & after.converged)

    def outcome(self, x: Tensor, games: Setting, eq: Equilibrium) -> tuple[Tensor, Tensor]:
        paid, after = eq.u.unbind(1)
        spent = self.lever.spending(self.lever.subsidy(x)[:, None], paid).amax(1)
        tipped = after >= self.greatest * (1 - _ARRIVED * tie_tolerance(x.dtype, x.device))
        return -spent, 1 - 2 * tipped.flatten(1).all(1).to(x)

    def rays(self, best: Trial | None, count: int, random: np.random.Generator) -> Tensor:
        game, lever, graph = self.setting.game, self.lever, graph_of(self.setting.game)
        # Promising are those who matter most to the trapped.
        shortfall = graph.at_player(self.greatest[0] - self.least)
        promise = lever.average(graph.sum_by_neighbor(game.influence * shortfall) / game.cost)
        promise = promise.masked_fill(self.high == 0, -math.inf)
        kept = None if best is None else self.tensor(best.x)
        guesses = initial_allocations(
            self.setting, self.ranks, lever.groups, promise, kept, count, random
        )
        y = lever.subsidy(self.tensor((best or self.uniform).x))
        amounts = (float(lever.spending(y * s, self.greatest[0])) for s in _STRENGTHS)
        return torch.stack(
            [lever.scaled_to_spend(guesses, a, self.greatest[0]) for a in amounts], 1
        )

    def tipping_signal(self, x: Tensor, ahead: Tensor, u_step: Tensor, jump: Tensor) -> Tensor:
        """``[K]``: a number whose gradient in x is normal to the surface where tipping fails.

        If the paid equilibrium jumps there, this is the signal of any other design. But it may
        move smoothly, and only leave the basin of the equilibrium that follows withdrawal. On the
        edge of that basin, best responses amplify the distance from the edge and damp all else, so
        the investment after several of them is the signal.
        """
        while_paid, afterwards = jump.chunk(2, 1)
        u = v = super().solve(self.games(x)).u
        for _ in range(_SADDLE_SWEEPS):
            v, _ = self.perturbed.respond(v)
        kink = self.residual_ahead(x, u, ahead, u_step.chunk(2, 1)[0]) * while_paid
        smooth = while_paid.sum((1, 2)) < _PAID_JUMP * afterwards.sum((1, 2))
        return torch.where(smooth, (v * afterwards).sum((1, 2)), kink.sum((1, 2)))
