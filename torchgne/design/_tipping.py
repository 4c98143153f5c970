"""The cheapest way out of a trap. Gradients do not see the jump, so this searches."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import Equilibrium, Game, GameError, Values, check_choice, check_count, graph_of
from ..analysis._traps import find_trap
from ..training._process_group import ProcessGroup
from ._budgeted import SPENDS, spending
from ._effort import effort
from ._lever import Lever, pull
from ._roots import largest_within
from ._setting import Setting

_PRECISION = 1e-3
_MOST_ITERATIONS = 300


class Tip(NamedTuple):
    subsidy: Tensor
    """``[N]``; zero if there is no trap."""
    spent: float
    before: Equilibrium
    """The least equilibrium."""
    equilibrium: Equilibrium
    """The least one while the subsidy is paid."""
    after: Equilibrium
    """Where the network settles once it is withdrawn: the greatest equilibrium."""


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
    temperature: Values = 0.0,
    trials: int | None = None,
    seed: int = 0,
) -> Tip:
    """The cheapest subsidy found that lifts one game from its least equilibrium to its greatest.

    The network stays there when the subsidy ends. The search tries simple shapes, then ``trials``
    random changes to the best. The other arguments are those of :func:`design_subsidy`.
    """
    check_choice("spend", spend, SPENDS)
    check_count("seed", seed, least=0)
    setting, ranks = Setting.of(game, alpha, None, temperature, "least", "implicit"), ProcessGroup()
    if setting.batch:
        raise GameError("tipping_subsidy takes one game, not a batch")
    trials = 2 * effort(setting, ranks, None, None).screened if trials is None else trials
    check_count("trials", trials, least=0)
    means = Lever(setting, lever, groups, eligible, cap, ranks)
    trap = find_trap(setting.game, setting.level, temperature=setting.temperature)
    if not trap.exists.any():
        return setting.for_user(Tip(torch.zeros_like(trap.least.u), 0.0, *[trap.least] * 3))
    search = _Search(setting, means, spend, trap.least, trap.greatest.u)
    for shape in _shapes(setting, means, trap.greatest.u - trap.least.u):
        search.consider(shape)
    if search.best is None:
        raise GameError("no subsidy within these caps and eligible players tips the network")
    generator = torch.Generator().manual_seed(seed)
    for trial in range(trials):
        x = means.average(search.best.subsidy)
        draws = torch.randn(len(x), generator=generator, device=generator.device).to(x)
        if trial % 4:
            search.consider((x + x.mean() / 1000) * (draws * (0.05, 0.2, 0.6)[trial % 3]).exp())
        else:
            search.consider((x / x.max()) ** (draws[0] / 3).exp())
    return setting.for_user(search.best)


def _shapes(setting: Setting, lever: Lever, shortfall: Tensor) -> Iterator[Tensor]:
    """Everyone; and the few who matter most to the trapped, with or without the rest."""
    graph, everyone = graph_of(setting.game), (lever.caps > 0).to(shortfall)
    yield everyone
    reach = graph.sum_by_neighbor(setting.game.influence * graph.at_player(shortfall))
    reach = lever.average(reach / setting.game.cost) * everyone
    yield reach
    ranking = reach.argsort(descending=True, stable=True)
    for count in [*range(1, 7), *(2**k for k in range(3, len(ranking).bit_length()))]:
        few = torch.zeros_like(reach).index_fill(0, ranking[:count], 1.0)
        yield from (few + rest * everyone for rest in (0.0, 0.03, 0.1, 0.3))
    yield from (torch.zeros_like(reach).index_fill(0, k, 1.0) for k in ranking[1:10])


@dataclass
class _Search:
    setting: Setting
    lever: Lever
    spend: str
    before: Equilibrium
    target: Tensor
    best: Tip | None = None

    def consider(self, shape: Tensor) -> None:
        """One try tells whether this shape can beat the best; only then is it scaled down."""
        if not (shape := shape * (self.lever.caps > 0)).any():
            return
        shape = shape / shape.max()
        high = self._most_worth_trying(shape)
        if (found := self._tip(shape, high)) is None:
            return
        low = 0.0
        while high - low > _PRECISION * high / 4:
            if (tip := self._tip(shape, middle := (low + high) / 2)) is None:
                low = middle
            else:
                found, high = tip, middle
        # A little more than the least that works, so that rounding cannot undo it.
        found = self._tip(shape, high * (1 + _PRECISION / 4)) or found
        if self.best is None or found.spent < self.best.spent:
            self.best = found

    def _most_worth_trying(self, shape: Tensor) -> float:
        game, lever, best = self.setting.game, self.lever, self.best
        # That much lifts anyone to the target unaided, or makes their attention free.
        ample = 2 * float(
            (game.cost * self.target if lever.name == "r" else self.setting.level).max()
        )
        if best is None:
            return ample

        def spent(factor: float) -> float:
            y = lever.subsidy(lever.scaled(shape, factor))
            return float(spending(self.spend, y, best.equilibrium.u))

        return min(largest_within(spent, best.spent * (1 - _PRECISION), ample), 1e3 * ample)

    def _tip(self, shape: Tensor, factor: float) -> Tip | None:
        y = self.lever.subsidy(self.lever.scaled(shape, factor))
        paid = pull(self.setting, self.lever.name, y).solve(throw=False, max_iter=_MOST_ITERATIONS)
        if not paid.converged.all():
            return None
        after = self.setting.solve(init=paid, throw=False, max_iter=_MOST_ITERATIONS)
        if not (after.converged.all() and (after.u >= self.target * (1 - 1e-6)).all()):
            return None
        return Tip(y, float(spending(self.spend, y, paid.u)), self.before, paid, after)
