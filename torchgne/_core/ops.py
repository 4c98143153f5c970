"""The implicit method as a PyTorch operator, for ``torch.compile`` and ``torch.export``.

A solve branches on values, so it cannot be traced. While a program is being traced, the whole
solve is therefore one node, ``torchgne::solve``, which takes the game's raw tensors. When the
program runs, that node builds the game and solves it in eager mode, with the same checks and
errors. After the equilibrium it returns a record of what the solver found. From that record
``torchgne::solve_backward`` rebuilds the autograd graph of the solve, without solving.

That pair gives first derivatives in reverse mode. ``torch.library.custom_op`` would let every
other kind be silently zero, so the operators have their own kernels for autograd and
``torch.func``. On real tensors, as when an exported program is called, these run eager mode in
plain sight, which has every derivative. Whatever else is asked for raises.

Saved programs hold the signature of ``torchgne::solve``, so it must not change.
"""

from __future__ import annotations  # The compiler of PyTorch 2.6 trips on nested functions' types.

import functools
import json
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .entry import check_and_solve, solve_game
from .equilibrium import Equilibrium
from .errors import GameError
from .game.game import Game, build_game, checker_of, parameters_of
from .game.inputs import Labels, Values, broadcast
from .game.parameters import Parameters
from .network.graph import DenseGraph, EdgeGraph, recent_graph
from .options import Options
from .precision import working_dtype
from .solvers.request import Record, Solution
from .transforms import (
    backward_creates_graph,
    below_autograd,
    constant_result,
    eager,
    is_watched,
    recompile_for_forward_mode,
    reverse_mode_only,
    symbolic,
    transformed,
    with_autograd,
)

_ARGUMENTS = (
    "Tensor influence, Tensor? cost, Tensor r, Tensor? effort, Tensor? lower, Tensor? upper, "
    "Tensor? default_investment, Tensor? alpha, Tensor? beta, Tensor? temperature, Tensor? init, "
    "Tensor? player, Tensor? neighbor, SymInt size, SymInt[] sizes, str labels, ScalarType dtype, "
    "bool is_signed, str select, float? tol, SymInt? max_iter, bool throws, str backend, "
    "SymInt? sweeps"
)
_DIFFERENTIABLE, _TENSORS = 10, 13  # So many of the arguments, from the first.
_EQUILIBRIUM = 6  # So many of the results, from the first. The others are the record.
_ONLY_FIRST_DERIVATIVES = (
    "a compiled solve has only first derivatives, in reverse mode. For create_graph=True, forward "
    "mode or torch.func, call the model or its exported program without compiling it"
)


class _Call(NamedTuple):
    """The arguments of ``torchgne::solve``."""

    influence: Tensor
    cost: Tensor | None
    r: Tensor
    effort: Tensor | None
    lower: Tensor | None
    upper: Tensor | None
    default: Tensor | None
    alpha: Tensor | None
    beta: Tensor | None
    temperature: Tensor | None
    init: Tensor | None
    player: Tensor | None
    neighbor: Tensor | None
    size: int
    sizes: Sequence[int]
    labels: str
    dtype: torch.dtype
    signed: bool
    select: str
    tol: float | None
    max_iter: int | None
    throw: bool
    backend: str
    sweeps: int | None

    def solve(self, record: Record) -> Equilibrium:
        """In eager mode."""
        edges = (
            None if self.player is None or self.neighbor is None else (self.player, self.neighbor)
        )
        graph = (
            recent_graph(edges, self.size, tuple(self.sizes)) if edges else DenseGraph(self.size)
        )
        own = (graph, self.influence, self.cost, self.r, _labels_from(self.labels), self.dtype)
        more = (self.effort, self.lower, self.upper, self.default, self.signed)
        temperature = 0.0 if self.temperature is None else self.temperature
        arguments = {"alpha": self.alpha, "beta": self.beta, "temperature": temperature}
        limits = (self.tol, self.max_iter, self.throw)
        options = Options(
            "implicit", self.select, *limits, backend=self.backend, sweeps=self.sweeps
        )
        game = build_game(Parameters(*own, *more))
        return check_and_solve(game, arguments | {"init": self.init}, options, record)


