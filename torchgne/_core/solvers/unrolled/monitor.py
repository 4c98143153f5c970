"""How far the unrolled method is from having finished, in value and in derivative."""

import torch
from torch import Tensor

from ...attention.steps.base import bound_margin
from ...constants import DEFAULT_MAX_ITER, Side, Status
from ...network.base import row_max
from ...precision import limits
from ...transforms import opaque_batch
from ..request import Solution
from ..tensor.forward import find_equilibrium
from ..tensor.packing import Start
from ..tensor.problem import Problem
from ..tensor.proofs import runs_away

NEAR = 1e-2  # Within this relative error, the iteration behaves like its linearization.
_REFERENCE_MARGIN = 16  # The reference solver's own error may use up one part in this many of tol.
_REFERENCE_ITERATIONS_AT_FIXED_DEPTH = 300  # The status must not cost far more than the rounds.
_SHRINKAGE_PER_ROUND, _MOST_SWEEPS = 0.1, 256
# The derivative is settled to tol, within these bounds: a loose tol still gets a sound gradient.
_TIGHTEST_SETTLING, _LOOSEST_SETTLING = 1e-10, 1e-6


class Target:
    """The equilibrium that the implicit method finds, against which the rounds are measured."""

    def __init__(self, problem: Problem, start: Start, tol: float, max_iter: int) -> None:
        self._problem, self._prove, self._tol = problem, start.prove, tol / _REFERENCE_MARGIN
        self.solution = find_equilibrium(problem, start, self._tol, max_iter)
        self.located = _is_located(self.solution)
        self.scale = self._scale()

    def _scale(self) -> Tensor:
        problem, u = self._problem, self.solution.u
        if not problem.rule.signed or not len(u):
            return u.clamp_min(limits(u.dtype).investment)

        def scale(u: Tensor, *tensors: Tensor) -> tuple[Tensor]:
            plain = problem.with_tensors(*tensors)
            return (plain.linearize(plain.evaluate(u)).scale,)

        return opaque_batch(scale, u, *problem.tensors)[0]

    def relocate(self, u: Tensor, games: Tensor) -> None:
        """In these games, aim for the equilibrium that best responses reach from u."""
        if self._problem.network.any(games):
            start, old = Start(u, Side.ANYWHERE, self._prove), self.solution
            new = find_equilibrium(self._problem, start, self._tol, DEFAULT_MAX_ITER)
            games = games & _is_located(new)
            u, error = torch.where(games, new.u, old.u), torch.where(games, new.error, old.error)
            self.solution = old._replace(u=u, error=error)
            self.scale = self._scale()

    def distance(self, u: Tensor) -> Tensor:
        """For each game, a bound on the relative error of u."""
        gap = self._problem.network.game_max((u.detach() - self.solution.u).abs() / self.scale)
        return (gap + self.solution.error).nan_to_num(nan=torch.inf, posinf=torch.inf)

    def outcome(
        self, u: Tensor, m: Tensor, error: Tensor, done: Tensor, rounds: Tensor
    ) -> Solution:
        """A game that is not done fails as its reference did, or else as too slow."""
        own = self.solution
        failure = torch.where(own.status == Status.CONVERGED, Status.UNROLLED_SLOW, own.status)
        iterations = torch.where(rounds > 0, rounds, own.iterations)
        return own._replace(u=u, m=m, status=failure * ~done, error=error, iterations=iterations)


def _is_located(solution: Solution) -> Tensor:
    return (solution.status == Status.CONVERGED) | (solution.status == Status.ROUNDING)


def outcome_at_depth(
    problem: Problem, start: Start, tol: float, u: Tensor, rounds: int
) -> Solution:
    """The status of the u that a fixed number of rounds has reached."""
    target = Target(problem, start, tol, _REFERENCE_ITERATIONS_AT_FIXED_DEPTH)
    error, counts = target.distance(u), torch.full_like(target.solution.iterations, rounds)
    return target.outcome(u, target.solution.m, error, error <= tol, counts)


def is_runaway(problem: Problem, u: Tensor, earlier: Tensor) -> Tensor:
    """For each game, whether the last round shows it, by tensor operations alone."""
    plain = problem.with_tensors(*(tensor.detach() for tensor in problem.tensors))
    overflowed = ~problem.network.game_all(u.abs() < limits(u.dtype).ceiling)
    return overflowed | runs_away(plain, plain.evaluate(u.detach()), earlier.detach())


