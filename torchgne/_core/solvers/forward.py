"""Finding the selected equilibrium.

Plain iteration of T is safe and slow; Newton's method is fast and may jump. Each round does
some of the first, tries the second from there, and accepts the result only with a proof that
plain iteration would end at the same place. A game that fails gets twice the plain iteration.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..attention.rule import FullAttention
from ..precision import limits
from ..transforms import map_tensors, opaque_batch
from .newton import Candidate, refine
from .problem import Problem, Response
from .runaway import runs_away
from .selection import is_selected
from .status import Status

DEFAULT_MAX_ITER = 10_000
_APPROACH = (2, 2, 2, 2, 4, 4)
_ROUGH_SWEEPS = 10
_NEAR_AT_FIRST, _NEAR = 1e-3, 0.02
_MOST_SWEEPS = 512


class Solution(NamedTuple):
    """A column ``u`` and packed ``m``. From ``status`` on, there is one value for each game."""

    u: Tensor
    m: Tensor
    threshold: Tensor
    status: Tensor
    error: Tensor
    """A bound on the relative error of u; infinite where there is none."""
    gain: Tensor
    """How much the game amplifies a small change."""
    iterations: Tensor


def find_equilibrium(
    problem: Problem, select: str, init: Tensor | None, tol: float, max_iter: int
) -> Solution:
    """Solve on plain tensors, even under ``torch.func``. The result has no derivatives."""

    def solve(start: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        plain = problem.with_tensors(*tensors)
        if not start.numel():
            return _nothing(plain)
        # Inference mode spares every small operation its bookkeeping.
        with torch.inference_mode():
            if init is None:
                solution = _find_extreme(plain, select, tol, max_iter)
            else:
                solution = _iterate(plain, start, "branch", tol, max_iter)
        return tuple(tensor.clone() for tensor in solution)

    return Solution(*opaque_batch(solve, problem.r if init is None else init, *problem.tensors))


def _nothing(problem: Problem) -> Solution:
    """The solution of an empty batch."""
    u, per_game = problem.alone, problem.network.game_max(problem.alone)
    counts = per_game.long()
    return Solution(u, problem.influence.clone(), u, counts, per_game, per_game, counts)


def _find_extreme(problem: Problem, select: str, tol: float, max_iter: int) -> Solution:
    if select == "least" or not problem.rule.priced:
        return _iterate(problem, problem.alone, "least", tol, max_iter)
    rational = replace(problem, rule=FullAttention(problem.rule.tie))
    top = _iterate(rational, problem.alone, "least", tol, max_iter)
    blocked = top.status
    if (top.u == 0).any():
        # Players who invest nothing at full attention may still be able to sustain each other.
        seeded = replace(rational, r=problem.cost)
        blocked = blocked.maximum(_iterate(seeded, seeded.alone, "least", 1e-3, max_iter).status)
    blocked = blocked.masked_fill(blocked == Status.RUNAWAY, Status.NO_CEILING)
    start = torch.where(blocked == 0, top.u * (1 + top.error), problem.alone)
    solution = _iterate(problem, start, "greatest", tol, max_iter)
    return solution._replace(
        status=torch.where(blocked == 0, solution.status, blocked),
        error=torch.where(
            blocked == 0, solution.error, top.error.masked_fill(top.status == 0, torch.inf)
        ),
    )


def _iterate(problem: Problem, start: Tensor, select: str, tol: float, max_iter: int) -> Solution:
    plain = problem.respond(start)
    iterations = torch.ones_like(problem.network.game_max(start), dtype=torch.int64)
    if problem.rule.priced:
        plain, iterations = _approach(problem, plain, select, iterations, max_iter)
    search = _Search(problem, plain, iterations, select, tol, max_iter)
    search.attempt(sweeps=0)
    nearby, (u, *rest) = search.candidate.response, search.outcome()
    index, sweeps = torch.arange(len(start), device=start.device), 4
    while search.running.any():
        # One hard game must not make the whole batch pay for its sweeps.
        index = index[search.drop_finished()]
        search.sweep(sweeps)
        search.attempt(sweeps)
        pairs = zip((u, *rest), search.outcome(), strict=True)
        u, *rest = (old.index_copy(0, index, new) for old, new in pairs)
        sweeps = min(2 * sweeps, _MOST_SWEEPS)
    guard = limits(u.dtype)
    u = (
        u.nan_to_num(guard.ceiling)
        .clamp_max_(guard.ceiling)
        .masked_fill_(u < guard.investment, 0.0)
    )
    final = nearby if torch.equal(u, nearby.u) else problem.respond(u, nearby)
    return Solution(u, *problem.packed_choice(final), *rest)


class _Search:
    """The state between rounds: the plain iterate, the last candidate, and each game's result."""

    candidate: Candidate

    def __init__(
        self,
        problem: Problem,
        plain: Response,
        iterations: Tensor,
        select: str,
        tol: float,
        max_iter: int,
    ) -> None:
        self._problem, self._select, self._tol, self._max_iter = problem, select, tol, max_iter
        self._plain, self._u, self._iterations = plain, plain.u, iterations
        self._status = torch.full_like(iterations, Status.SLOW)
        self._error = torch.full_like(iterations, torch.inf, dtype=plain.u.dtype)
        self._gain = torch.ones_like(self._error)
        self.running = torch.ones_like(iterations, dtype=torch.bool)

    def outcome(self) -> tuple[Tensor, ...]:
        return self._u, self._status, self._error, self._gain, self._iterations

    def attempt(self, sweeps: int) -> None:
        """Try Newton's method from the plain iterate, with a patience to match the last sweeps."""
        if self.running.any():
            allowance, patience = self._max_iter - self._iterations, 16 * sweeps**2
            self.candidate = refine(
                self._problem, self._plain, self.running, allowance, self._tol, patience
            )
            self._iterations = self._iterations + self.candidate.steps
            self._accept()
        self.running = self.running & (self._iterations < self._max_iter)

    def sweep(self, sweeps: int) -> None:
        problem, earlier, running = self._problem, self._plain.u, self.running
        plain, self._iterations = _sweep(
            problem, self._plain, sweeps, running, self._iterations, self._max_iter
        )
        self._plain, self._u = plain, torch.where(running, plain.u, self._u)
        # A candidate that could not be proven from further away gets a second chance.
        self._accept()
        if self.running.any():
            burst = ~problem.network.game_all(plain.best < limits(earlier.dtype).ceiling)
            lost = self.running & (burst | runs_away(problem, plain, earlier))
            self._status = self._status.masked_fill(lost, Status.RUNAWAY)
            self._u, self.running = (
                torch.where(lost & burst, earlier, self._u),
                self.running & ~lost,
            )

    def drop_finished(self) -> Tensor:
        """Keep only the part of the batch that is still running, and return its index."""
        index = self.running.flatten(1).any(1).nonzero().squeeze(1)
        if len(index) < len(self.running):
            self._problem = self._problem.pick(index)
            vars(self).update(map_tensors(lambda tensor: tensor[index], vars(self)))
        return index

    def _accept(self) -> None:
        found, games = self.candidate, self.running & self.candidate.found
        done = is_selected(self._problem, found, self._plain.best, self._select, games)
        self._u = torch.where(done, found.response.u, self._u)
        self._error = torch.where(done, found.error, self._error)
        self._gain = torch.where(done, found.gain, self._gain)
        self._status = torch.where(done, (found.error > self._tol) * Status.ROUNDING, self._status)
        self.running = self.running & ~done