def solver_for(game: Game, options: Options) -> Callable[..., Equilibrium]:
    """``solve_game``, or what takes its place while a program is being traced."""
    implicit = options.method == "implicit" and isinstance(game, Game)
    if not (implicit and symbolic(parameters_of(game).r)) or transformed():
        return solve_game
    # Under torch.func the compiler leaves everything to eager mode. With dual tensors it would
    # compile the code around the solve, and drop their tangents there without a word.
    return _solve_with_operator if reverse_mode_only() else _refuse


@eager
def _refuse(*_: Any) -> Equilibrium:
    raise GameError(_ONLY_FIRST_DERIVATIVES)


def _solve_with_operator(
    game: Game,
    alpha: Values | None,
    beta: Values | None,
    temperature: Values,
    init: Values | Equilibrium | None,
    options: Options,
) -> Equilibrium:
    given, shaped = parameters_of(game), checker_of(game).shared_or_per_player
    graph, exact = given.graph, isinstance(temperature, (int, float)) and temperature == 0
    start = init.u if isinstance(init, Equilibrium) else init
    tensors = (given.influence, given.cost, given.r, given.effort, given.lower, given.upper)
    results = torch.ops.torchgne.solve(
        *tensors,
        given.default,
        None if alpha is None else shaped("alpha", alpha),
        None if beta is None else shaped("beta", beta),
        None if exact else shaped("temperature", temperature),
        None if start is None else shaped("init", start).detach(),
        *((graph.player, graph.neighbor) if isinstance(graph, EdgeGraph) else (None, None)),
        graph.size,
        list(graph.sizes or ()),
        "" if given.labels is None else _labels_as_text(given.labels),
        given.dtype,
        given.signed,
        options.select,
        options.tol,
        options.max_iter,
        options.throw,
        options.backend,
        options.sweeps,
    )
    return Equilibrium(*results[:_EQUILIBRIUM])


class _Label(str):
    """Prints in an error as the label did that it stands for."""

    __repr__ = str.__str__


@constant_result
def _labels_as_text(labels: Sequence[object]) -> str:
    return json.dumps(list(map(repr, labels)))


@functools.lru_cache(maxsize=4)
def _labels_from(text: str) -> Labels:
    return tuple(map(_Label, json.loads(text))) if text else None


# The forward operator


@eager
def _solve(*arguments: Any) -> list[Tensor]:
    eq = _Call(*arguments).solve(record := Record())
    assert record.solution is not None
    no_start = torch.zeros_like(eq.iterations) + (0 if record.no_start is None else record.no_start)
    checksum = torch.tensor(record.checksum, device="cpu")
    results = (eq.u, eq.m, eq.converged, eq.residual, eq.iterations, eq.runaway)
    kept = (*record.solution, no_start, checksum)
    return [*(x.contiguous() for x in results), *map(_own_copy, kept)]


