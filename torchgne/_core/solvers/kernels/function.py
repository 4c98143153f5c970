"""The kernels as a function of tensors in the caller's layout, with its backward pass."""

import functools
import math
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...attention.rule import Rule
from ...errors import ConvergenceError
from ...network.graph import EdgeGraph, Graph
from ...transforms import is_plain
from ..adjoint import NOT_SOLVED, SITS_ON_FOLD
from ..problem import Solution
from . import backward, exact, forward, smooth, state
from .launch import launch
from .native import compiled
from .ordering import Layout, dense_layout, edge_layout

Inputs = Sequence[Tensor | None]
"""Influence, cost, r, alpha or beta, temperature and effort, in float64; all broadcast.

If the cost is None it is the diagonal of the influence, which is otherwise ignored.
"""

_ON_EDGES = (True, False, False, False, False, True)
_MOST_ITERATIONS = 2**62


@dataclass(frozen=True)
class Call:
    """All of a solve but the tensors that it is differentiable in."""

    graph: Graph
    batch: torch.Size
    rule: Rule
    select: str
    init: Tensor | None
    tol: float
    rounded_tol: float | None
    """For the error and the rounding of u together, if that goes to float32."""
    max_iter: int
    attach: Callable[[Inputs, Solution], tuple[Tensor, Tensor]]
    """Gives u and m the derivatives of the tensor solver, which reach every order."""


