"""From a game and its arguments to an equilibrium."""

from __future__ import annotations  # The compiler of PyTorch 2.6 trips on nested functions' types.

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .attention.exact import ExactBudget, ExactPrice
from .attention.rule import FullAttention, Rule
from .attention.smooth import SmoothBudget, SmoothPrice, fixed_root_steps
from .compiled import solve_compiled, use_kernels
from .equilibrium import Equilibrium, with_deferred_status
from .errors import GameError
from .game import failures
from .game.game import Game, check_game, checker_of
from .game.inputs import Values
from .options import Options
from .packed import Outcome, pack, solve_packed
from .precision import default_tolerance, tie_tolerance, working_dtype
from .solvers import forward, implicit
from .solvers.status import Status, raise_on_failure
from .transforms import eager, host_any, is_freed, note_when_freed, opaque, symbolic, transformed

_UNROLLED_LOOSENESS = 10  # Pooling ties costs that method up to the tie tolerance in accuracy.
# A traced descent on an edge list starts by factorizing a full matrix, of up to 32 MB.
_MOST_PLAYERS_FOR_TRACED_DESCENT = 2048


def attention_level(game: Game, alpha: Values | None, beta: Values | None) -> tuple[str, Tensor]:
    """The name and the checked value of whichever of alpha and beta was given."""
    if (alpha is None) == (beta is None):
        raise GameError(
            "give exactly one of alpha (a price of attention) and beta (a budget), "
            f"not {'neither' if alpha is None else 'both'}"
        )
    name, values = ("beta", beta) if alpha is None else ("alpha", alpha)
    assert values is not None
    return name, checker_of(game).per_player(name, values, working_dtype(game.device))


def attention_rule(
    game: Game, alpha: Values | None, beta: Values | None, temperature: Values
) -> tuple[Rule, dict[str, Tensor]]:
    """The rule that these arguments call for, and its checked terms by name."""
    name, level = attention_level(game, alpha, beta)
    tie = tie_tolerance(game.dtype, game.device)
    if not (isinstance(temperature, (int, float)) and temperature == 0):
        smoothing = checker_of(game).per_player("temperature", temperature, level.dtype)
        if _is_smooth(smoothing):
            smooth = SmoothPrice if name == "alpha" else SmoothBudget
            return smooth(tie), {name: level, "temperature": smoothing}
    return (ExactPrice if name == "alpha" else ExactBudget)(tie), {name: level}


def _is_smooth(temperature: Tensor) -> bool:
    if symbolic(temperature):
        return True
    found: list[bool] = []

    def look(plain: Tensor) -> tuple[Tensor, ...]:
        found.extend((bool(plain.any()), bool(plain.all())))
        return ()

    opaque(look, temperature)
    if found[0] and not found[1]:
        raise GameError("temperature must be zero for everyone or positive for everyone")
    return found[1]


def solve_game(
    game: Game,
    alpha: Values | None,
    beta: Values | None,
    temperature: Values,
    init: Values | Equilibrium | None,
    options: Options,
) -> Equilibrium:
    start = init.u if isinstance(init, Equilibrium) else init
    if isinstance(start, Tensor) and is_freed(start):
        start = start.detach()  # The last training step's result: nothing is left to flow back to.
    arguments = {"alpha": alpha, "beta": beta, "temperature": temperature, "init": start}
    if _is_fixed_program(game, arguments, options):
        return _check_and_solve(game, arguments, options)
    return _solve_outside_the_compiler(game, arguments, options)


def _is_fixed_program(game: Game, arguments: dict[str, Any], options: Options) -> bool:
    if options.depth is None or not isinstance(game, Game):
        return False
    small = game.is_dense or game.num_players <= _MOST_PLAYERS_FOR_TRACED_DESCENT
    descends = options.select == "greatest" and arguments["beta"] is arguments["init"] is None
    return small or not descends or game.device.type == "meta"


@eager
def _solve_outside_the_compiler(
    game: Game, arguments: dict[str, Any], options: Options
) -> Equilibrium:
    if isinstance(game, Game) and symbolic(game.r):
        if options.depth is None:
            raise GameError(
                "a solve to a tolerance branches on values, so it cannot be exported or run on the "
                "meta device. Use method='unrolled' with a fixed depth, such as depth=30"
            )
        raise GameError(
            f"select='greatest' can be exported for edge lists of up to "
            f"{_MOST_PLAYERS_FOR_TRACED_DESCENT:,} players. Pass init=torchgne.nash(game) instead"
        )
    return _check_and_solve(game, arguments, options)


