"""Keeping only a round's inputs for the backward pass, which then runs the round again."""

from __future__ import annotations  # The compiler of PyTorch 2.6 trips on nested functions' types.

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...transforms import is_plain, symbolic
from ..tensor.problem import Problem

# Below this size the saved tensors are smaller than the graph that would recompute them.
_CHECKPOINT_FROM_SLOTS = 4096


def checkpointed(problem: Problem, run: Callable[..., Any], u: Tensor, m: Tensor) -> Any:
    """``run(problem, u, m)``, checkpointed wherever that is possible and worth it."""
    # A compiler chooses for itself what to keep, and torch.func and forward mode need the steps.
    if symbolic(u) or not (torch.is_grad_enabled() and all(map(is_plain, (u, *problem.tensors)))):
        return run(problem, u, m)
    if problem.influence.numel() < _CHECKPOINT_FROM_SLOTS:
        return run(problem, u, m)

    def of_tensors(u: Tensor, m: Tensor, *tensors: Tensor) -> Any:
        return run(problem.with_tensors(*tensors), u, m)

    return _Checkpoint.apply(of_tensors, u, m, *problem.tensors)


class _Checkpoint(torch.autograd.Function):
    """A checkpoint that records no graph going forward. PyTorch's does, and fragments the heap."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Any], *tensors: Tensor) -> Any:
        ctx.function = function
        ctx.save_for_backward(*tensors)
        return function(*tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        higher, needed = torch.is_grad_enabled(), ctx.needs_input_grad[1:]
        with torch.enable_grad():
            # Views, so that each gets its partial derivative, though u depends on the others.
            inputs = [
                x.view_as(x) if higher else x.detach().requires_grad_(need)
                for x, need in zip(ctx.saved_tensors, needed, strict=True)
            ]
            pairs = zip(ctx.function(*inputs), grads, strict=True)
        outputs, weights = zip(*[pair for pair in pairs if pair[0].requires_grad], strict=True)
        wanted = list(itertools.compress(inputs, needed))
        found = iter(
            torch.autograd.grad(outputs, wanted, weights, create_graph=higher, allow_unused=True)
        )
        return None, *[next(found) if need else None for need in needed]
