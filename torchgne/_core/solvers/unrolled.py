"""The paper's Algorithm 2, with autograd through every step.

A round forms every player's attention by Algorithm 1 (or the smooth rule), then runs the
best-response dynamics at that attention. The closed-form solver only referees: it says how far
the iterate is from the equilibrium, and never supplies a value or a derivative of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..attention import proximal
from ..errors import GameError
from ..network.base import Blocks, row_max
from ..precision import limits
from ..transforms import is_mapped, transformed
from .forward import DEFAULT_MAX_ITER, find_equilibrium
from .implicit import attach, best_attention_at
from .monitor import DerivativeProbe, distance, sweeps_per_round
from .problem import Problem, Solution
from .status import Status

DEFAULT_MAX_ROUNDS = 1000
_REFEREE_ITERATIONS_AT_FIXED_DEPTH = 300
# Below this size the saved tensors are smaller than the graph that would recompute them.
_CHECKPOINT_FROM_SLOTS = 4096

Observer = Callable[[Tensor, Tensor], None]


class Depth(NamedTuple):
    rounds: int
    proximal_steps: int
    response_steps: int


def unroll_fixed(
    problem: Problem, select: str, init: Tensor | None, tol: float, depth: Depth, observe: Observer
) -> Solution:
    """Run exactly ``depth``. The derivative is that of the truncated program."""
    u, m = _start(problem, select, init, tol)
    observe(u, m)
    for _ in range(depth.rounds):
        u, m, _ = _checkpointed(problem, _round, u, m, depth.proximal_steps, depth.response_steps)
        observe(u, m)
    target = find_equilibrium(problem, select, init, tol / 16, _REFEREE_ITERATIONS_AT_FIXED_DEPTH)
    error = distance(problem, target, u)
    rounds = torch.full_like(target.iterations, depth.rounds)
    return _outcome(target, u, m, error, error <= tol, rounds)


def unroll(
    problem: Problem, select: str, init: Tensor | None, tol: float, max_iter: int, observe: Observer
) -> Solution:
    """Run until u is within ``tol`` of the equilibrium and its derivative has settled."""
    network = problem.network
    init = None if init is None else init.detach()
    target = find_equilibrium(problem, select, init, tol / 16, DEFAULT_MAX_ITER)
    if is_mapped(target.u):
        raise GameError(
            "under vmap the unrolled method cannot stop when it has converged, because that "
            "depends on the data. Give it a fixed depth, such as depth=30, use "
            "method='implicit', or pass the batch as a leading dimension"
        )
    running = solvable = _is_located(target)
    u, m = _start(problem, select, init, tol)
    observe(u, m)
    rounds, done = torch.zeros_like(target.iterations), torch.zeros_like(running)
    error = distance(problem, target, u)
    # Except on the climb to the least equilibrium, many responses at one attention can jump.
    cautious = problem.rule.priced and (init is not None or select == "greatest")
    for count in range(max_iter):
        if not running.any():
            break
        # From a warm start, these rounds and the referee's iteration may head for different
        # equilibria, so the referee looks again now and then.
        if count == 0 or (init is not None and count >= 8 and count.bit_count() == 1):
            target = _retarget(problem, target, u, running & (error > tol) & (count > 0), tol)
            sweeps = sweeps_per_round(problem, target)
            probe, latent = DerivativeProbe(problem, target, sweeps), _latent(problem, target)
        slack = (1e-4 * error.clamp_max(1.0) * (error > tol)) * (problem.cost * u).detach()
        steps = torch.where(error > 1e-2, 1, sweeps) if cautious else sweeps
        new_u, new_m, missed = _checkpointed(problem, _round, u, m, slack, steps * running, latent)
        regime_changed = _regime_changed(problem, m, new_m) & (error > tol)
        u, m = new_u, _where_edges(problem, running, new_m, m)
        observe(u, m)
        left = probe.advance(restart=regime_changed | (error > max(tol, 1e-2)))
        error, rounds = distance(problem, target, u), rounds + running
        settled = (left <= min(max(tol, 1e-10), 1e-6)) & (network.game_max(missed) <= 1e-8)
        done = done | (running & (error <= tol) & settled)
        running = running & ~done
    u, m = torch.where(solvable, u, target.u), _where_edges(problem, solvable, m, target.m)
    return _outcome(target, u, m, error, done, rounds)


def _round(
    problem: Problem,
    u: Tensor,
    m: Tensor,
    inner: int | Tensor,
    sweeps: int | Tensor,
    latent: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """One round. ``inner`` is a number of proximal steps, or each player's allowed slack.

    Also returns how far each player's attention is from the best.
    """
    network = problem.network
    if problem.rule.smooth:
        m, missed = best_attention_at(problem, u), torch.zeros_like(u)
    else:
        m, missed = _proximal_attention(problem, u, m, inner)
    seen = network.split(problem.influence * (m if latent is None else m + latent * (m == 0)))
    for sweep in range(sweeps if isinstance(sweeps, int) else int(sweeps.max())):
        best = (problem.r + network.weighted_sum(seen, u)) / problem.cost
        u = best if isinstance(sweeps, int) else torch.where(sweeps > sweep, best, u)
    return u, m, missed


def _proximal_attention(
    problem: Problem, u: Tensor, m: Tensor, inner: int | Tensor
) -> tuple[Tensor, Tensor]:
    network, rule = problem.network, problem.rule
    step = proximal.price_step if rule.priced else proximal.budget_step
    stakes, starts = network.stakes(problem.weights, u), network.split(m)
    slacks: Blocks = () if isinstance(inner, int) else network.rows(inner)
    attention, missed = [], []
    for block, given in enumerate(problem.row_terms):
        c, terms, start = proximal.pool_ties(stakes[block], given, starts[block], rule.tie)
        if isinstance(inner, int):
            state = proximal.take_steps(step, c, terms, proximal.Iterate.at(start), inner)
            attention.append(state.x)
            continue
        plain = (c.detach(), terms.detach())
        best = rule.attention(*plain, rule.choose(*plain))
        attention.append(proximal.step_until(step, c, terms, start, best, slacks[block]))
        missed.append(row_max((attention[-1].detach() - best).abs()))
    return network.join(attention), network.stack(missed) if missed else torch.zeros_like(u)


def _checkpointed(
    problem: Problem, function: Callable[..., tuple[Tensor, ...]], *arguments: object
) -> tuple[Tensor, ...]:
    """Keep only the round's inputs for the backward pass, which runs the round again."""
    large = problem.influence.numel() >= _CHECKPOINT_FROM_SLOTS
    # torch.func does not support the hooks that checkpointing rests on.
    if not large or not torch.is_grad_enabled() or transformed():
        return function(problem, *arguments)

    def run(*arguments: object) -> tuple[Tensor, ...]:
        return function(problem.with_tensors(*problem.tensors), *arguments)

    return checkpoint(run, *arguments, use_reentrant=False, preserve_rng_state=False)


