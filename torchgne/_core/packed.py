"""Solving with tensor operations: from the caller's layout to the solvers', and back."""

from __future__ import annotations  # The compiler of PyTorch 2.6 trips on nested functions' types.

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .attention.rule import FullAttention, Rule, Terms
from .attention.smooth import fixed_root_steps
from .game.game import Game, graph_of, has_effort
from .game.inputs import broadcast
from .options import Options
from .precision import working_dtype
from .solvers import forward, implicit, monitor, unrolled
from .solvers.problem import Problem, Solution
from .solvers.status import Status
from .transforms import allow_long_programs, symbolic


class Outcome(NamedTuple):
    """In the caller's layout, and in the working precision."""

    u: Tensor
    m: Tensor
    assess: Callable[[], tuple[Tensor, ...]]
    """Each game's status, error and iterations. At a fixed depth this takes a solve of its own."""
    history: tuple[Tensor, ...] = ()


def batch_shape(game: Game, per_player: dict[str, Tensor | None]) -> torch.Size:
    shapes = {name: x.shape[:-1] for name, x in per_player.items() if x is not None}
    return broadcast({"the game": game.batch_shape, **shapes})


def pack(
    game: Game, rule: Rule, terms: dict[str, Tensor], **others: Tensor | None
) -> tuple[Problem, torch.Size]:
    """The game in the solvers' layout, and its batch shape with these per-player arguments."""
    batch = batch_shape(game, {**terms, **others})
    network, dtype = graph_of(game).network(), working_dtype(game.device)
    cost, r, level, *temperature = [
        network.pack_players(values.to(dtype), batch)
        for values in (game.cost, game.r, *terms.values())
    ]
    influence = network.pack_edges(game.influence.to(dtype), batch)
    level = level * cost if rule.priced else level
    packed = Terms(level, *temperature)
    if has_effort(game) and not isinstance(rule, FullAttention):
        effort = network.pack_edges(game.effort.to(dtype), batch, 1.0)
        packed = Terms(level, packed.temperature, effort)
    return Problem(network, rule, influence, cost, r, packed), batch


def solve_packed(
    problem: Problem,
    batch: torch.Size,
    init: Tensor | None,
    dtype: torch.dtype,
    tol: float,
    options: Options,
) -> Outcome:
    """Solve to a relative error of ``tol`` in a result that is then cast to ``dtype``."""
    network, working, unit = problem.network, problem.r.dtype, None
    init = None if init is None else network.pack_players(init, batch)
    if working == torch.float32:
        problem, unit = problem.nondimensional()
        init = None if init is None else init / unit
    narrower = dtype.itemsize < working.itemsize
    own_tol = before_rounding(tol, dtype) if narrower else tol
    investments, attention = [], []

    def unpack(u: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
        u = u if unit is None else (u * unit).clamp_max(torch.finfo(working).max)
        return network.unpack_players(u, batch), network.unpack_edges(m, batch)

    def observe(u: Tensor, m: Tensor) -> None:
        if options.history:
            u, m = unpack(u, m)
            investments.append(u)
            attention.append(m)

    run = _run_to_tolerance if options.depth is None else _run_fixed
    u, m, outcome = run(problem, init, own_tol, options, observe)

    def assess() -> tuple[Tensor, ...]:
        solution = outcome()
        status, error = solution.status, solution.error
        if narrower:
            found = solution.u.detach()
            lost = (found.to(dtype) - found).abs() / found
            error = error + network.game_max(torch.where(found > torch.finfo(dtype).tiny, lost, 0))
            status = status.masked_fill((status == 0) & (error > tol), int(Status.ROUNDING))
        return tuple([network.unpack_games(x, batch) for x in (status, error, solution.iterations)])

    history = (torch.stack(investments), torch.stack(attention)) if options.history else ()
    return Outcome(*unpack(u, m), assess, history)


def before_rounding(tol: float, dtype: torch.dtype) -> float:
    """The tolerance for a solve whose result is then rounded to a narrower type."""
    return max(tol - torch.finfo(dtype).eps / 2, tol / 2)


def _run_to_tolerance(
    problem: Problem, init: Tensor | None, tol: float, options: Options, observe: unrolled.Observer
) -> tuple[Tensor, Tensor, Callable[[], Solution]]:
    if options.method == "unrolled":
        rounds = options.max_iter or unrolled.DEFAULT_MAX_ROUNDS
        solution = unrolled.run_to_tolerance(
            problem, options.select, init, tol, rounds, options.point_steps, observe
        )
        return solution.u, solution.m, lambda: solution
    max_iter = options.max_iter or forward.DEFAULT_MAX_ITER
    solution = forward.find_equilibrium(problem, options.select, init, tol, max_iter)
    return *implicit.attach(problem, solution, tol), lambda: solution


def _run_fixed(
    problem: Problem, init: Tensor | None, tol: float, options: Options, observe: unrolled.Observer
) -> tuple[Tensor, Tensor, Callable[[], Solution]]:
    assert options.depth is not None
    if torch.compiler.is_dynamo_compiling():
        allow_long_programs()
    depth = unrolled.Depth(options.depth, options.proximal_steps, options.response_steps)
    start, rule = unrolled.start_of(problem, options.select, init, tol), problem.rule
    if rule.root_steps is None and problem.r.device.type != "cpu":
        # Asking whether a root has been found would stall an accelerator.
        problem = problem.with_rule(type(rule)(rule.tie, fixed_root_steps(None)), problem.terms)
    u, m, earlier = unrolled.run_fixed(problem, start, depth, options.point_steps, observe)
    if symbolic(u):
        # No reference solver fits into a traced program, so no bound on the error is known.
        runaway = monitor.is_runaway(problem, u, earlier)
        runaway = runaway if start.missing is None else runaway | start.missing
        status = torch.where(runaway, int(Status.RUNAWAY), int(Status.UNROLLED_SLOW))
        unknown = torch.full_like(status, torch.inf, dtype=u.dtype)
        rounds = torch.full_like(status, depth.rounds)
        solution = Solution(u, m, u, status, unknown, unknown, rounds)
        return u, m, lambda: solution
    # The status may be read after an optimizer has changed the inputs, so it gets copies.
    last, *tensors = [x.detach().clone() for x in (u, *problem.tensors)]
    copy = problem.with_rule(rule, problem.terms).with_tensors(*tensors)
    warm = None if init is None else init.detach().clone()
    return (
        u,
        m,
        lambda: monitor.outcome_at_depth(copy, options.select, warm, tol, last, depth.rounds),
    )
