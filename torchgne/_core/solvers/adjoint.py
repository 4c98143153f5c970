"""The linear solve inside every derivative of an equilibrium, itself differentiable."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..errors import ConvergenceError
from ..network.base import Network
from ..transforms import forward_mode_rule, mapped_first
from .linear import LinearSystem

_PATIENCE = 200_000


@dataclass(frozen=True)
class Setting:
    network: Network
    tol: float
    transpose: bool


class _Solve(torch.autograd.Function):
    """``x = J x + b``, or the same with J transposed."""

    @staticmethod
    def forward(setting: Setting, jacobian: Tensor, b: Tensor, gain: Tensor) -> Tensor:
        return _solve(setting, jacobian, b, gain)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.setting, jacobian, _, gain = inputs
        ctx.save_for_backward(jacobian, output, gain)
        ctx.save_for_forward(jacobian, output, gain)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        jacobian, x, gain = ctx.saved_tensors
        network, transpose = ctx.setting.network, ctx.setting.transpose
        y = propagate(replace(ctx.setting, transpose=not transpose), jacobian, grad, gain)
        left, right = (x, y) if transpose else (y, x)
        outer = map(torch.mul, network.rows(left), network.neighbors(right))
        return None, network.join(list(outer)), y, None

    @staticmethod
    def jvp(ctx: Any, _: Any, d_jacobian: Tensor, d_b: Tensor, __: Any) -> Tensor:
        network = ctx.setting.network
        with forward_mode_rule(ctx) as (jacobian, x, gain):
            blocks = network.split(d_jacobian)
            if ctx.setting.transpose:
                moved = network.sum_by_neighbor(list(map(torch.mul, blocks, network.rows(x))))
            else:
                moved = network.weighted_sum(blocks, x)
            return propagate(ctx.setting, jacobian, d_b + moved, gain)

    @staticmethod
    def vmap(info: Any, dims: Any, setting: Setting, *tensors: Tensor) -> tuple[Tensor, int]:
        jacobian, b, gain = mapped_first(info.batch_size, dims[1:], tensors)
        x = propagate(setting, jacobian.flatten(0, 1), b.flatten(0, 1), gain.flatten(0, 1))
        return x.reshape(b.shape), 0


def propagate(setting: Setting, jacobian: Tensor, b: Tensor, gain: Tensor) -> Tensor:
    """Solve ``x = J x + b`` for packed J. ``gain`` is infinite in a game that sits on a fold."""
    return _Solve.apply(setting, jacobian, b, gain)


def _solve(setting: Setting, jacobian: Tensor, b: Tensor, gain: Tensor) -> Tensor:
    network = setting.network
    if not b.numel():
        return b.clone()
    # Solving at unit size makes the result scale exactly with the loss.
    size = network.game_max(b.abs())
    usable = (size > 0) & (size < torch.inf)
    unit = torch.where(usable, b / size, 0.0)
    if (usable & (gain == torch.inf)).any():
        raise ConvergenceError(
            "no derivative was reached: the equilibrium sits on a fold, where two equilibria "
            "merge and the derivative is infinite, so the adjoint system is singular. "
            "Move alpha slightly, or leave that game out of the loss."
        )
    system = LinearSystem(network, network.split(jacobian), setting.transpose)
    x, solved = system.solve(unit, setting.tol / gain, _PATIENCE)
    if (usable & ~solved).any():
        raise ConvergenceError(
            "no derivative was reached: the adjoint solve did not converge. The equilibrium is "
            "unstable, or very near a tipping point. Move alpha or beta slightly, or loosen tol."
        )
    # A gradient that arrives as NaN or infinity leaves as NaN, as in any other layer.
    return torch.where(usable, x, 0.0) * size
