"""The linear solve inside every derivative of an equilibrium, itself differentiable."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..errors import ConvergenceError
from ..network.base import Network
from ..transforms import forward_mode_rule, mapped_first
from .linear import LinearSystem

MOST_PRODUCTS = 200_000  # Jacobi sweeps alone would do for a spectral radius of 0.9999.
SITS_ON_FOLD = (
    "no derivative was reached: the equilibrium sits on a fold, where two equilibria merge and "
    "the derivative is infinite, so the adjoint system is singular. Move alpha slightly, or "
    "leave that game out of the loss."
)
NOT_SOLVED = (
    "no derivative was reached: the adjoint solve did not converge. The equilibrium is unstable, "
    "or very near a tipping point. Move alpha or beta slightly, or loosen tol."
)


@dataclass(frozen=True)
class System:
    """All that defines the linear system but its tensors."""

    network: Network
    tol: float
    transpose: bool


class _Solve(torch.autograd.Function):
    """``x = J x + b``, or the same with J transposed."""

    @staticmethod
    def forward(system: System, jacobian: Tensor, b: Tensor, condition: Tensor) -> Tensor:
        return _solve(system, jacobian, b, condition)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.system, jacobian, _, condition = inputs
        ctx.save_for_backward(jacobian, output, condition)
        ctx.save_for_forward(jacobian, output, condition)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        jacobian, x, condition = ctx.saved_tensors
        network, transpose = ctx.system.network, ctx.system.transpose
        y = propagate(replace(ctx.system, transpose=not transpose), jacobian, grad, condition)
        left, right = (x, y) if transpose else (y, x)
        outer = map(torch.mul, network.rows(left), network.neighbors(right))
        return None, network.join(list(outer)), y, None

    @staticmethod
    def jvp(ctx: Any, _: Any, d_jacobian: Tensor, d_b: Tensor, __: Any) -> Tensor:
        network = ctx.system.network
        with forward_mode_rule(ctx) as (jacobian, x, condition):
            blocks = network.split(d_jacobian)
            if ctx.system.transpose:
                moved = network.sum_by_neighbor(list(map(torch.mul, blocks, network.rows(x))))
            else:
                moved = network.weighted_sum(blocks, x)
            return propagate(ctx.system, jacobian, d_b + moved, condition)

    @staticmethod
    def vmap(info: Any, dims: Any, system: System, *tensors: Tensor) -> tuple[Tensor, int]:
        jacobian, b, condition = mapped_first(info.batch_size, dims[1:], tensors)
        x = propagate(system, jacobian.flatten(0, 1), b.flatten(0, 1), condition.flatten(0, 1))
        return x.reshape(b.shape), 0


def propagate(system: System, jacobian: Tensor, b: Tensor, condition: Tensor) -> Tensor:
    """Solve ``x = J x + b`` for packed J. The condition is infinite on a fold."""
    return _Solve.apply(system, jacobian, b, condition)


def _solve(system: System, jacobian: Tensor, b: Tensor, condition: Tensor) -> Tensor:
    network = system.network
    if not b.numel():
        return b.clone()
    # Solving at unit size makes the result scale exactly with the loss.
    size = network.game_max(b.abs())
    usable = (size > 0) & (size < torch.inf)
    unit = torch.where(usable, b / size, 0.0)
    if (usable & (condition == torch.inf)).any():
        raise ConvergenceError(SITS_ON_FOLD)
    linear = LinearSystem(network, network.split(jacobian), system.transpose)
    x, solved = linear.solve(unit, system.tol / condition, MOST_PRODUCTS)
    if (usable & ~solved).any():
        raise ConvergenceError(NOT_SOLVED)
    # A gradient that arrives as NaN or infinity leaves as NaN, as in any other layer.
    return torch.where(usable, x, 0.0) * size
