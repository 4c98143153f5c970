"""The rounds of the unrolled method, to a tolerance or to a fixed depth.

A round forms every player's attention by proximal steps (or by the rule itself, if it has none),
and then runs the best-response dynamics at that attention. The implicit method serves as a
reference solver: it says how far the iterate is from the equilibrium, and supplies no value or
derivative of it.
"""

from __future__ import annotations  # The compiler of PyTorch 2.6 trips on nested functions' types.

from collections.abc import Callable

import torch
from torch import Tensor

from ...attention.roots import fixed_root_steps
from ...attention.steps.base import GROWTH, longest
from ...constants import DEFAULT_MAX_ITER, Side, Status
from ...errors import GameError
from ...options import Options
from ...transforms import allow_long_programs, is_mapped, symbolic
from ..request import Coefficients, Outcome, Request, Solution
from ..tensor import packing
from ..tensor.damping import initial_damping
from ..tensor.packing import Start
from ..tensor.problem import Problem
from . import monitor
from .rounds import (
    GradientSteps,
    GradientStepsUntilMatched,
    LongestPointStep,
    PointStep,
    Responses,
    Schedule,
    run_round,
)

# Far from the equilibrium, gradient steps may misperceive a stake by this share of u's error.
_INEXACTNESS = 1e-4
_FIRST_RELOCATION = 8  # The round from which a warm start's reference is solved for again.

Observer = Callable[[Tensor, Tensor], None]
Result = tuple[Tensor, Tensor, Callable[[], Solution]]
"""u, m, and a function that finds their status."""


def solve_unrolled(request: Request, given: Coefficients, options: Options) -> Outcome:
    (problem, start), batch = packing.pack_request(request, given, whole_rows=True), request.batch
    investments, attention = [], []

    def observe(u: Tensor, m: Tensor) -> None:
        if options.history:
            u, m = packing.unpack(problem, batch, u, m)
            investments.append(u)
            attention.append(m)

    run = _run_to_tolerance if options.depth is None else _run_fixed
    u, m, solution = run(problem, start, request, options, observe)
    history = (torch.stack(investments), torch.stack(attention)) if options.history else ()
    u, m = packing.unpack(problem, batch, u, m)
    return Outcome(u, m, lambda: packing.unpack_status(problem, batch, solution()), *history)


def _first_attention(problem: Problem, start: Start) -> Tensor:
    """A descent starts at full attention, and all else at none."""
    if start.side != Side.ABOVE:
        return torch.zeros_like(problem.influence)
    stakes = problem.network.join(problem.network.stakes(problem.weights, start.u))
    return stakes.detach().sign().abs()


def _cannot_jump(problem: Problem, start: Start) -> bool:
    """Whether the rounds end at the right equilibrium however far attention lags behind.

    Lagging attention perceives less, which without signs keeps u below the least equilibrium.
    """
    return not start.prove or (start.side == Side.BELOW and not problem.rule.signed)


def _run_fixed(
    problem: Problem, start: Start, request: Request, options: Options, observe: Observer
) -> Result:
    """Run exactly ``depth`` rounds. The derivative is that of the truncated program."""
    assert options.depth is not None
    if torch.compiler.is_dynamo_compiling():
        allow_long_programs()
    rule, rounds, tol = problem.rule, options.depth, request.tol
    if rule.root_steps is None and problem.r.device.type != "cpu":
        # Asking whether a root has been found would stall an accelerator.
        problem = problem.with_rule(rule.with_root_steps(fixed_root_steps(None)))
    step = 1 - problem.mixed().to(start.u.dtype) / 2 if rule.signed else None
    u, m, earlier = start.u, _first_attention(problem, start), start.u
    # Where the rounds can jump, a short first step would lose the branch.
    length = 1.0 if _cannot_jump(problem, start) else longest(u.dtype)
    observe(u, m)
    for _ in range(rounds):
        earlier = u
        schedule: Schedule = GradientSteps(options.proximal_steps)
        if options.point_steps:
            schedule = PointStep(length) if length < longest(u.dtype) else LongestPointStep()
        u, m = run_round(problem, u, m, schedule, Responses(options.response_steps, step))
        length = min(length * GROWTH, longest(u.dtype))
        observe(u, m)
    if symbolic(u):
        # No reference solver fits into a traced program, so no bound on the error is known.
        runaway = monitor.is_runaway(problem, u, earlier)
        status = torch.where(runaway, int(Status.RUNAWAY), int(Status.UNROLLED_SLOW))
        unknown = torch.full_like(status, torch.inf, dtype=u.dtype)
        solution = Solution(u, m, u, status, unknown, unknown, torch.full_like(status, rounds))
        return u, m, lambda: solution
    # The status may be read after an optimizer has changed the inputs, so it gets copies.
    last, first, *tensors = [x.detach().clone() for x in (u, start.u, *problem.tensors)]
    copy, again = problem.with_rule(rule).with_tensors(*tensors), start._replace(u=first)
    return u, m, lambda: monitor.outcome_at_depth(copy, again, tol, last, rounds)


