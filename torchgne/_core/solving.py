"""From a game and its arguments to an equilibrium."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .attention.exact import ExactBudget, ExactPrice
from .attention.rule import FullAttention, Rule
from .attention.smooth import SmoothBudget, SmoothPrice
from .backends import before_rounding, pack, solve_compiled, use_kernels
from .equilibrium import Equilibrium
from .errors import GameError
from .game.game import Game, check_game, checker_of
from .game.inputs import Values, as_number, check_choice, check_count
from .precision import default_tolerance, tie_tolerance, working_dtype
from .solvers import forward, implicit, unrolled
from .solvers.problem import Problem, Solution
from .solvers.status import Status, raise_on_failure
from .transforms import eager, opaque


@dataclass(frozen=True)
class Options:
    """The checked options that the layer and the function share."""

    method: str = "implicit"
    select: str = "least"
    tol: float | None = None
    max_iter: int | None = None
    throw: bool = True
    depth: int | None = None
    proximal_steps: int = 10
    response_steps: int = 5
    history: bool = False
    backend: str = "auto"

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("implicit", "unrolled"))
        check_choice("backend", self.backend, ("auto", "numba", "torch"))
        check_choice("select", self.select, ("least", "greatest"))
        if self.tol is not None and as_number("tol", self.tol, positive=True) >= 1:
            raise GameError(f"tol is a relative error and must be below 1, not {self.tol}")
        for name in ("max_iter", "depth"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_count("proximal_steps", self.proximal_steps)
        check_count("response_steps", self.response_steps)
        if self.method != "unrolled" and (self.depth is not None or self.history):
            raise GameError("depth and history need method='unrolled'")
        if self.depth is not None and self.max_iter is not None:
            raise GameError("give depth (a fixed number of rounds) or max_iter (a limit), not both")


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
    tie = tie_tolerance(game.dtype)
    if not (isinstance(temperature, int | float) and temperature == 0):
        smoothing = checker_of(game).per_player("temperature", temperature, level.dtype)
        if _is_smooth(smoothing):
            smooth = SmoothPrice if name == "alpha" else SmoothBudget
            return smooth(tie), {name: level, "temperature": smoothing}
    return (ExactPrice if name == "alpha" else ExactBudget)(tie), {name: level}


def _is_smooth(temperature: Tensor) -> bool:
    found: list[bool] = []

    def look(plain: Tensor) -> tuple[Tensor, ...]:
        found.extend((bool(plain.any()), bool(plain.all())))
        return ()

    opaque(look, temperature)
    if found[0] and not found[1]:
        raise GameError("temperature must be zero for everyone or positive for everyone")
    return found[1]


@eager
def solve_game(
    game: Game,
    alpha: Values | None,
    beta: Values | None,
    temperature: Values,
    init: Values | Equilibrium | None,
    options: Options,
) -> Equilibrium:
    check_game(game)
    rule, terms = attention_rule(game, alpha, beta, temperature)
    start = init.u if isinstance(init, Equilibrium) else init
    if start is not None:
        start = checker_of(game).per_player("init", start, working_dtype(game.device))
    return _solve(game, rule, terms, start, options)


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
    m = implicit.best_attention_at(problem, problem.network.pack_players(u, batch))
    return problem.network.unpack_edges(m, batch).to(game.dtype)


def _solve(
    game: Game, rule: Rule, terms: dict[str, Tensor], init: Tensor | None, options: Options
) -> Equilibrium:
    dtype, iterates = game.dtype, list[tuple[Tensor, Tensor]]()
    # Pooling ties costs the unrolled method up to the tie tolerance in accuracy.
    tol = options.tol or default_tolerance(dtype) * (10 if options.method == "unrolled" else 1)
    if options.method == "implicit" and use_kernels(options.backend, game, init, *terms.values()):
        max_iter = options.max_iter or forward.DEFAULT_MAX_ITER
        solution = solve_compiled(game, rule, terms, init, options.select, tol, max_iter)
    else:
        solution = _solve_packed(game, rule, terms, init, tol, options, iterates)
    u, m, _, status, error, _, iterations = solution
    if options.throw:
        # At a fixed depth, stopping short is what was asked for.
        fatal = status if options.depth is None else status * (status == Status.RATIONAL_RUNAWAY)
        opaque(partial(raise_on_failure, tol=tol), fatal, error, iterations)
    runaway = (status == Status.RUNAWAY) | (status == Status.RATIONAL_RUNAWAY)
    if u.dtype != dtype:
        # A failed game's u stays finite.
        u, m, error = u.clamp_max(torch.finfo(dtype).max).to(dtype), m.to(dtype), error.to(dtype)
    history = map(torch.stack, zip(*iterates, strict=True))
    return Equilibrium(u, m, status == 0, error, iterations, runaway, *history)


def _solve_packed(
    game: Game,
    rule: Rule,
    terms: dict[str, Tensor],
    init: Tensor | None,
    tol: float,
    options: Options,
    iterates: list[tuple[Tensor, Tensor]],
) -> Solution:
    """With tensor operations. The solution is in the caller's layout, in working precision."""
    problem, batch = pack(game, rule, terms, init=init)
    network, dtype = problem.network, game.dtype
    start = None if init is None else network.pack_players(init, batch)
    rounded = dtype != problem.r.dtype

    def unpack(u: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
        return network.unpack_players(u, batch), network.unpack_edges(m, batch)

    def observe(u: Tensor, m: Tensor) -> None:
        if options.history:
            u, m = unpack(u, m)
            iterates.append((u.to(dtype), m.to(dtype)))

    own_tol = before_rounding(tol, dtype) if rounded else tol
    solution = _run(problem, start, own_tol, options, observe)
    if rounded:
        solution = _allow_for_rounding(problem, solution, dtype, tol)
    per_game = (network.unpack_games(values, batch) for values in solution[3:])
    return Solution(*unpack(solution.u, solution.m), solution.threshold, *per_game)


def _run(
    problem: Problem, init: Tensor | None, tol: float, options: Options, observe: unrolled.Observer
) -> Solution:
    if options.depth is not None:
        depth = unrolled.Depth(options.depth, options.proximal_steps, options.response_steps)
        return unrolled.unroll_fixed(problem, options.select, init, tol, depth, observe)
    if options.method == "unrolled":
        rounds = options.max_iter or unrolled.DEFAULT_MAX_ROUNDS
        return unrolled.unroll(problem, options.select, init, tol, rounds, observe)
    max_iter = options.max_iter or forward.DEFAULT_MAX_ITER
    solution = forward.find_equilibrium(problem, options.select, init, tol, max_iter)
    u, m = implicit.attach(problem, solution, tol)
    return solution._replace(u=u, m=m)


def _allow_for_rounding(
    problem: Problem, solution: Solution, dtype: torch.dtype, tol: float
) -> Solution:
    """Count the cast to the game's dtype as error."""
    u = solution.u.detach()
    lost = torch.where(u > torch.finfo(dtype).tiny, (u.to(dtype) - u).abs() / u, 0.0)
    error = solution.error + problem.network.game_max(lost)
    status = torch.where((solution.status == 0) & (error > tol), Status.ROUNDING, solution.status)
    return solution._replace(error=error, status=status)