def _approach(
    problem: Problem, plain: Response, select: str, iterations: Tensor, max_iter: int
) -> tuple[Response, Tensor]:
    """Sweep until few rows still change their regime, from where Newton's method is quick."""
    network, far = problem.network, torch.ones_like(iterations, dtype=torch.bool)
    for stage, sweeps in enumerate(_APPROACH):
        change = network.game_max((plain.best - plain.u).abs_().div_(plain.scale))
        bounded = network.game_all(plain.best < limits(change.dtype).ceiling)
        far = far & bounded & (change > (_NEAR if stage else _NEAR_AT_FIRST))
        if not far.any():
            break
        if stage == 0 and select != "branch" and max_iter > _ROUGH_SWEEPS + sweeps:
            ahead = problem.advance(plain, _ROUGH_SWEEPS, from_below=select == "least")
            plain = ahead._replace(best=torch.where(far, ahead.best, plain.best))
            iterations = iterations + _ROUGH_SWEEPS * far
        plain, iterations = _sweep(problem, plain, sweeps, far, iterations, max_iter)
    return plain, iterations


def _sweep(
    problem: Problem, plain: Response, sweeps: int, games: Tensor, iterations: Tensor, max_iter: int
) -> tuple[Response, Tensor]:
    """Apply T in the given games, as far as each one's ``max_iter`` allows."""
    allowed = (max_iter - iterations).clamp_(0, sweeps) * games
    fewest, most = (int(count) for count in allowed.aminmax())
    for sweep in range(most):
        # Where T is not monotone it can oscillate, and averaging calms that.
        u = plain.best if problem.rule.monotone else (plain.best + plain.u) / 2
        plain = problem.respond(
            u if sweep < fewest else torch.where(allowed > sweep, u, plain.u), plain
        )
    return plain, iterations + allowed
