"""What the search needs to know of a design, and how it tries many candidates in one solve."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import ConvergenceError, Equilibrium
from ...training._internal import ProcessGroup
from .._progress import counted
from .._setting import Perturbation, Setting, chunks

# Next to a tipping point a solve crawls, and it is cheaper to give that candidate up.
TRIAL_ITERATIONS = 2000


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate and its outcome."""

    x: np.ndarray
    value: float
    """What the search raises. It is minus infinity if an equilibrium was not reached."""
    excess: float
    """By how much it breaks the constraint, relatively. At most 0 if it is feasible."""
    gradient: np.ndarray | None = None
    excess_gradient: np.ndarray | None = None
    u: Tensor | None = None
    """``[games, N]``: investment in this rank's games."""
    investment: float = 0.0
    """The total of u over all ranks."""

    @property
    def solved(self) -> bool:
        return self.value > -math.inf

    @property
    def feasible(self) -> bool:
        return self.solved and self.excess <= 0


def ranked(trials: Iterable[Trial]) -> list[Trial]:
    """The feasible trials, the best first."""
    return sorted((trial for trial in trials if trial.feasible), key=lambda trial: -trial.value)


class SearchProblem(ABC):
    """Maximize ``value(x)`` subject to ``excess(x) <= 0`` and ``0 <= x <= high``.

    Both are functions of equilibria. They have kinks where a player changes whom they watch, and
    jumps where a network tips.
    """

    setting: Setting
    errors: list[Perturbation]
    """The value is the worst under these errors in the game. The first of them is no error."""
    ranks: ProcessGroup
    untipped_starts = 0
    """How many infeasible points of each ray may be starts although it shows no tipping there."""

    @property
    @abstractmethod
    def high(self) -> Tensor:
        """``[n]``: the upper bound of each unknown."""

    @cached_property
    @abstractmethod
    def scale(self) -> Tensor:
        """``[n]``: a typical size of each unknown. The search measures its steps in these."""

    @cached_property
    def resolution(self) -> float:
        """Values that differ by less than this differ by the solver's error."""
        return 0.0

    @cached_property
    def perturbed(self) -> Setting:
        """The setting under each of the errors."""
        return self.setting.under(self.errors)

    @cached_property
    def size(self) -> int:
        """``Setting.size`` for one candidate, over all ranks."""
        return sum(self.ranks.gather(self.perturbed.size))

    @abstractmethod
    def games(self, x: Tensor) -> Setting:
        """Every game that the candidates ``[K, n]`` lead to, with K as the first dimension."""

    @abstractmethod
    def outcome(self, x: Tensor, games: Setting, eq: Equilibrium) -> tuple[Tensor, Tensor]:
        """The value and the excess, ``[K]`` each, over all ranks' scenarios."""

    @abstractmethod
    def rays(self, best: Trial | None, count: int, random: np.random.Generator) -> Tensor:
        """About ``count`` guesses, each at several rising strengths: ``[rays, strengths, n]``."""

    def smoothed(self, temperature: float) -> "SearchProblem | None":
        """This problem with attention at least this smooth; None if annealing is of no use."""
        return None

    def high_from(self, here: Trial) -> np.ndarray:
        """The upper bounds for one step from this trial, which has its gradients."""
        return as_array(self.high)

    def retract(self, x: np.ndarray) -> np.ndarray:
        """A feasible point near x, if one can be had without a solve; else x."""
        return x

    def solve(self, games: Setting, method: str = "implicit") -> Equilibrium:
        """The equilibria of ``games``. Those that are slow to reach are marked as failed."""
        limit = TRIAL_ITERATIONS if method == "implicit" else None
        return games.solve(method=method, throw=False, max_iter=limit)

    def tensor(self, values: Any) -> Tensor:
        """The values as a tensor of the problem's dtype and device."""
        return torch.as_tensor(values, dtype=self.high.dtype, device=self.high.device)

    def trials(self, points: Any, gradients: bool = False) -> list[Trial]:
        """The outcome of each of these points, from as few solves as memory allows."""
        if not len(points):
            return []
        x = points if isinstance(points, Tensor) else self.tensor(np.stack(points))
        parts = counted("trying candidates", chunks(x, self.size), self.setting.progress)
        return [trial for part in parts for trial in self._trials(part, gradients)]

    def _trials(self, x: Tensor, gradients: bool) -> list[Trial]:
        """The trials of one batch, which is split until any candidate that fails it is alone."""
        try:
            with self.ranks.sharing_errors(), torch.set_grad_enabled(gradients):
                return self.batch(x.detach().requires_grad_(gradients), gradients)
        except ConvergenceError:
            # A game on a fold has no derivative, and fails the backward pass of its whole batch.
            if len(x) == 1:
                return [Trial(as_array(x[0]), -math.inf, math.inf)]
            return [trial for half in x.chunk(2) for trial in self._trials(half, gradients)]

    def batch(self, x: Tensor, gradients: bool) -> list[Trial]:
        """The trials of the candidates ``[K, n]``, from one solve."""
        games = self.games(x)
        eq = self.solve(games, self.setting.method if gradients else "implicit")
        value, excess = self.outcome(x, games, eq)
        solved = self.ranks.min(eq.converged.reshape(len(x), -1).all(1).to(x)) > 0
        solved = solved & value.isfinite() & excess.isfinite()
        slopes: list[Any] = [[None] * len(x)] * 2  # The gradients of the value and the excess.
        if gradients:
            slopes = [self.gradient(part[solved], x) for part in (value, excess)]
            solved = solved & self.tensor(np.isfinite(sum(slopes)).all(1)).bool()
        values = value.detach().masked_fill(~solved, -math.inf).tolist()
        u = eq.u.detach().reshape(len(x), -1, eq.u.shape[-1])
        totals = self.ranks.sum(u.sum((1, 2))).tolist()
        return list(map(Trial, as_array(x), values, excess.tolist(), *slopes, u, totals))

    def gradient(self, values: Tensor, x: Tensor) -> np.ndarray:
        """``[K, n]``: the gradient of each value in its own row of x, summed over the ranks."""
        if not values.requires_grad:
            return np.zeros(x.shape)
        (own,) = torch.autograd.grad(values.sum(), x, retain_graph=True, materialize_grads=True)
        return as_array(self.ranks.sum(own))

    def tipping_signal(self, x: Tensor, ahead: Tensor, u_step: Tensor, jump: Tensor) -> Tensor:
        """``[K]``: a number whose gradient in x is normal to the tipping surface just ahead.

        Let T be the best response. With exact attention it is concave between the kinks where some
        player starts to watch one more neighbor. So the lower equilibrium can only end on such a
        kink, and its own derivative gives no warning. Extrapolate it past the kink, to
        ``v = u(x) + u_step`` at the point ``ahead``. The residual ``T(v) - u(x)`` is then constant
        to first order, except for the player past the kink, where it is a multiple of the
        distance. With smooth attention the fold's near-null vector dominates the residual, which
        gives the normal too.

        Args:
            u_step, jump: ``[K, games, N]``. The jump in u weighs in only the players who tip.
        """
        u = self.solve(self.games(x)).u
        return (self.residual_ahead(x, u, ahead, u_step) * jump).sum((1, 2))

    def residual_ahead(self, x: Tensor, u: Tensor, ahead: Tensor, u_step: Tensor) -> Tensor:
        """``T(u + u_step) - u`` at the point ``ahead``, which moves with x under autograd."""
        moved = self.games(ahead.detach() + (x - x.detach()))
        response, _ = moved.respond((u + u_step.view_as(u)).clamp_min(0.0))
        return (response - u).reshape(u_step.shape)


def as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