def _own_copy(tensor: Tensor) -> Tensor:
    """An operator's results may share no memory, and need the strides that tracing assumed."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _shapes_of_solve(*arguments: Any) -> list[Tensor]:
    call = _Call(*arguments)
    edge_shape = (call.size, call.size) if call.player is None else call.player.shape
    shapes = {
        name: x.shape[: -len(edge_shape) if name in ("influence", "effort") else -1]
        for name, x in zip(call._fields, arguments, strict=True)
        if isinstance(x, Tensor)
    }
    batch, working = tuple(broadcast(shapes)), working_dtype(call.influence.device)
    players, edges = (*batch, call.size), (*batch, *edge_shape)
    games = (*batch, len(call.sizes)) if call.sizes else batch

    def empty(shape: Sequence[int], *dtypes: torch.dtype) -> list[Tensor]:
        return [call.influence.new_empty(shape, dtype=dtype) for dtype in dtypes]

    status = empty(games, torch.bool, call.dtype, torch.int64, torch.bool)
    results = [*empty(players, call.dtype), *empty(edges, call.dtype), *status]
    found = [*empty(players, working), *empty(edges, working), *empty(players, working)]
    per_game = empty(games, torch.int64, working, working, torch.int64, torch.int64)
    checksum = call.influence.new_empty((), dtype=torch.int64, device="cpu")
    return [*results, *found, *per_game, checksum]


def _solve_under_autograd(*arguments: Any) -> list[Tensor]:
    if not is_watched(arguments[:_TENSORS]):
        return _solve(*arguments)
    if not reverse_mode_only():
        raise GameError(_ONLY_FIRST_DERIVATIVES)
    recompile_for_forward_mode()
    return list(_Solve.apply(*arguments))


class _Solve(torch.autograd.Function):
    """Joins the two operators."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        with below_autograd():
            results = torch.ops.torchgne.solve(*arguments)
        ctx.settings = arguments[_TENSORS:]
        ctx.save_for_backward(*arguments[:_TENSORS], *results[_EQUILIBRIUM:])
        ctx.mark_non_differentiable(*results[2:])
        ctx.set_materialize_grads(False)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, grad_u: Tensor | None, grad_m: Tensor | None, *_: Any) -> Any:
        grads: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
        wanted = [k for k in range(_DIFFERENTIABLE) if ctx.needs_input_grad[k]]
        if wanted and not (grad_u is None and grad_m is None):
            saved = ctx.saved_tensors
            found = torch.ops.torchgne.solve_backward(
                grad_u, grad_m, saved[_TENSORS:], wanted, *saved[:_TENSORS], *ctx.settings
            )
            for place, grad in zip(wanted, found, strict=True):
                grads[place] = grad
        return tuple(grads)


# The backward operator


@eager
def _solve_backward(
    grad_u: Tensor | None, grad_m: Tensor | None, kept: list[Tensor], wanted: list[int], *given: Any
) -> list[Tensor]:
    """The gradients of the arguments at the ``wanted`` places."""
    *solution, no_start, checksum = kept
    record = Record(Solution(*solution), no_start, int(checksum))
    with with_autograd():
        arguments: list[Any] = [x.detach() if isinstance(x, Tensor) else x for x in given]
        inputs = [arguments[place].requires_grad_() for place in wanted]
        eq = _Call(*arguments).solve(record)
        pairs = [(x, g) for x, g in ((eq.u, grad_u), (eq.m, grad_m)) if g is not None]
        # A temperature of zero is not used, and may be all that is wanted.
        if not (pairs := [(x, g) for x, g in pairs if x.requires_grad]):
            return [x.new_zeros(x.shape) for x in inputs]
        outputs, grads = zip(*pairs, strict=True)
        found = torch.autograd.grad(outputs, inputs, grads, materialize_grads=True)
    return list(map(_own_copy, found))


def _shapes_of_backward(_: Any, __: Any, ___: Any, wanted: list[int], *given: Any) -> list[Tensor]:
    return [given[place].new_empty(given[place].shape) for place in wanted]


def _backward_under_autograd(*arguments: Any) -> list[Tensor]:
    # PyTorch's own refusal is not enough: a compiled backward pass has lost the link to its
    # inputs, so a second derivative in them can skip it and come out as zero.
    linked = any(isinstance(x, Tensor) and x.requires_grad for x in arguments)
    if (linked and torch.is_grad_enabled()) or backward_creates_graph() or not reverse_mode_only():
        raise GameError(_ONLY_FIRST_DERIVATIVES)
    with below_autograd():
        return torch.ops.torchgne.solve_backward(*arguments)


_LIBRARY = torch.library.Library("torchgne", "FRAGMENT")


def _define(name: str, arguments: str, kernel: Any, shapes: Any, under_autograd: Any) -> None:
    _LIBRARY.define(f"{name}({arguments}) -> Tensor[]", tags=(torch.Tag.pt2_compliant_tag,))
    _LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchgne::{name}", shapes, lib=_LIBRARY)
    # The second key comes before any transform of torch.func.
    for key in ("Autograd", "FuncTorchDynamicLayerFrontMode"):
        _LIBRARY.impl(name, eager(under_autograd), key)


_define("solve", _ARGUMENTS, _solve, _shapes_of_solve, _solve_under_autograd)
_define(
    "solve_backward",
    f"Tensor? grad_u, Tensor? grad_m, Tensor[] record, int[] wanted, {_ARGUMENTS}",
    _solve_backward,
    _shapes_of_backward,
    _backward_under_autograd,
)