Regime = tuple[Tensor | None, Tensor | None]
"""For attention and for investment, which entries are on which bound, where that matters."""


def regime(problem: Problem, u: Tensor, m: Tensor) -> Regime:
    margin, attention, investment = bound_margin(m.dtype), None, None
    if problem.rule.steps is not None:
        attention = (m > margin).to(torch.int8) + (m >= 1 - margin)
    if problem.lower is not None and problem.upper is not None:
        investment = (u > problem.lower).to(torch.int8) + (u >= problem.upper)
    return attention, investment


def regime_changed(problem: Problem, old: Regime | None, new: Regime) -> Tensor:
    """For each game, whether anything has reached or left a bound, which makes a new derivative."""
    network, moved = problem.network, torch.zeros_like(problem.r, dtype=torch.bool)
    if old is not None and old[0] is not None and new[0] is not None:
        moved = moved | network.stack(list(map(row_max, network.split(old[0] != new[0]))))
    if old is not None and old[1] is not None:
        moved = moved | (old[1] != new[1])
    return ~network.game_all(~moved)


class DerivativeError:
    """Follows how much of an initial error in the derivative is left after each round.

    Derivatives obey the iteration linearized at the equilibrium, however close the values already
    are, so this runs that linear iteration alongside. With the Jacobian ``J = A + B``, where A
    holds attention fixed, a round takes ``e`` to several sweeps of ``x <- A x + B e``.
    """

    sweeps: Tensor
    """For each game, how many best responses shrink an error tenfold at the final attention."""
    held: Tensor
    """The players whom a bound holds at the equilibrium."""
    at_zero_stakes: Tensor | None
    """The attention that its zero stakes would get just above zero; None if that is none."""

    def __init__(self, problem: Problem, u: Tensor) -> None:
        self._network = network = problem.network
        self._bounded = problem.lower is not None

        def linearize(u: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
            plain = problem.with_tensors(*tensors)
            scale, _, jacobian = plain.linearize(at := plain.evaluate(u))
            seen = list(map(torch.mul, plain.attention(at), plain.weights))
            factors = network.rows(plain.response.slope(at.unclipped) / scale)
            self._A = list(map(torch.mul, network.stakes(seen, scale), factors))
            self._B = list(map(torch.sub, jacobian, self._A))
            held = torch.logical_or(*plain.response.held(at.unclipped))
            extra = network.join(list(map(plain.rule.at_zero_stakes, at.stakes, plain.row_terms)))
            return network.quasi_random(u).contiguous(), self._count_sweeps(u), held, extra

        self._start, self.sweeps, self.held, extra = opaque_batch(linearize, u, *problem.tensors)
        self._error, self.at_zero_stakes = self._start, extra if network.any(extra != 0) else None

    def advance(self, sweeps: Tensor, step: Tensor | None, restart: Tensor, tol: float) -> Tensor:
        """Run one round, and return which games have settled. Those in ``restart`` begin again."""
        network = self._network

        def run(error: Tensor, sweeps: Tensor, step: Tensor | None = None) -> tuple[Tensor]:
            forcing = network.product(self._B, error)
            for sweep in range(network.largest(sweeps)):
                new = network.product(self._A, error) + forcing
                new = new if step is None else error + step * (new - error)
                error = torch.where(sweeps > sweep, new, error)
            return (error,)

        before = self._error
        if network.any(~restart):
            error = opaque_batch(run, self._error, sweeps, *(() if step is None else (step,)))[0]
            self._error = torch.where(restart, self._start, error)
        else:
            self._error = self._start
        goal = min(max(tol, _TIGHTEST_SETTLING), _LOOSEST_SETTLING)
        # Attention lags a round behind, and whom a bound holds shows that in no error of their own.
        error = torch.maximum(before.abs(), self._error.abs()) if self._bounded else self._error
        return network.game_max(error.abs()) <= goal

    def _count_sweeps(self, u: Tensor) -> Tensor:
        network, error = self._network, torch.ones_like(u)
        sweeps = torch.ones_like(network.game_max(u), dtype=torch.int64)
        for _ in range(_MOST_SWEEPS - 1):
            error = network.product(self._A, error)
            slow = network.game_max(error.abs()) > _SHRINKAGE_PER_ROUND
            if not network.any(slow):
                break
            sweeps = sweeps + slow
        return sweeps