def _check_and_solve(game: Game, arguments: dict[str, Any], options: Options) -> Equilibrium:
    checked = None
    if not (isinstance(game, Game) and symbolic(game.r)):
        try:
            checked = _checked(game, **arguments)
        except GameError:
            if options.throw or not isinstance(game, Game):
                raise
    if checked is None:
        eq = _solve_usable_games(game, arguments, options)
    else:
        eq = _solve(game, *checked, options)
    note_when_freed(eq.u, eq.m)
    return eq


def _solve_usable_games(game: Game, arguments: dict[str, Any], options: Options) -> Equilibrium:
    """For input that has failed its check under ``throw=False``, or that cannot be checked."""
    temperature, shaped = arguments["temperature"], checker_of(game).shared_or_per_player
    given = {name: values for name, values in arguments.items() if values is not None}
    if isinstance(temperature, (int, float)) and temperature == 0:
        del given["temperature"]
    game, usable, failed = failures.replace_unusable(game, {k: shaped(k, given[k]) for k in given})
    # Whatever is still wrong once NaN and infinity are gone raises here.
    rule, terms, init = _checked(game, **{**arguments, **usable})
    if symbolic(game.r):
        rule.root_steps = fixed_root_steps(temperature)
    eq = _solve(game, rule, terms, init, options)
    # A traced program cannot raise. Where one was asked to, NaN is the nearest thing.
    return failures.with_failures(game, eq, failed, torch.nan if options.throw else 0.0)


def _checked(
    game: Game, alpha: Values | None, beta: Values | None, temperature: Values, init: Values | None
) -> tuple[Rule, dict[str, Tensor], Tensor | None]:
    check_game(game)
    rule, terms = attention_rule(game, alpha, beta, temperature)
    if init is None:
        return rule, terms, None
    return rule, terms, checker_of(game).per_player("init", init, working_dtype(game.device))


@eager
def solve_rational(game: Game, options: Options) -> Equilibrium:
    check_game(game)
    return _solve(game, FullAttention(0.0), {"unused": game.r.new_zeros(())}, None, options)


@eager
def attention_at(
    game: Game, u: Values, alpha: Values | None, beta: Values | None, temperature: Values
) -> Tensor:
    """Every player's best attention when the investment is ``u``."""
    check_game(game)
    u = checker_of(game).investment(u, dtype=working_dtype(game.device))
    problem, batch = pack(game, *attention_rule(game, alpha, beta, temperature), u=u)
    u = problem.network.pack_players(u, batch)
    if u.dtype == torch.float32:
        problem, unit = problem.nondimensional(u)
        u = u / unit
    m = implicit.best_attention_at(problem, u)
    return problem.network.unpack_edges(m, batch).to(game.dtype)


def _solve(
    game: Game, rule: Rule, terms: dict[str, Tensor], init: Tensor | None, options: Options
) -> Equilibrium:
    dtype, is_unrolled = game.dtype, options.method == "unrolled"
    default = default_tolerance(dtype, game.device) * (_UNROLLED_LOOSENESS if is_unrolled else 1)
    tol = options.tol or default
    if not is_unrolled and use_kernels(options.backend, game, init, *terms.values()):
        max_iter = options.max_iter or forward.DEFAULT_MAX_ITER
        found = solve_compiled(game, rule, terms, init, options.select, tol, max_iter)
        outcome = Outcome(found.u, found.m, lambda: (found.status, found.error, found.iterations))
    else:
        outcome = solve_packed(*pack(game, rule, terms, init=init), init, dtype, tol, options)

    def cast(values: Tensor) -> Tensor:
        """A failed game's u stays finite."""
        narrower = dtype.itemsize < values.dtype.itemsize
        return (values.clamp_max(torch.finfo(dtype).max) if narrower else values).to(dtype)

    u, m, assess = cast(outcome.u), outcome.m.to(dtype), outcome.assess
    history = [cast(iterates) for iterates in outcome.history]

    def status() -> tuple[Tensor, ...]:
        code, error, iterations = assess()
        if options.throw and not symbolic(code):
            # At a fixed depth, stopping short is what was asked for.
            fatal = code if options.depth is None else code * (code == Status.RATIONAL_RUNAWAY)
            opaque(partial(raise_on_failure, tol=tol), fatal, error, iterations)
        runaway = (code == int(Status.RUNAWAY)) | (code == int(Status.RATIONAL_RUNAWAY))
        return code == 0, error.to(dtype), iterations, runaway

    # Where nothing hangs on the status, the reference solver waits until someone reads it.
    optional = options.depth is not None and options.throw and options.select == "least"
    if optional and not symbolic(u) and not transformed():
        return with_deferred_status(status, u, m, *history)
    eq = Equilibrium(u, m, *status(), *history)
    if options.throw:
        return eq
    failed = ~eq.converged if options.depth is None else eq.runaway
    return failures.without_gradient(game, eq, failed) if symbolic(u) or host_any(failed) else eq
