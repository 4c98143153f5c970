"""Solving with the compiled kernels, which take a game in the caller's layout."""

import torch
from torch import Tensor

from .attention.exact import ExactPrice
from .attention.rule import FullAttention, Rule
from .errors import GameError
from .game.game import Game, build_game, graph_of, parameters_of
from .game.parameters import Parameters
from .packed import batch_shape, before_rounding, pack
from .precision import working_dtype
from .solvers import implicit, kernels
from .solvers.problem import Solution
from .transforms import is_plain, trainable


def use_kernels(backend: str, game: Game, *arguments: Tensor | None) -> bool:
    if backend == "torch":
        return False
    given, graph = parameters_of(game), graph_of(game)
    if game.device.type != "cpu" or working_dtype(game.device) != torch.float64:
        obstacle = "it runs on the CPU only, in float64"
    elif not all(map(is_plain, (given.influence, given.cost, given.r, given.effort, *arguments))):
        obstacle = "it cannot run under torch.func, in forward mode, or on tensor subclasses"
    elif max(graph.size, graph.edge_shape[0]) > kernels.LARGEST_INDEX:
        obstacle = f"it takes at most {kernels.LARGEST_INDEX:,} players and edges"
    elif not kernels.available():
        obstacle = "Numba cannot be used"
    else:
        return True
    if backend == "numba":
        raise GameError(f"backend='numba' does not apply here: {obstacle}. Use backend='auto'")
    return False


def solve_compiled(
    game: Game,
    rule: Rule,
    terms: dict[str, Tensor],
    init: Tensor | None,
    select: str,
    tol: float,
    max_iter: int,
) -> Solution:
    """The implicit method on the kernels. The solution is in the caller's layout, in float64."""
    given, batch = parameters_of(game), batch_shape(game, terms | {"init": init})
    if isinstance(rule, FullAttention):
        rule, given = ExactPrice(rule.tie), given._replace(effort=None)
    level, temperature = (*terms.values(), None)[:2]
    influence, cost, r, effort = (
        None if x is None else trainable(_widened(x, given.dtype))
        for x in (given.influence, given.cost, given.r, given.effort)
    )
    single = given.dtype == torch.float32
    own_tol = before_rounding(tol, given.dtype) if single else tol
    # The graph is all that this holds on to: the inputs are autograd's to keep or to free.
    graph, names = given.graph, list(terms)

    def attach(inputs: list[Tensor], solution: Solution) -> tuple[Tensor, Tensor]:
        influence, cost, r, level, temperature, effort = inputs
        again = build_game(Parameters(graph, influence, cost, r, None, torch.float64, effort))
        terms = dict(zip(names, (level, temperature), strict=False))
        problem, _ = pack(again, rule, terms, u=solution.u)
        return implicit.attach_unpacked(problem, solution, batch, own_tol)

    function = kernels.load()
    limits = (own_tol, tol if single else None, max_iter)
    call = function.Call(graph, batch, rule, select, init, *limits, attach)
    return function.solve(call, (influence, cost, r, level, temperature, effort))


def _widened(values: Tensor, dtype: torch.dtype) -> Tensor:
    """In float64, as the game's ``dtype`` holds them."""
    return values if values.dtype == dtype == torch.float64 else values.to(dtype).double()
