"""How far the unrolled method is from having finished, in value and in derivative."""

import torch
from torch import Tensor

from ..attention.proximal import bound_margin
from ..network.base import row_max
from ..precision import limits
from ..transforms import opaque_batch
from .forward import DEFAULT_MAX_ITER, find_equilibrium
from .problem import Problem, Solution
from .proofs import runs_away
from .status import Status

NEAR = 1e-2  # Within this relative error, the iteration behaves like its linearization.
_REFERENCE_MARGIN = 16  # The reference solver's own error may use up one part in this many of tol.
_REFERENCE_ITERATIONS_AT_FIXED_DEPTH = 300  # The status must not cost far more than the rounds.
_SHRINKAGE_PER_ROUND, _MOST_SWEEPS = 0.1, 256
# The derivative is settled to tol, within these bounds: a loose tol still gets a sound gradient.
_TIGHTEST_SETTLING, _LOOSEST_SETTLING = 1e-10, 1e-6


def reference(
    problem: Problem, select: str, init: Tensor | None, tol: float, max_iter: int
) -> Solution:
    """The equilibrium against which an error of ``tol`` can be measured."""
    return find_equilibrium(problem, select, init, tol / _REFERENCE_MARGIN, max_iter)


def is_located(solution: Solution) -> Tensor:
    return (solution.status == Status.CONVERGED) | (solution.status == Status.ROUNDING)


def relocated(problem: Problem, target: Solution, u: Tensor, games: Tensor, tol: float) -> Solution:
    """``target``, but in these games the equilibrium that best responses reach from u."""
    if not games.any():
        return target
    fresh = reference(problem, "least", u, tol, DEFAULT_MAX_ITER)
    games = games & is_located(fresh)
    return target._replace(
        u=torch.where(games, fresh.u, target.u), error=torch.where(games, fresh.error, target.error)
    )


def distance(problem: Problem, target: Solution, u: Tensor) -> Tensor:
    """For each game, a bound on the relative error of u."""
    scale = target.u.clamp_min(limits(u.dtype).investment)
    gap = problem.network.game_max((u.detach() - target.u).abs() / scale)
    return (gap + target.error).nan_to_num(nan=torch.inf, posinf=torch.inf)


def outcome(
    target: Solution, u: Tensor, m: Tensor, error: Tensor, done: Tensor, rounds: Tensor
) -> Solution:
    """A game that is not done fails as its reference did, or else as too slow."""
    failure = torch.where(target.status == Status.CONVERGED, Status.UNROLLED_SLOW, target.status)
    iterations = torch.where(rounds > 0, rounds, target.iterations)
    return target._replace(u=u, m=m, status=failure * ~done, error=error, iterations=iterations)


def outcome_at_depth(
    problem: Problem, select: str, init: Tensor | None, tol: float, u: Tensor, rounds: int
) -> Solution:
    """The status of the u that a fixed number of rounds has reached."""
    target = reference(problem, select, init, tol, _REFERENCE_ITERATIONS_AT_FIXED_DEPTH)
    error, counts = distance(problem, target, u), torch.full_like(target.iterations, rounds)
    return outcome(target, u, target.m, error, error <= tol, counts)


def is_runaway(problem: Problem, u: Tensor, earlier: Tensor) -> Tensor:
    """For each game, whether the last round shows it, by tensor operations alone."""
    plain = problem.with_tensors(*(tensor.detach() for tensor in problem.tensors))
    overflowed = ~problem.network.game_all(u < limits(u.dtype).ceiling)
    return overflowed | runs_away(plain, plain.respond(u.detach()), earlier.detach())


def active_set_changed(problem: Problem, old: Tensor, new: Tensor) -> Tensor:
    """For each game, whether any attention has reached or left 0 or 1: a new derivative."""
    network, margin = problem.network, bound_margin(old.dtype)
    moved = ((old > margin) != (new > margin)) | ((old < 1 - margin) != (new < 1 - margin))
    changed = ~network.game_all(~network.stack(list(map(row_max, network.split(moved)))))
    return changed & (not problem.rule.smooth)


class DerivativeError:
    """Follows how much of an initial error in the derivative is left after each round.

    Derivatives obey the iteration linearized at the equilibrium, however close the values already
    are, so this runs that linear iteration alongside. With the Jacobian ``J = A + B``, where A
    holds attention fixed, a round takes ``e`` to several sweeps of ``x <- A x + B e``.
    """

    sweeps: Tensor
    """For each game, how many best responses shrink an error tenfold at the final attention."""

    def __init__(self, problem: Problem, target: Solution) -> None:
        self._network = network = problem.network

        def linearize(u: Tensor, *tensors: Tensor) -> tuple[Tensor, Tensor]:
            plain = problem.with_tensors(*tensors)
            response = plain.respond(u)
            sizes = network.rows(plain.cost * response.scale)
            parts = zip(plain.attention(response), response.stakes, sizes, strict=True)
            self._A = [m * c / size for m, c, size in parts]
            self._B = list(map(torch.sub, plain.jacobian(response), self._A))
            return network.quasi_random(u).contiguous(), self._count_sweeps(u)

        self._start, self.sweeps = opaque_batch(linearize, target.u, *problem.tensors)
        self._error = self._start

    def advance(self, restart: Tensor, tol: float) -> Tensor:
        """Run one round, and return which games have settled. Those in ``restart`` begin again."""
        network = self._network

        def run(error: Tensor, sweeps: Tensor) -> tuple[Tensor]:
            forcing = network.product(self._B, error)
            for sweep in range(int(sweeps.max())):
                error = torch.where(
                    sweeps > sweep, network.product(self._A, error) + forcing, error
                )
            return (error,)

        if restart.all():
            self._error = self._start
        else:
            error = opaque_batch(run, self._error, self.sweeps)[0]
            self._error = torch.where(restart, self._start, error)
        goal = min(max(tol, _TIGHTEST_SETTLING), _LOOSEST_SETTLING)
        return network.game_max(self._error.abs()) <= goal

    def _count_sweeps(self, u: Tensor) -> Tensor:
        network, error = self._network, torch.ones_like(u)
        sweeps = torch.ones_like(network.game_max(u), dtype=torch.int64)
        for _ in range(_MOST_SWEEPS - 1):
            error = network.product(self._A, error)
            slow = network.game_max(error) > _SHRINKAGE_PER_ROUND
            if not slow.any():
                break
            sweeps = sweeps + slow
        return sweeps
