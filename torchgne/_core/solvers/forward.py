"""Finding the selected equilibrium with tensor operations.

Fixed-point iteration is safe and slow; Newton's method is fast and may jump. Each round does
some of the first, tries the second from there, and accepts the result only with a proof that
fixed-point iteration would end at the same place. A game that fails gets twice the sweeps.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..precision import limits
from ..transforms import map_tensors, opaque_batch
from .newton import Candidate, refine
from .problem import Problem, Response, Solution
from .proofs import is_selected, runs_away
from .status import Status

DEFAULT_MAX_ITER = 10_000
# Before the first Newton step, sweep in groups until u changes by less than _NEAR, relatively:
# few rows then still change whom they watch. A start closer than _WARM needs no sweep at all.
_FIRST_SWEEPS = (8, 4, 4, 4, 4)
_WARM, _NEAR = 1e-3, 0.02
_FEWEST_SWEEPS, _MOST_SWEEPS = 4, 512
# Times the square of the last round's sweeps: a game that is slow to iterate is ill-conditioned.
_PRODUCTS_PER_SWEEP = 16
EXISTENCE_TOL = 1e-3  # For a solve that only has to show that there is an equilibrium.


def find_equilibrium(
    problem: Problem, select: str, init: Tensor | None, tol: float, max_iter: int
) -> Solution:
    """Solve on plain tensors, even under ``torch.func``. The result has no derivatives."""

    def solve(start: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        plain = problem.with_tensors(*tensors)
        if not start.numel():
            return _empty_batch(plain)
        if init is not None:
            return _iterate(plain, start, "branch", tol, max_iter)
        if select == "least" or not plain.rule.priced:
            return _iterate(plain, plain.inattentive, "least", tol, max_iter)
        return _find_greatest(plain, tol, max_iter)

    return Solution(*opaque_batch(solve, problem.r if init is None else init, *problem.tensors))


def _empty_batch(problem: Problem) -> Solution:
    u, per_game = problem.inattentive, problem.network.game_max(problem.inattentive)
    counts = per_game.long()
    return Solution(u, problem.influence.clone(), u, counts, per_game, per_game, counts)


def _find_greatest(problem: Problem, tol: float, max_iter: int) -> Solution:
    """Descend from the fully rational equilibrium, which is above every other."""
    rational = problem.rational()
    top = _iterate(rational, problem.inattentive, "least", tol, max_iter)
    failure = top.status
    if (top.u == 0).any():
        # Players who invest nothing at full attention may still be able to sustain each other.
        seeded = replace(rational, r=problem.cost)
        check = _iterate(seeded, seeded.inattentive, "least", EXISTENCE_TOL, max_iter)
        failure = failure.maximum(check.status)
    failure = failure.masked_fill(failure == Status.RUNAWAY, Status.RATIONAL_RUNAWAY)
    exists = failure == Status.CONVERGED
    start = torch.where(exists, top.u * (1 + top.error), problem.inattentive)
    solution = _iterate(problem, start, "greatest", tol, max_iter)
    top_error = top.error.masked_fill(top.status == Status.CONVERGED, torch.inf)
    return solution._replace(
        status=torch.where(exists, solution.status, failure),
        error=torch.where(exists, solution.error, top_error),
    )


def _iterate(problem: Problem, start: Tensor, select: str, tol: float, max_iter: int) -> Solution:
    """The limit of T from ``start``, which is below it, above it, or for a "branch" anywhere."""
    iterate = problem.respond(start)
    iterations = torch.ones_like(problem.network.game_max(start), dtype=torch.int64)
    if problem.rule.priced:
        iterate, iterations = _approach(problem, iterate, iterations, max_iter)
    state = _SolverState(problem, iterate, iterations, select, tol, max_iter)
    state.try_newton(sweeps=0)
    nearby, (u, *rest) = state.candidate.response, state.outcome()
    index, sweeps = torch.arange(len(start), device=start.device), _FEWEST_SWEEPS
    while state.running.any():
        # One hard game must not make the whole batch pay for its sweeps.
        index = index[state.drop_finished()]
        state.sweep(sweeps)
        state.try_newton(sweeps)
        pairs = zip((u, *rest), state.outcome(), strict=True)
        u, *rest = (old.index_copy(0, index, new) for old, new in pairs)
        sweeps = min(2 * sweeps, _MOST_SWEEPS)
    limit = limits(u.dtype)
    u = u.nan_to_num(limit.ceiling).clamp_max(limit.ceiling).masked_fill(u < limit.investment, 0.0)
    final = nearby if torch.equal(u, nearby.u) else problem.respond(u, nearby)
    return Solution(u, *problem.packed_choice(final), *rest)


class _SolverState:
    """Between rounds: the fixed-point iterate, the last candidate, and each game's result."""

    candidate: Candidate

    def __init__(
        self,
        problem: Problem,
        iterate: Response,
        iterations: Tensor,
        select: str,
        tol: float,
        max_iter: int,
    ) -> None:
        self._problem, self._select, self._tol, self._max_iter = problem, select, tol, max_iter
        self._iterate, self._u, self._iterations = iterate, iterate.u, iterations
        self._status = torch.full_like(iterations, Status.SLOW)
        self._error = torch.full_like(iterations, torch.inf, dtype=iterate.u.dtype)
        self._condition = torch.ones_like(self._error)
        self.running = torch.ones_like(iterations, dtype=torch.bool)

    def outcome(self) -> tuple[Tensor, ...]:
        return self._u, self._status, self._error, self._condition, self._iterations

    def try_newton(self, sweeps: int) -> None:
        if self.running.any():
            steps, products = self._max_iter - self._iterations, _PRODUCTS_PER_SWEEP * sweeps**2
            self.candidate = refine(
                self._problem, self._iterate, self.running, steps, self._tol, products
            )
            self._iterations = self._iterations + self.candidate.steps
            self._accept()
        self.running = self.running & (self._iterations < self._max_iter)

    def sweep(self, sweeps: int) -> None:
        problem, earlier, running = self._problem, self._iterate.u, self.running
        iterate, self._iterations = _sweep(
            problem, self._iterate, sweeps, running, self._iterations, self._max_iter
        )
        self._iterate, self._u = iterate, torch.where(running, iterate.u, self._u)
        # A candidate that could not be proven from further away gets a second chance.
        self._accept()
        if self.running.any():
            overflowed = ~_is_bounded(problem, iterate)
            lost = self.running & (overflowed | runs_away(problem, iterate, earlier))
            self._status = self._status.masked_fill(lost, Status.RUNAWAY)
            self._u = torch.where(lost & overflowed, earlier, self._u)
            self.running = self.running & ~lost

    def drop_finished(self) -> Tensor:
        """Keep only the part of the batch that is still running, and return its index."""
        index = self.running.flatten(1).any(1).nonzero().squeeze(1)
        if len(index) < len(self.running):
            self._problem = self._problem.pick(index)
            vars(self).update(map_tensors(lambda tensor: tensor[index], vars(self)))
        return index

    def _accept(self) -> None:
        found, games = self.candidate, self.running & self.candidate.found
        done = is_selected(self._problem, found, self._iterate.best, self._select, games)
        self._u = torch.where(done, found.response.u, self._u)
        self._error = torch.where(done, found.error, self._error)
        self._condition = torch.where(done, found.condition, self._condition)
        self._status = torch.where(done, (found.error > self._tol) * Status.ROUNDING, self._status)
        self.running = self.running & ~done