def _start(problem: Problem, select: str, init: Tensor | None, tol: float) -> tuple[Tensor, Tensor]:
    nobody = torch.zeros_like(problem.influence)
    if init is not None:
        return init, nobody
    if select == "least" or not problem.rule.priced:
        return problem.inattentive, nobody
    rational = problem.rational()
    top = find_equilibrium(rational, "least", None, tol / 16, DEFAULT_MAX_ITER)
    exists = _is_located(top)
    u = attach(rational, top._replace(status=top.status * ~exists), tol)[0]
    return torch.where(exists, u, problem.inattentive), top.m


def _is_located(solution: Solution) -> Tensor:
    return (solution.status == Status.CONVERGED) | (solution.status == Status.ROUNDING)


def _retarget(problem: Problem, target: Solution, u: Tensor, games: Tensor, tol: float) -> Solution:
    if not games.any():
        return target
    fresh = find_equilibrium(problem, "least", u, tol / 16, DEFAULT_MAX_ITER)
    games = games & _is_located(fresh)
    return target._replace(
        u=torch.where(games, fresh.u, target.u), error=torch.where(games, fresh.error, target.error)
    )


def _latent(problem: Problem, target: Solution) -> Tensor:
    """Attention for the stakes that end at zero. It changes no value, only one-sided slopes."""
    stakes = problem.network.stakes(problem.weights, target.u)
    return problem.network.join(list(map(problem.rule.at_zero_stakes, stakes, problem.row_terms)))


def _regime_changed(problem: Problem, old: Tensor, new: Tensor) -> Tensor:
    """Whether any attention has entered or left the bounds, which changes the derivative."""
    network, band = problem.network, limits(old.dtype).eps ** 0.75
    moved = ((old > band) != (new > band)) | ((old < 1 - band) != (new < 1 - band))
    changed = ~network.game_all(~network.stack(list(map(row_max, network.split(moved)))))
    return changed & (not problem.rule.smooth)


def _where_edges(problem: Problem, games: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    if games.all():
        return chosen
    network = problem.network
    rows = network.rows(games.expand_as(problem.r))
    return network.join(list(map(torch.where, rows, network.split(chosen), network.split(other))))


def _outcome(
    target: Solution, u: Tensor, m: Tensor, error: Tensor, done: Tensor, rounds: Tensor
) -> Solution:
    failure = torch.where(target.status == 0, Status.UNROLLED_SLOW, target.status)
    iterations = torch.where(rounds > 0, rounds, target.iterations)
    return target._replace(u=u, m=m, status=failure * ~done, error=error, iterations=iterations)