def solve(call: Call, inputs: Inputs) -> Solution:
    if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs):
        return Solution(*_Solve.apply(call, *inputs))
    return _find_equilibrium(call, _layout(call.graph), inputs)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Call, *inputs: Tensor | None) -> Any:
        ctx.call, ctx.layout = call, _layout(call.graph)
        solution = _find_equilibrium(call, ctx.layout, inputs)
        ctx.mark_non_differentiable(*solution[2:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*solution, *inputs)
        return tuple(solution)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        saved, wanted = ctx.saved_tensors, ctx.needs_input_grad[1:]
        # A hook on saved tensors may hand them back with other strides.
        solution, inputs = Solution._make(x.contiguous() for x in saved[:7]), saved[7:]
        if torch.is_grad_enabled() or not all(map(is_plain, grads[:2])):
            return None, *_differentiable_gradients(ctx.call, solution, inputs, grads[:2], wanted)
        return None, *_gradients(ctx.call, ctx.layout, solution, inputs, grads[:2], wanted)


def _find_equilibrium(call: Call, layout: Layout, inputs: Inputs) -> Solution:
    job, graph, batch = _Job(call, layout, inputs), call.graph, call.batch
    collated = isinstance(graph, EdgeGraph) and graph.sizes is not None
    games = (*batch, layout.topology.parts) if collated else batch
    u, m, threshold = (job.new(on_edges) for on_edges in (False, True, False))
    per_game = (_empty(games, kind) for kind in (np.int64, np.float64, np.float64, np.int64))
    job.point_at(solution := Solution(u, m, threshold, *per_game))
    job.init, job.greatest = job.view(call.init), call.select == "greatest"
    job.single, job.rounded_tol = call.rounded_tol is not None, call.rounded_tol or call.tol
    job.max_iter, job.rule = min(call.max_iter, _MOST_ITERATIONS), _rule(call.rule, _FORWARD)
    launch(compiled(forward.solve_games), job, layout)
    return solution


def _gradients(
    call: Call,
    layout: Layout,
    solution: Solution,
    inputs: Inputs,
    given: Inputs,
    wanted: Sequence[bool],
) -> Inputs:
    """For the whole batch. Autograd sums each to the shape of its input."""
    job = _Job(call, layout, inputs)
    job.point_at(solution)
    job.grad_u, job.grad_m = job.view(given[0]), job.view(given[1], on_edges=True)
    grads = [job.new(kind) if on else None for on, kind in zip(wanted, _ON_EDGES, strict=True)]
    job.grads, job.rule = job.views(grads, inputs[1] is None), _rule(call.rule, _BACKWARD)
    if outcome := launch(compiled(backward.differentiate_games), job, layout):
        raise ConvergenceError(SITS_ON_FOLD if outcome == backward.SINGULAR else NOT_SOLVED)
    return grads


def _differentiable_gradients(
    call: Call, solution: Solution, inputs: Inputs, given: Inputs, wanted: Sequence[bool]
) -> Inputs:
    nested = torch.is_grad_enabled()
    with torch.enable_grad():
        # Through aliases, an input that was computed from another gives only its own share.
        inputs = [x if x is None else x.view_as(x) for x in inputs]
        outputs = call.attach(inputs, Solution._make(x.detach() for x in solution))
        pairs = [(x, grad) for x, grad in zip(outputs, given, strict=True) if grad is not None]
        chosen = [x for x, on in zip(inputs, wanted, strict=True) if on and x is not None]
    if not pairs:
        return [None] * len(inputs)
    used, grads = zip(*pairs, strict=True)
    found = iter(torch.autograd.grad(used, chosen, grads, create_graph=nested, allow_unused=True))
    return [next(found) if on else None for on in wanted]


class _Job(state.Job):
    """It keeps alive the tensors that it points into."""

    def __init__(self, call: Call, layout: Layout, inputs: Inputs) -> None:
        graph, self._held, self._batch = call.graph, list[Tensor](), call.batch
        self._size, self._counts = graph.size, (graph.size, math.prod(graph.edge_shape))
        self._shapes = ((*call.batch, graph.size), (*call.batch, *graph.edge_shape))
        self.topology, self.tol = layout.topology, call.tol
        self.games = call.batch.numel() * layout.topology.parts
        self.inputs = self.views(inputs, inputs[1] is None)

    def new(self, on_edges: bool) -> Tensor:
        return _empty(self._shapes[on_edges])

    def view(self, tensor: Tensor | None, on_edges: bool = False) -> Any:
        """The fields of a ``Strided``."""
        if tensor is None:
            return 0, 0, 0, 0
        shape, count = self._shapes[on_edges], self._counts[on_edges]
        strides: tuple[int, ...] = (count, 1)
        if tensor.shape != shape or not tensor.is_contiguous():
            tensor = tensor.detach().expand(shape).reshape(self._batch.numel(), count)
            strides = tensor.stride()
        self._held.append(tensor)
        return 1, tensor.data_ptr(), *strides

    def views(self, tensors: Inputs, cost_on_diagonal: bool) -> state.Tensors:
        views = list(map(self.view, tensors, _ON_EDGES))
        if cost_on_diagonal:
            views[1] = (*views[0][:3], views[0][3] * (self._size + 1))
        # Setting nested fields one by one would take a tenth of a small solve.
        return state.Tensors.from_buffer_copy(array("q", sum(views, ())))

    def point_at(self, solution: Solution) -> None:
        self.u, self.m, self.threshold = map(self.view, solution[:3], (False, True, False))
        self._held += solution[3:]
        status, error, condition, iterations = (x.data_ptr() for x in solution[3:])
        self.point(status=status, error=error, condition=condition, iterations=iterations)


_FORWARD, _BACKWARD = (
    ("choose", "attend", "slopes", "envelope"),
    ("choose", "attend", "slopes", "pull_back"),
)


def _rule(rule: Rule, names: Sequence[str]) -> state.Rule:
    found = state.Rule.from_buffer_copy(_compiled_rule(rule.priced, rule.smooth, names))
    found.monotone, found.tie = rule.monotone, rule.tie
    return found


@functools.cache
def _compiled_rule(priced: bool, is_smooth: bool, names: Sequence[str]) -> state.Rule:
    module = smooth if is_smooth else exact
    functions = module.Price if priced else module.Budget
    addresses = {x: compiled(getattr(functions, x)) for x in names if hasattr(functions, x)}
    return state.Rule(priced=priced, smooth=is_smooth, **addresses)


def _layout(graph: Graph) -> Layout:
    return (
        graph.compressed(edge_layout) if isinstance(graph, EdgeGraph) else dense_layout(graph.size)
    )


def _empty(shape: Sequence[int], dtype: Any = np.float64) -> Tensor:
    """From NumPy, which asks for huge pages and ignores PyTorch's default device."""
    return torch.from_numpy(np.empty(shape, dtype))
