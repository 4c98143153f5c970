"""Implicit derivatives: attaching to values already found the derivatives they must have.

Each rule is written in differentiable operations on the attached values, so it holds at every
order, in reverse and forward mode.
"""

from __future__ import annotations  # The compiler of PyTorch 2.6 trips on nested functions' types.

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..attention.rule import Rule, Terms
from ..network.base import Network, row_sum
from ..transforms import forward_mode_rule, opaque_batch, symbolic
from .adjoint import System, propagate
from .problem import Problem, Solution
from .status import Status

# A fold is about 1 / condition away. An error above this share of that may well reach it.
ON_FOLD = 0.05


@dataclass(frozen=True)
class _Context:
    network: Network
    rule: Rule
    tol: float = 0.0

    def blocks(
        self, influence: Tensor, u: Tensor, terms: Terms, m: Tensor, threshold: Tensor
    ) -> Iterator[tuple[Tensor, Tensor, Terms, Tensor, Tensor]]:
        """For each block: influence, the neighbors' investment, terms, attention, threshold."""
        net = self.network
        chosen = (terms.split(net), net.split(m), net.rows(threshold))
        return zip(net.split(influence), net.neighbors(u), *chosen, strict=True)


def attach(problem: Problem, solution: Solution, tol: float) -> tuple[Tensor, Tensor]:
    """The solution's u and m, differentiable in the problem. Failed games have no derivative."""
    context = _Context(problem.network, problem.rule, tol)
    ok = solution.status == Status.CONVERGED
    on_fold = ok & (solution.error * solution.condition > ON_FOLD)
    condition = solution.condition.masked_fill(on_fold, torch.inf)
    known = (solution.m, solution.threshold, ok)
    inputs = (problem.influence, problem.cost, problem.r, *problem.terms)
    u = _Investment.apply(context, solution.u, condition, *known, *inputs)
    return u, _Attention.apply(context, *known, problem.influence, u, *problem.terms)


def attach_unpacked(
    problem: Problem, solution: Solution, batch: torch.Size, tol: float
) -> tuple[Tensor, Tensor]:
    """The same for a solution in the caller's layout."""
    network = problem.network
    u, threshold = (network.pack_players(x, batch) for x in (solution.u, solution.threshold))
    per_game = (network.pack_games(values, batch) for values in solution[3:])
    packed = Solution(u, network.pack_edges(solution.m, batch), threshold, *per_game)
    u, m = attach(problem, packed, tol)
    return network.unpack_players(u, batch), network.unpack_edges(m, batch)


