"""The paper's Algorithm 1 for a general matrix. The game itself only needs the rank-one case.

It minimizes ``f(m) = m' Lambda m / 2 - 1' Lambda m + sum(alpha m)`` over the unit cube. A proximal
step is ``P(m) = clip(m - f'(m) / L, 0, 1)``, with L a little above the largest eigenvalue of Lambda
in size. Each iteration takes such a step from a point that Nesterov's momentum extrapolates. If
that raises f, it stays where it is, or for an indefinite matrix takes the plain step ``P(x)``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import (
    ConvergenceError,
    GameError,
    Roster,
    Values,
    as_number,
    as_tensor,
    broadcast,
    check_count,
    check_range,
    common_dtype,
    default_tolerance,
    in_player_order,
    own_labels,
    working_dtype,
)

# A computed eigenvalue is off by a small multiple of eps times the largest one.
_EIGENVALUE_ULPS = 64
# The step, as a share of 1 / L. If f is not convex, only a step below 1 / L is sure to descend.
_STEP_LENGTH = 0.99
_ASYMMETRY = 1e-6  # The asymmetry that rounding to float32 may leave, over the largest entry.


class Formation(NamedTuple):
    """A run of Algorithm 1.

    Attributes:
        m: ``[..., n]``, a minimizer, or for an indefinite matrix a critical point.
        path: ``[steps + 1, ..., n]``, the iterates.
        objective: ``[steps + 1, ...]``, the objective along the path, which never rises.
    """

    m: Tensor
    path: Tensor
    objective: Tensor


def form_attention(
    Lambda: Values,
    alpha: Values,
    *,
    init: Values = 0.0,
    convex: bool | None = None,
    tol: float | None = None,
    max_iter: int = 20_000,
) -> Formation:
    """The paper's Algorithm 1: accelerated proximal gradient steps, for any symmetric matrix.

    It minimizes ``m' Lambda m / 2 - 1' Lambda m + sum(alpha m)`` over m in ``[0, 1]^n``.

    Args:
        Lambda: ``[..., n, n]``, symmetric.
        alpha: the price, a number or ``[..., 1]``; or ``[..., n]``, the price times each effort.
        init: where to start, a number or ``[..., n]``.
        convex: True keeps an accelerated step only if it descends. False also takes a plain
            proximal step, as a monitor, and keeps the better one. By default, True if the
            matrix is positive semidefinite.
        tol: stop when a plain proximal step would move no entry by more than this.
        max_iter: the limit on steps.

    Returns:
        The :class:`Formation`.

    Raises:
        GameError: if an argument is wrong, or ``convex=True`` for an indefinite matrix.
        ConvergenceError: if the steps do not suffice.
    """
    dtype = common_dtype(Lambda)
    matrix, price, x = _checked(Lambda, alpha, init)
    tol = (
        default_tolerance(dtype, x.device) if tol is None else as_number("tol", tol, positive=True)
    )
    check_count("max_iter", max_iter)
    spectrum = _eigenvalues(matrix.detach())
    lipschitz = spectrum.abs().amax(-1, keepdim=True)
    semidefinite = spectrum[..., :1] >= -_EIGENVALUE_ULPS * torch.finfo(dtype).eps * lipschitz
    if convex and not semidefinite.all():
        raise GameError("Lambda has a negative eigenvalue, so the convex form does not apply")
    monitored = ~semidefinite if convex is None else torch.full_like(semidefinite, not convex)
    # The floor keeps the step finite for a zero matrix.
    length = _STEP_LENGTH / lipschitz.clamp_min(torch.finfo(lipschitz.dtype).tiny ** 0.5)

    def gradient(m: Tensor) -> Tensor:
        return (matrix @ (m - 1).unsqueeze(-1)).squeeze(-1) + price

    def proximal_step(m: Tensor) -> Tensor:
        return (m - length * gradient(m)).clamp(0.0, 1.0)

    def increase(old: Tensor, new: Tensor) -> Tensor:
        """``f(new) - f(old)``, by the midpoint rule: it is exact here, and loses no digits."""
        return (gradient((old + new) / 2) * (new - old)).sum(-1, keepdim=True)

    # As in the paper: x is the iterate, z the accelerated step, and t Nesterov's sequence.
    path, z, previous, t_before, t = [x], x, x, 0.0, 1.0
    while not (settled := (proximal_step(x) - x).abs().amax(-1, keepdim=True) <= tol).all():
        if len(path) > max_iter:
            raise ConvergenceError(
                f"slow convergence: Algorithm 1 is still moving after {max_iter} steps. "
                "Raise max_iter or loosen tol."
            )
        z = proximal_step(x + t_before / t * (z - x) + (t_before - 1) / t * (x - previous))
        fallback = torch.where(monitored, proximal_step(x), x)
        better = torch.where(increase(fallback, z) <= 0, z, fallback)
        previous, x = x, torch.where(settled, x, better)
        t_before, t = t, (1 + math.sqrt(4 * t * t + 1)) / 2
        path.append(x)
    iterates = torch.stack(path)
    objective = increase(torch.zeros_like(iterates), iterates).squeeze(-1)
    return Formation(x.to(dtype), iterates.to(dtype), objective.to(dtype))


def _eigenvalues(matrix: Tensor) -> Tensor:
    """The eigenvalues in rising order. MPS has no ``eigvalsh``, so there the CPU finds them."""
    solvable = matrix.cpu() if matrix.device.type == "mps" else matrix
    return torch.linalg.eigvalsh(solvable).to(matrix.device)


def _checked(Lambda: Values, alpha: Values, init: Values) -> tuple[Tensor, Tensor, Tensor]:
    """The matrix, the price and the start, as tensors in working precision."""
    if (labels := own_labels(Lambda)) is not None and getattr(Lambda, "ndim", 0) == 2:
        Lambda = Roster(labels, len(labels)).arrange_matrix("Lambda", Lambda)
    matrix = as_tensor("Lambda", Lambda)
    if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
        raise GameError(f"Lambda must have shape [..., n, n], not {list(matrix.shape)}")
    matrix = matrix.to(working_dtype(matrix.device))
    alpha = in_player_order("alpha", alpha, labels, matrix.shape[-1])
    init = in_player_order("init", init, labels, matrix.shape[-1])
    price = as_tensor("alpha", alpha, matrix.device).to(matrix)
    start = as_tensor("init", init, matrix.device).to(matrix)
    check_range("Lambda", matrix, " at {}".format, signed=True)
    check_range("alpha", price, lambda _: "")
    check_range("init", start, " at {}".format, most=1.0)
    largest = matrix.abs().amax((-2, -1), keepdim=True)
    if ((matrix - matrix.mT).abs() > _ASYMMETRY * largest).any():
        raise GameError("Lambda must be symmetric; (Lambda + Lambda.mT) / 2 is its symmetric part")
    shapes = {"a row of Lambda": matrix.shape[:-1], "alpha": price.shape, "init": start.shape}
    return matrix, price, start.expand(broadcast(dict(shapes)))