def _run_to_tolerance(
    problem: Problem, start: Start, request: Request, options: Options, observe: Observer
) -> Result:
    """Run until u is within ``tol`` of the equilibrium and its derivative has settled."""
    network, tol, start = problem.network, request.tol, start._replace(u=start.u.detach())
    target = monitor.Target(problem, start, tol, DEFAULT_MAX_ITER)
    if is_mapped(target.solution.u):
        raise GameError(
            "under vmap the unrolled method cannot stop when it has converged, because that "
            "depends on the data. Give it a fixed depth, use method='implicit', or pass the batch "
            "as a leading dimension"
        )
    running = solvable = target.located
    u, m = start.u, (first_attention := _first_attention(problem, start))
    observe(u, m)
    rounds, done = torch.zeros_like(target.solution.iterations), torch.zeros_like(running)
    error, regime = target.distance(u), None
    # Only negative influence needs damping here, since sweeps at a fixed attention are linear.
    mixed = problem.mixed() & start.prove
    damping = initial_damping(problem, start.prove) if network.any(mixed) else None
    for count in range(request.max_iter):
        # From a warm start, these rounds and the reference solver may head for different
        # equilibria, so the reference is found again whenever the count has doubled.
        relocate = start.side == Side.ANYWHERE and count >= _FIRST_RELOCATION
        if relocate := relocate and count.bit_count() == 1:
            target.relocate(u, running & (error > tol))
        if relocate or count == 0:
            derivative = monitor.DerivativeError(problem, target.solution.u)
        sweeps, step = torch.where(mixed, 1, derivative.sweeps), None
        if not _cannot_jump(problem, start):
            # Many responses at one attention could then jump to another equilibrium.
            sweeps = torch.where(error > monitor.NEAR, 1, sweeps)
        if damping is not None:
            # Near the end, whom a bound holds goes all the way to it.
            whole = ~mixed | (derivative.held & (error <= monitor.NEAR))
            step = torch.where(whole, 1.0, damping.step)
        schedule: Schedule
        if options.point_steps:
            # Short steps would only add rounds here. The longest ends at the same attention from
            # anywhere, so it always sets out from the start, and the backward pass keeps no other.
            schedule, last = LongestPointStep(), first_attention
        else:
            share = _INEXACTNESS * error.clamp_max(1.0) * (error > tol)
            slack = share * problem.cost.detach() * torch.minimum(u.detach().abs(), target.scale)
            schedule, last = GradientStepsUntilMatched(network, slack), m
        responses = Responses(sweeps * running, step, derivative.at_zero_stakes)
        before, (u, new_m) = u.detach(), run_round(problem, u, last, schedule, responses)
        if damping is not None:
            damping = damping.after(problem, u.detach() - before)
        m = network.where_edges(running, new_m, m) if network.any(~running) else new_m
        # Even if no game can be solved, one round ties the result to every input's graph.
        if not network.any(running):
            break
        observe(u, m)
        old_regime, regime = regime, monitor.regime(problem, u, m)
        switched = monitor.regime_changed(problem, old_regime, regime) & (error > tol)
        restart = switched | (error > max(tol, monitor.NEAR))
        settled = derivative.advance(sweeps, step, restart, tol) & schedule.matched()
        error, rounds = target.distance(u), rounds + running
        done = done | (running & (error <= tol) & settled)
        running = running & ~done
        if not network.any(running):
            break
    if network.any(~solvable):
        u = torch.where(solvable, u, target.solution.u)
        m = network.where_edges(solvable, m, target.solution.m)
    solution = target.outcome(u, m, error, done, rounds)
    return u, m, lambda: solution