def best_attention_at(problem: Problem, u: Tensor) -> Tensor:
    """Packed best attention at any investment ``u``, differentiable in it and the problem."""

    def choose(u: Tensor, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        plain = problem.with_tensors(*tensors)
        return plain.packed_choice(plain.respond(u))

    m, threshold = opaque_batch(choose, u, *problem.tensors)
    if symbolic(u):
        return _with_first_derivatives(problem, u, m, threshold)
    ok = torch.ones_like(threshold, dtype=torch.bool)
    context = _Context(problem.network, problem.rule)
    return _Attention.apply(context, m, threshold, ok, problem.influence, u, *problem.terms)


def _with_first_derivatives(problem: Problem, u: Tensor, m: Tensor, threshold: Tensor) -> Tensor:
    """``m + dm/dx (x - x.detach())`` in plain operations, since tracing drops custom rules."""
    network, blocks = problem.network, []
    rows = (problem.row_terms, network.split(m), network.rows(threshold))
    for c, terms, best, level in zip(network.stakes(problem.weights, u), *rows, strict=True):
        sensitivity = problem.rule.sensitivity(c.detach(), terms.detach(), best, level)
        changes = terms.map(lambda term: term - term.detach())
        blocks.append(best + sensitivity.jvp(c - c.detach(), changes))
    return network.join(blocks)


class _Attached(torch.autograd.Function):
    """Returns its first tensor. It saves the result in place of that, for higher derivatives."""

    generate_vmap_rule = True

    @staticmethod
    def forward(context: _Context, value: Tensor, *_: Tensor | None) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.context = inputs[0]
        ctx.save_for_backward(output, *inputs[2:])
        ctx.save_for_forward(output, *inputs[2:])


class _Attention(_Attached):
    """Takes the context, m, threshold and ok; then influence, u and the terms, which count."""

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        m, threshold, ok, influence, u, *terms = ctx.saved_tensors
        network, rule = ctx.context.network, ctx.context.rule
        blocks = ctx.context.blocks(influence, u, Terms(*terms), m, threshold)
        grads, oks = network.split(grad), network.rows(ok.expand_as(u))
        to_influence, to_u, to_terms = [], [], []
        for (w, u_j, *chosen), grad_m, row_ok in zip(blocks, grads, oks, strict=True):
            sensitivity = rule.sensitivity(w * u_j, *chosen)
            to_stakes, to_row_terms = sensitivity.vjp(torch.where(row_ok, grad_m, 0.0))
            to_influence.append((to_stakes * u_j).expand_as(w))
            to_u.append(to_stakes * w)
            to_terms.append(to_row_terms)
        joined = (network.join(to_influence), network.sum_by_neighbor(to_u))
        return *[None] * 4, *joined, *Terms.join(network, to_terms)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        d_influence, d_u, *d_terms = tangents[4:]
        network, rule = ctx.context.network, ctx.context.rule
        with forward_mode_rule(ctx) as (m, threshold, ok, influence, u, *terms):
            changes = zip(
                ctx.context.blocks(influence, u, Terms(*terms), m, threshold),
                network.split(d_influence),
                network.neighbors(d_u),
                Terms(*d_terms).split(network),
                network.rows(ok.expand_as(u)),
                strict=True,
            )
            return network.join(
                [
                    rule.sensitivity(w * u_j, *chosen).jvp(d_w * u_j + w * d_u_j, d_rows) * row_ok
                    for (w, u_j, *chosen), d_w, d_u_j, d_rows, row_ok in changes
                ]
            )


class _Investment(_Attached):
    """Differentiates ``cost * u = r + perceived(influence * u, terms)``.

    Takes the context, u, condition, m, threshold and ok; then influence, cost, r and the terms.
    """

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        linear = _Linearization(ctx.context, ctx.saved_tensors, nested=torch.is_grad_enabled())
        network, by_terms = linear.network, linear.by_terms
        v = linear.solve(grad, transpose=True) / linear.cost

        def times_v(packed: Tensor) -> Tensor:
            return network.join(list(map(torch.mul, network.split(packed), network.rows(v))))

        to_terms = Terms(
            v * by_terms.level,
            None if by_terms.temperature is None else v * by_terms.temperature,
            None if by_terms.effort is None else times_v(by_terms.effort),
        )
        return *[None] * 6, times_v(linear.by_influence), -v * linear.u, v, *to_terms

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        d_influence, d_cost, d_r, d_level, d_temperature, d_effort = tangents[6:]
        with forward_mode_rule(ctx) as saved:
            linear = _Linearization(ctx.context, saved, nested=True)
            network, by_terms = linear.network, linear.by_terms
            on_edges = linear.by_influence * d_influence
            if by_terms.effort is not None:
                on_edges = on_edges + by_terms.effort * d_effort
            b = d_r - d_cost * linear.u + by_terms.level * d_level
            b = b + network.stack(list(map(row_sum, network.split(on_edges))))
            if by_terms.temperature is not None:
                b = b + by_terms.temperature * d_temperature
            return linear.solve(b / linear.cost, transpose=False)


class _Linearization:
    """The partial derivatives of the perceived stake at an equilibrium."""

    def __init__(self, context: _Context, saved: Sequence[Tensor], nested: bool) -> None:
        u, condition, m, threshold, ok, influence, cost, _, *terms = saved
        network = context.network
        if nested:
            # Higher derivatives must see how m moves with u.
            m = _Attention.apply(context, m, threshold, ok, influence, u, *terms)
        self.network, self.u, self.cost = network, u, cost
        self._ok, self._condition, self._tol = ok, condition, context.tol
        by_influence, jacobian, by_terms = [], [], []
        blocks = context.blocks(influence, u, Terms(*terms), m, threshold)
        for block, per_cost in zip(blocks, network.rows(ok / cost), strict=True):
            w, u_j, row_terms, m_row, level = block
            by_stake, by_row_terms = context.rule.derivatives(w * u_j, row_terms, m_row, level)
            by_influence.append(by_stake * u_j)
            jacobian.append(by_stake * w * per_cost)
            by_terms.append(by_row_terms)
        self.by_influence, self._jacobian = network.join(by_influence), network.join(jacobian)
        self.by_terms = Terms.join(network, by_terms)

    def solve(self, b: Tensor, transpose: bool) -> Tensor:
        system = System(self.network, self._tol, transpose)
        return propagate(system, self._jacobian, torch.where(self._ok, b, 0.0), self._condition)
