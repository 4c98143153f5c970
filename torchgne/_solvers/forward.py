"""Finding the selected equilibrium.

Plain iteration of T is safe and slow; Newton's method is fast and may jump. Each round does
some of the first, tries the second from there, and accepts the result only with a proof that
plain iteration would end at the same place. A game that fails gets twice the plain iteration.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._attention.rule import FullAttention
from .._precision import limits
from .._transforms import opaque_batch
from .newton import refine
from .problem import Problem, Response
from .runaway import runs_away
from .selection import is_selected
from .status import Status

DEFAULT_MAX_ITER = 10_000
_FIRST_SWEEPS = 4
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
        if init is not None:
            return _iterate(plain, start, "branch", tol, max_iter)
        return _find_extreme(plain, select, tol, max_iter)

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
    network, guard = problem.network, limits(start.dtype)
    last = plain = problem.respond(start)
    running = network.game_all(torch.ones_like(start, dtype=torch.bool))
    iterations = torch.ones_like(running, dtype=torch.int64)
    status = torch.full_like(iterations, Status.SLOW)
    error = torch.full_like(running, torch.inf, dtype=start.dtype)
    u, gain, candidate = start, torch.ones_like(error), None
    sweeps = _FIRST_SWEEPS if problem.rule.priced and select != "branch" else 0
    while True:
        earlier = plain.u
        plain, iterations = _sweep(problem, plain, sweeps, running, iterations, max_iter)
        u = torch.where(running, plain.u, u)
        if sweeps > _FIRST_SWEEPS:
            burst = ~network.game_all(plain.best < guard.ceiling)
            lost = running & (burst | runs_away(problem, plain, earlier))
            status, running = status.masked_fill(lost, Status.RUNAWAY), running & ~lost
            u = torch.where(lost & burst, earlier, u)

        # A candidate that could not be proven from further away gets a second chance first.
        for fresh in (True,) if candidate is None else (False, True):
            if fresh and running.any():
                patience = 256 * max(sweeps, 1)
                candidate = refine(problem, plain, running, max_iter - iterations, tol, patience)
                iterations, last = iterations + candidate.steps, candidate.response
            assert candidate is not None
            done = is_selected(problem, candidate, plain.best, select, running & candidate.found)
            u = torch.where(done, candidate.response.u, u)
            error = torch.where(done, candidate.error, error)
            gain = torch.where(done, network.game_max(candidate.reach), gain)
            status = torch.where(done, (error > tol) * Status.ROUNDING, status)
            running = running & ~done
        running = running & (iterations < max_iter)
        if not running.any():
            break
        sweeps = min(max(2 * sweeps, 2), _MOST_SWEEPS)

    u = u.masked_fill(u < guard.investment, 0.0)
    final = last if torch.equal(u, last.u) else problem.respond(u)
    return Solution(u, *problem.packed_choice(final), status, error, gain, iterations)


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