def _is_bounded(problem: Problem, iterate: Response) -> Tensor:
    return problem.network.game_all(iterate.best < limits(iterate.u.dtype).ceiling)


def _approach(
    problem: Problem, iterate: Response, iterations: Tensor, max_iter: int
) -> tuple[Response, Tensor]:
    """Sweep until Newton's method is likely to be quick."""
    far = torch.ones_like(iterations, dtype=torch.bool)
    for group, sweeps in enumerate(_FIRST_SWEEPS):
        change = problem.network.game_max((iterate.best - iterate.u).abs() / iterate.scale)
        far = far & _is_bounded(problem, iterate) & (change > (_NEAR if group else _WARM))
        if not far.any():
            break
        iterate, iterations = _sweep(problem, iterate, sweeps, far, iterations, max_iter)
    return iterate, iterations


def _sweep(
    problem: Problem, last: Response, sweeps: int, games: Tensor, iterations: Tensor, max_iter: int
) -> tuple[Response, Tensor]:
    """Apply T in the given games, as far as each one's ``max_iter`` allows."""
    allowed = (max_iter - iterations).clamp(0, sweeps) * games
    for sweep in range(int(allowed.max())):
        # Where T is not monotone it can oscillate, which damping by a half prevents.
        u = last.best if problem.rule.monotone else (last.best + last.u) / 2
        last = problem.respond(torch.where(allowed > sweep, u, last.u), last)
    return last, iterations + allowed
