"""The paper's Algorithm 2, with autograd through every step.

A round forms every player's attention by proximal steps (or the smooth rule), then runs the
best-response dynamics at that attention. The implicit method serves as a reference solver: it
says how far the iterate is from the equilibrium, and supplies no value or derivative of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..attention import proximal_point
from ..errors import GameError
from ..transforms import is_mapped, symbolic
from . import monitor
from .forward import DEFAULT_MAX_ITER
from .implicit import attach
from .problem import Problem, Solution
from .rounds import GradientSteps, GradientStepsUntilMatched, PointStep, Steps, run_round

DEFAULT_MAX_ROUNDS = 1000
# Far from the equilibrium, gradient steps may misperceive a stake by this share of u's error.
_INEXACTNESS = 1e-4
_FIRST_RELOCATION = 8  # The round from which a warm start's reference is solved for again.

Observer = Callable[[Tensor, Tensor], None]


class Depth(NamedTuple):
    rounds: int
    proximal_steps: int
    response_steps: int


class Start(NamedTuple):
    u: Tensor
    m: Tensor
    from_below: bool
    """Whether the rounds climb to the least equilibrium, or there is only one."""
    missing: Tensor | None = None
    """The games that lack the fully rational equilibrium from which they were to descend."""


def start_of(problem: Problem, select: str, init: Tensor | None, tol: float) -> Start:
    nobody, priced = torch.zeros_like(problem.influence), problem.rule.priced
    if init is not None:
        return Start(init, nobody, not priced)
    if select == "least" or not priced:
        return Start(problem.inattentive, nobody, True)
    if symbolic(problem.r):
        u, exists = _rational_by_elimination(problem)
        m = problem.network.join(problem.network.stakes(problem.weights, u)).detach().sign()
    else:
        rational = problem.rational()
        top = monitor.reference(rational, "least", None, tol, DEFAULT_MAX_ITER)
        exists, m = monitor.is_located(top), top.m
        u = attach(rational, top._replace(status=top.status * ~exists), tol)[0]
    return Start(torch.where(exists, u, problem.inattentive), m, False, ~exists)


def _rational_by_elimination(problem: Problem) -> tuple[Tensor, Tensor]:
    """Investment at full attention with no iteration, and the games in which it exists."""
    network, identity = problem.network, torch.eye(problem.network.size, device=problem.r.device)
    coupling = network.matrix(problem.influence) / problem.cost
    # For A >= 0, the spectral radius is below 1 exactly if (I - A) x = 1 has a positive solution.
    x = torch.linalg.solve_ex(identity - coupling.detach(), torch.ones_like(problem.r))[0]
    exists = network.game_all((x > 0) & x.isfinite())
    u = torch.linalg.solve_ex(identity - coupling * exists, problem.inattentive)[0]
    return u.clamp_min(0.0), exists


def run_fixed(
    problem: Problem, start: Start, depth: Depth, point: bool, observe: Observer
) -> tuple[Tensor, Tensor, Tensor]:
    """Run exactly ``depth``, and return u, m and the u before the last round.

    The derivative is that of the truncated program.
    """
    u, m, earlier = start.u, start.m, start.u
    longest = proximal_point.longest(u.dtype)
    # From above or from a warm start, a short first step would lose the branch.
    length = 1.0 if start.from_below else longest
    observe(u, m)
    for _ in range(depth.rounds):
        earlier = u
        steps = PointStep(length) if point else GradientSteps(depth.proximal_steps)
        u, m = run_round(problem, u, m, steps, depth.response_steps)
        length = min(length * proximal_point.GROWTH, longest)
        observe(u, m)
    return u, m, earlier


def run_to_tolerance(
    problem: Problem,
    select: str,
    init: Tensor | None,
    tol: float,
    max_rounds: int,
    point: bool,
    observe: Observer,
) -> Solution:
    """Run until u is within ``tol`` of the equilibrium and its derivative has settled."""
    network = problem.network
    init = None if init is None else init.detach()
    target = monitor.reference(problem, select, init, tol, DEFAULT_MAX_ITER)
    if is_mapped(target.u):
        raise GameError(
            "under vmap the unrolled method cannot stop when it has converged, because that "
            "depends on the data. Give it a fixed depth, such as depth=30, use "
            "method='implicit', or pass the batch as a leading dimension"
        )
    running = solvable = monitor.is_located(target)
    start = start_of(problem, select, init, tol)
    u, m = start.u, start.m
    observe(u, m)
    rounds, done = torch.zeros_like(target.iterations), torch.zeros_like(running)
    error = monitor.distance(problem, target, u)
    for count in range(max_rounds):
        # From a warm start, these rounds and the reference solver may head for different
        # equilibria, so the reference is found again whenever the count has doubled.
        relocate = init is not None and count >= _FIRST_RELOCATION and count.bit_count() == 1
        if relocate:
            target = monitor.relocated(problem, target, u, running & (error > tol), tol)
        if relocate or count == 0:
            derivative = monitor.DerivativeError(problem, target)
            at_zero_stakes = _attention_at_zero_stakes(problem, target.u)
        sweeps, far = derivative.sweeps, error > max(tol, monitor.NEAR)
        if not start.from_below:
            # Many responses at one attention could then jump to another equilibrium.
            sweeps = torch.where(error > monitor.NEAR, 1, sweeps)
        steps: Steps
        if point:
            # Short steps would only add rounds here. The longest ends at the same attention from
            # anywhere, so it always sets out from the start, and the backward pass keeps no other.
            steps, last = PointStep(proximal_point.longest(u.dtype)), start.m
        else:
            share = _INEXACTNESS * error.clamp_max(1.0) * (error > tol)
            steps, last = GradientStepsUntilMatched(network, share * (problem.cost * u).detach()), m
        u, new_m = run_round(problem, u, last, steps, sweeps * running, at_zero_stakes)
        switched = monitor.active_set_changed(problem, m, new_m) & (error > tol)
        m = new_m if running.all() else network.where_edges(running, new_m, m)
        # Even if no game can be solved, one round ties the result to every input's graph.
        if not running.any():
            break
        observe(u, m)
        settled = derivative.advance(restart=switched | far, tol=tol) & steps.matched()
        error, rounds = monitor.distance(problem, target, u), rounds + running
        done = done | (running & (error <= tol) & settled)
        running = running & ~done
        if not running.any():
            break
    if not solvable.all():
        u, m = torch.where(solvable, u, target.u), network.where_edges(solvable, m, target.m)
    return monitor.outcome(target, u, m, error, done, rounds)


def _attention_at_zero_stakes(problem: Problem, u: Tensor) -> Tensor | None:
    """For the stakes that end at zero, if it is not 0. It changes one-sided slopes, not values."""
    stakes = problem.network.stakes(problem.weights, u)
    m = problem.network.join(list(map(problem.rule.at_zero_stakes, stakes, problem.row_terms)))
    return m if m.any() else None
