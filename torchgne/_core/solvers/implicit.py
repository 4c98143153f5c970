"""Implicit derivatives: attaching to values already found the derivatives they must have.

Each rule is written in differentiable operations on the attached values, so it holds at every
order, in reverse and forward mode.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..attention.rule import Rule, Terms
from ..network.base import Network, row_sum
from ..transforms import forward_mode_rule, opaque_batch
from .adjoint import Setting, propagate
from .forward import Solution
from .problem import Problem


@dataclass(frozen=True)
class _Context:
    network: Network
    rule: Rule
    tol: float = 0.0

    def blocks(
        self, influence: Tensor, u: Tensor, m: Tensor, threshold: Tensor, terms: Terms
    ) -> Iterator[tuple[Tensor, Tensor, Terms, Tensor, Tensor]]:
        """For each block: influence, the neighbors' investment, terms, attention, threshold."""
        net = self.network
        columns = (net.rows_of(terms), net.split(m), net.rows(threshold))
        return zip(net.split(influence), net.neighbors(u), *columns, strict=True)


def attach(problem: Problem, solution: Solution, tol: float) -> tuple[Tensor, Tensor]:
    """The solution's u and m, differentiable in the problem. Failed games have no derivative."""
    context = _Context(problem.network, problem.rule, tol)
    ok = solution.status == 0
    on_fold = ok & (solution.error * solution.gain > 0.05)
    gain = solution.gain.masked_fill(on_fold, torch.inf)
    known = (solution.m, solution.threshold, ok)
    u = _Investment.apply(context, solution.u, gain, *known, *problem.tensors)
    return u, _Attention.apply(context, *known, problem.influence, u, *problem.terms)


def best_attention_at(problem: Problem, u: Tensor) -> Tensor:
    """Packed best attention at any investment ``u``, differentiable in it and the problem."""

    def choose(u: Tensor, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        plain = problem.with_tensors(*tensors)
        return plain.packed_choice(plain.respond(u))

    m, threshold = opaque_batch(choose, u, *problem.tensors)
    ok = torch.ones_like(threshold, dtype=torch.bool)
    context = _Context(problem.network, problem.rule)
    return _Attention.apply(context, m, threshold, ok, problem.influence, u, *problem.terms)


def _remember(ctx: Any, context: _Context, *tensors: Tensor) -> None:
    ctx.context = context
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


class _Attention(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(context: _Context, m: Tensor, *_: Tensor) -> Tensor:
        return m.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        _remember(ctx, inputs[0], output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        m, threshold, ok, influence, u, *terms = ctx.saved_tensors
        network, rule = ctx.context.network, ctx.context.rule
        blocks = ctx.context.blocks(influence, u, m, threshold, terms)
        grads = network.split(grad)
        oks = network.rows(ok.expand_as(u))
        to_influence, to_u, to_terms = [], [], []
        for (w, u_j, *chosen), grad_m, good in zip(blocks, grads, oks, strict=True):
            sensitivity = rule.sensitivity(w * u_j, *chosen)
            kept = torch.where(good, grad_m, 0.0)
            to_stakes = sensitivity.to_stakes(kept)
            to_influence.append((to_stakes * u_j).expand_as(w))
            to_u.append(to_stakes * w)
            to_terms.append(sensitivity.to_terms(kept))
        columns = map(network.stack, zip(*to_terms, strict=True))
        return *[None] * 4, network.join(to_influence), network.sum_by_neighbor(to_u), *columns

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        d_influence, d_u, *d_terms = tangents[4:]
        network, rule = ctx.context.network, ctx.context.rule
        with forward_mode_rule(ctx) as (m, threshold, ok, influence, u, *terms):
            changes = zip(
                ctx.context.blocks(influence, u, m, threshold, terms),
                network.split(d_influence),
                network.neighbors(d_u),
                network.rows_of([ok.expand_as(u), *d_terms]),
                strict=True,
            )
            return network.join(
                [
                    rule.sensitivity(w * u_j, *chosen).push(d_w * u_j + w * d_u_j, d_rows) * good
                    for (w, u_j, *chosen), d_w, d_u_j, (good, *d_rows) in changes
                ]
            )


class _Investment(torch.autograd.Function):
    """Differentiates ``cost * u = r + perceived(influence * u, terms)``."""

    generate_vmap_rule = True

    @staticmethod
    def forward(context: _Context, u: Tensor, *_: Tensor) -> Tensor:
        return u.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        _remember(ctx, inputs[0], output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        line = _Linearization(ctx.context, ctx.saved_tensors, nested=torch.is_grad_enabled())
        network = line.network
        v = line.solve(grad, transpose=True) / line.cost
        to_influence = None
        if ctx.needs_input_grad[6]:
            to_influence = network.join(list(map(torch.mul, line.by_influence, network.rows(v))))
        return *[None] * 6, to_influence, -v * line.u, v, *(v * by for by in line.by_term)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        d_influence, d_cost, d_r, *d_terms = tangents[6:]
        with forward_mode_rule(ctx) as saved:
            line = _Linearization(ctx.context, saved, nested=True)
            network = line.network
            moved = map(torch.mul, line.by_influence, network.split(d_influence))
            push = d_r - d_cost * line.u + network.stack(list(map(row_sum, moved)))
            for by_term, d_term in zip(line.by_term, d_terms, strict=True):
                push = push + by_term * d_term
            return line.solve(push / line.cost, transpose=False)


class _Linearization:
    """The partial derivatives of the perceived stake at an equilibrium."""

    def __init__(self, context: _Context, saved: Sequence[Tensor], nested: bool) -> None:
        u, gain, m, threshold, ok, influence, cost, _, *terms = saved
        network = context.network
        if nested:
            # Higher derivatives must see how m moves with u.
            m = _Attention.apply(context, m, threshold, ok, influence, u, *terms)
        self.network, self.u, self.cost = network, u, cost
        self._ok, self._gain, self._tol = ok, gain, context.tol
        self.by_influence, jacobian, by_term = [], [], []
        blocks = context.blocks(influence, u, m, threshold, terms)
        for (w, u_j, rows, m_block, level), size in zip(
            blocks, network.rows(ok / cost), strict=True
        ):
            slope, by_terms = context.rule.derivatives(w * u_j, rows, m_block, level)
            self.by_influence.append(slope * u_j)
            jacobian.append(slope * w * size)
            by_term.append(by_terms)
        self._jacobian = network.join(jacobian)
        self.by_term = list(map(network.stack, zip(*by_term, strict=True)))

    def solve(self, b: Tensor, transpose: bool) -> Tensor:
        setting = Setting(self.network, self._tol, transpose)
        return propagate(setting, self._jacobian, torch.where(self._ok, b, 0.0), self._gain)
