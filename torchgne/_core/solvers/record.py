"""Keeping what a solver found, so that a second call can attach derivatives without solving."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import kernels
from .request import Coefficients, Request, Solution


@dataclass
class Record:
    """A solve fills an empty record, and takes its answer from a full one."""

    solution: Solution | None = None
    """Of the game in standard form, and in the caller's layout."""
    no_start: Tensor | None = None
    """The ``failure`` of the selection."""
    checksum: int = 0
    """The kernels' own, by which their backward pass notices inputs that have changed."""


class RecordedOnKernels(torch.autograd.Function):
    """The kernels' autograd function, with a forward pass that goes through a record."""

    @staticmethod
    def forward(ctx: Any, request: Request, extras: tuple[Record, Any], *inputs: Any) -> Any:
        function, (record, ctx.attach) = kernels.load(), extras
        ctx.request, ctx.layout = request, function._layout(request.graph)
        if record.solution is None:
            found = function._find_equilibrium(request, ctx.layout, Coefficients(*inputs))
            record.solution, record.checksum = found
        solution, ctx.checksum = [x.detach() for x in record.solution], record.checksum
        ctx.mark_non_differentiable(*solution[2:])
        ctx.forms = [(x.dtype, x.shape) for x in solution]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*solution, *inputs)
        return tuple(solution)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> Any:
        return kernels.load()._Solve.backward(ctx, *grads)
