"""The ways into the solvers: checking the arguments, and choosing the rule that they call for."""

from typing import Any

import torch
from torch import Tensor

from .attention.exact import ExactBudget, ExactPrice
from .attention.roots import fixed_root_steps
from .attention.rule import FullAttention, Rule
from .attention.signed import Signed
from .attention.smooth import SmoothBudget, SmoothPrice
from .equilibrium import Equilibrium
from .errors import GameError
from .game import failures
from .game.game import Game, build_game, check_game, checker_of, graph_of, parameters_of
from .game.inputs import Values
from .options import Options
from .precision import tie_tolerance, working_dtype
from .solvers.request import Record
from .solvers.standard_form import in_natural_units, needs_units
from .solvers.tensor import implicit, packing
from .solving import batch_shape, coefficients_of, solve_with_rule
from .transforms import eager, host_any, is_freed, note_when_freed, symbolic

# A traced program finds its start by factorizing a full matrix, of up to 32 MB.
_MOST_PLAYERS_FOR_TRACED_START = 2048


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
            return _for_game(game, smooth(tie)), {name: level, "temperature": smoothing}
    exact = ExactPrice if name == "alpha" else ExactBudget
    return _for_game(game, exact(tie)), {name: level}


def _for_game(game: Game, rule: Rule) -> Rule:
    """The rule, made to take stakes of either sign if this game can have them."""
    return Signed(rule) if game.signed or parameters_of(game).default is not None else rule


def cost_of_attention(m: Tensor, temperature: Tensor) -> Tensor:
    """What attention to each neighbor costs at a price, for each unit of alpha and of effort."""
    return (SmoothPrice if temperature.any() else ExactPrice)(0.0).cost(m, temperature)


def _is_smooth(temperature: Tensor) -> bool:
    if symbolic(temperature):
        return True
    if not host_any(temperature == 0):
        return True
    if host_any(temperature != 0):
        raise GameError("temperature must be zero for everyone or positive for everyone")
    return False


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
        return check_and_solve(game, arguments, options)
    return _solve_outside_the_compiler(game, arguments, options)


def _is_fixed_program(game: Game, arguments: dict[str, Any], options: Options) -> bool:
    if options.depth is None or not isinstance(game, Game) or graph_of(game).traced:
        return False
    small = game.is_dense or game.num_players <= _MOST_PLAYERS_FOR_TRACED_START
    from_afar = options.select == "greatest" or game.signed
    solves_for_start = from_afar and arguments["beta"] is arguments["init"] is None
    return small or not solves_for_start or game.device.type == "meta"


@eager
def _solve_outside_the_compiler(
    game: Game, arguments: dict[str, Any], options: Options
) -> Equilibrium:
    if isinstance(game, Game) and symbolic(parameters_of(game).r):
        if options.method == "implicit":
            raise GameError(
                "the implicit method cannot be exported, or run on the meta device, from inside "
                "torch.func. Export the model, and transform the exported program"
            )
        if options.depth is None:
            raise GameError(
                "the unrolled method to a tolerance branches on values, so it cannot be exported "
                "or run on the meta device. Use method='implicit', or a fixed depth"
            )
        graph_of(game).network()  # Raises if the edges are an input of the program.
        raise GameError(
            f"select='greatest', or a signed game at a price, can be exported for edge lists of up "
            f"to {_MOST_PLAYERS_FOR_TRACED_START:,} players. Pass init=torchgne.nash(game) instead"
        )
    return check_and_solve(game, arguments, options)


def check_and_solve(
    game: Game, arguments: dict[str, Any], options: Options, record: Record | None = None
) -> Equilibrium:
    checked = None
    if not (isinstance(game, Game) and symbolic(parameters_of(game).r)):
        if isinstance(game, Game) and not options.throw:
            graph_of(game).check()  # Edges that are wrong are no game's own failure.
        try:
            checked = _checked(game, **arguments)
        except GameError:
            if options.throw or not isinstance(game, Game):
                raise
    if checked is None:
        eq = _solve_usable_games(game, arguments, options, record)
    else:
        eq = solve_with_rule(game, *checked, options, record)
    note_when_freed(eq.u, eq.m)
    return eq


def _solve_usable_games(
    game: Game, arguments: dict[str, Any], options: Options, record: Record | None
) -> Equilibrium:
    """For input that has failed its check under ``throw=False``, or that cannot be checked."""
    temperature, shaped = arguments["temperature"], checker_of(game).shared_or_per_player
    given = {name: values for name, values in arguments.items() if values is not None}
    if isinstance(temperature, (int, float)) and temperature == 0:
        del given["temperature"]
    game, usable, failed = failures.replace_unusable(game, {k: shaped(k, given[k]) for k in given})
    # Whatever is still wrong once NaN and infinity are gone raises here.
    rule, terms, init = _checked(game, **{**arguments, **usable})
    if symbolic(parameters_of(game).r):
        rule = rule.with_root_steps(fixed_root_steps(temperature))
    eq = solve_with_rule(game, rule, terms, init, options, record)
    # A traced program cannot raise. Where one was asked to, NaN is the nearest thing.
    return failures.with_failures(game, eq, failed, torch.nan if options.throw else 0.0)


def _checked(
    game: Game, alpha: Values | None, beta: Values | None, temperature: Values, init: Values | None
) -> tuple[Rule, dict[str, Tensor], Tensor | None]:
    check_game(game)
    rule, terms = attention_rule(game, alpha, beta, temperature)
    if init is None:
        return rule, terms, None
    start = checker_of(game).per_player(
        "init", init, working_dtype(game.device), signed=game.signed
    )
    return rule, terms, start


@eager
def solve_rational(game: Game, options: Options) -> Equilibrium:
    check_game(game)
    effortless = build_game(parameters_of(game).changed(effort=None))
    level = game.r.new_zeros((), dtype=working_dtype(game.device))
    rule = _for_game(game, FullAttention())
    return solve_with_rule(effortless, rule, {"level": level}, None, options)


@eager
def attention_at(
    game: Game, u: Values, alpha: Values | None, beta: Values | None, temperature: Values
) -> Tensor:
    """Every player's best attention when the investment is ``u``."""
    check_game(game)
    u = checker_of(game).investment(u, dtype=working_dtype(game.device))
    rule, terms = attention_rule(game, alpha, beta, temperature)
    graph, batch = graph_of(game), batch_shape(game, {**terms, "u": u})
    given, default = coefficients_of(game, terms)
    u = u if default is None else u - default
    if needs_units(given) or needs_units(given.changed(r=u)):
        given, unit = in_natural_units(graph, rule, given, u.dtype, u)
        u = u if unit is None else u / unit
    problem = packing.pack(graph, batch, rule, given)
    m = implicit.best_attention_at(problem, problem.network.pack_players(u, batch))
    return problem.network.unpack_edges(m, batch).to(game.dtype)
