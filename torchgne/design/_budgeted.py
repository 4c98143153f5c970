"""The subsidy problem: the worth of a plan, what it spends, and the way back within the budget."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import ConvergenceError, Equilibrium, GameError, tie_tolerance
from ..training._loop import TRIAL_ITERATIONS
from ..training._process_group import ProcessGroup
from ..training._steps import Point
from ._lever import Lever, pull
from ._objectives import Goal, combine, direction, measure
from ._roots import largest_within
from ._setting import Setting

SPENDS = ("quadratic", "linear", "payout")
_MOST_SHRINKS = 8


def spending(spend: str, y: Tensor, u: Tensor | None) -> Tensor:
    if spend == "payout" and u is not None:
        return (y * u).sum(-1)
    return (y * y if spend == "quadratic" else y).sum(-1)


@dataclass(frozen=True)
class Tried:
    x: Tensor
    score: float
    """The objective over all scenarios, signed so that more is better."""
    spent: float
    equilibrium: Equilibrium


@dataclass(frozen=True)
class Budgeted:
    setting: Setting
    lever: Lever
    goal: Goal
    spend: str
    budget: float
    tail: float
    ranks: ProcessGroup

    @property
    def limit(self) -> float:
        """The budget, less what rounding and the solver's error could add."""
        dtype = self.setting.dtype
        margin = tie_tolerance(dtype) if self.spend == "payout" else 64 * torch.finfo(dtype).eps
        return self.budget * (1 - margin)

    def attempt(self, x: Tensor) -> Tried | None:
        """The plan on the game as given; None if it has no equilibrium or is over budget."""
        y = self.lever.subsidy(x)
        changed = pull(self.setting, self.lever.name, y)
        with self.ranks.sharing_errors():
            eq = changed.solve(throw=False)
            if not self._converged(eq):
                return None
            scores = direction(self.goal) * measure(self.goal, changed, eq)
        spent = float(self.ranks.max(spending(self.spend, y, eq.u).max()))
        score = combine(scores, self.ranks, self.tail)[0]
        return Tried(x, score, spent, eq) if spent <= self.budget else None

    def filled(self, shape: Tensor) -> Tensor:
        """The multiple of ``shape`` that spends the budget, as far as the caps allow."""
        lever = self.lever
        if not (self.budget and (shape := shape.clamp_min(0) * (lever.caps > 0)).any()):
            return torch.zeros_like(shape)
        full, paid = torch.where(shape > 0, lever.caps, 0.0), self.spend == "payout"
        if full.isfinite().all() and self._spent(full) <= self.limit:
            return full
        alone = self.setting.game.r / self.setting.game.cost
        usual = float(self.ranks.max(spending(self.spend, lever.subsidy(shape), alone).max()))
        guess = (self.budget / usual) ** (0.5 if self.spend == "quadratic" else 1) if usual else 1.0
        factor = largest_within(
            lambda f: self._spent(lever.scaled(shape, f)),
            self.limit,
            guess,
            1e-9 if paid else 1e-15,
        )
        return lever.scaled(shape, factor)

    @torch.enable_grad()
    def point(self, warmth: float, blur: float, x: Tensor, warm: Tensor | None) -> Point:
        """Minus the score and its gradient, with attention at least this warm."""
        for shrinks in range(_MOST_SHRINKS):
            leaf = x.detach().requires_grad_()
            y = self.lever.subsidy(leaf)
            changed = pull(self.setting, self.lever.name, y)
            eq = changed.trial(warmth, warm, throw=False)
            if not self._converged(eq, stand_in=bool(warmth) or warm is not None):
                raise ConvergenceError("no equilibrium was reached under this subsidy")
            if self.spend != "payout":
                limit = None
                break
            payouts = spending(self.spend, y, eq.u)
            most, weights = combine(-payouts, self.ranks, 1e-9)
            if (spent := -most) <= self.limit:
                normal = self._slope(payouts, weights, leaf).clamp_min(0.0)
                limit = normal, self.limit - spent + float(normal @ x)
                break
            x = x * (self.limit / spent * (1 - 1e-9 * 10**shrinks))
        else:
            raise ConvergenceError("the payout would not come within the budget")
        scores = direction(self.goal) * measure(self.goal, changed, eq)
        score, weights = combine(scores, self.ranks, self.tail, blur)
        watched: dict[str, Tensor | float] = {"subsidy": y.detach(), "temperature": warmth}
        return Point(x, -score, -self._slope(scores, weights, leaf), eq.u.detach(), watched, limit)

    def project(self, target: Tensor, near: Point) -> Tensor:
        """The closest allowed plan; for a payout, with its constraint linearized."""
        lever, curved = self.lever, self.spend == "quadratic"
        normal, bound = near.limit or (lever.counts, self.limit)

        def pulled_in(freedom: float) -> Tensor:
            x = target / (1 + normal / freedom) if curved else target - normal / freedom
            return x.clamp_min(0.0).minimum(lever.caps)

        def spent(freedom: float) -> float:
            return float(normal @ pulled_in(freedom) ** (2 if curved else 1))

        if spent(torch.inf) <= bound:
            return pulled_in(torch.inf)
        guess = 1.0 if curved else float(normal.max() / target.max())
        freedom = largest_within(spent, bound, guess)
        return pulled_in(freedom) if freedom else near.x

    def _spent(self, x: Tensor) -> float:
        y = self.lever.subsidy(x)
        if self.spend != "payout":
            return float(spending(self.spend, y, None))
        changed = pull(self.setting, self.lever.name, y)
        eq = changed.solve(throw=False, max_iter=TRIAL_ITERATIONS["implicit"])
        payouts = torch.where(eq.converged.all(), spending(self.spend, y, eq.u).max(), torch.inf)
        return float(self.ranks.max(payouts))

    def _slope(self, values: Tensor, weights: Tensor, leaf: Tensor) -> Tensor:
        (slope,) = torch.autograd.grad(
            values, leaf, weights, retain_graph=True, materialize_grads=True
        )
        return self.ranks.sum(slope)

    def _converged(self, eq: Equilibrium, stand_in: bool = False) -> bool:
        if not self.ranks.any(~eq.converged):
            return True
        grows_with_u = self.goal in ("welfare", "investment") and self.spend != "payout"
        if grows_with_u and not stand_in and self.ranks.any(eq.runaway):
            raise GameError(
                f"the objective {self.goal!r} is unbounded: a subsidy within the budget makes "
                "investment run away. Lower the budget, set a cap, or use spend='payout'"
            )
        return False
