"""Laplace's approximation of the posterior, from the Fisher information through the layer."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.func import grad, jvp, vmap

from ._likelihood import Likelihood
from ._noise import curvature
from ._prices import FEW
from ._stages import Mode
from ._unknowns import SCALARS

_MOST_JACOBIAN_ENTRIES = 2e7
_MOST_DENSE_UNKNOWNS = 3000


class Covariance(NamedTuple):
    """``factor @ factor.T + diag(rest)``."""

    factor: Tensor
    rest: Tensor

    def deviations(self) -> Tensor:
        return (self.factor.square().sum(1) + self.rest).sqrt()

    def of(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """The deviation of a function of x; NaN unless the whole covariance is known."""
        if self.rest.any():
            return function(x).detach() * torch.nan
        moves = vmap(lambda v: jvp(function, (x,), (v,))[1], chunk_size=64)(self.factor.T)
        return moves.detach().square().sum(0).sqrt()


def covariance(likelihood: Likelihood, mode: Mode) -> Covariance:
    ranks, free = likelihood.data.ranks, mode.free.nonzero().squeeze(1)
    predictions = ranks.total(mode.x.new_tensor(likelihood.trials.numel()))
    if len(free) <= _MOST_DENSE_UNKNOWNS and len(free) * predictions <= _MOST_JACOBIAN_ENTRIES:
        factor, rest = _whole(likelihood, mode, free)
    else:
        factor, rest = _bordered(likelihood, mode)
    # The spread is an estimate too: add how far the mode would move with it (Kass and Steffey).
    wider = replace(mode.noise, spread=mode.noise.spread * 1.01)
    slope = grad(likelihood.unknowns.prior)
    pull = (slope(mode.x, mode.noise) - slope(mode.x, wider)) * mode.noise.spread_doubt / 0.01
    moved = factor @ (pull @ factor) + rest * pull
    return Covariance(torch.cat([factor, moved[:, None]], 1), rest)


def _standardized(likelihood: Likelihood, mode: Mode) -> Callable[[Tensor], Tensor]:
    """The predictions in units of their errors: its Jacobian's Gram matrix is the information."""
    weights = torch.cat([w.flatten() for w in likelihood.weights(mode.prediction, mode.noise)])
    used = weights.nonzero().squeeze(1)

    def predictions(x: Tensor) -> Tensor:
        found = likelihood.predict(x)
        return torch.cat([found.logits().flatten(), found.log_u.flatten()])[used] * roots

    roots = weights[used].sqrt()
    return predictions


def _prior_product(likelihood: Likelihood, mode: Mode, direction: Tensor) -> Tensor:
    slope = grad(lambda x: likelihood.unknowns.prior(x, mode.noise))
    return jvp(slope, (mode.x,), (direction,))[1]


def _whole(likelihood: Likelihood, mode: Mode, free: Tensor) -> Covariance:
    x, predictions = mode.x, _standardized(likelihood, mode)
    basis = torch.eye(len(x), dtype=x.dtype, device=x.device)[free]
    with torch.no_grad():
        jacobian = vmap(lambda v: jvp(predictions, (x,), (v,))[1], chunk_size=256)(basis)
        prior = vmap(lambda v: _prior_product(likelihood, mode, v))(basis)[:, free]
    precision = likelihood.data.ranks.sum(jacobian @ jacobian.T) + prior
    return Covariance(basis.T @ _inverse_root(precision), torch.zeros_like(x))


@torch.enable_grad()
def _bordered(likelihood: Likelihood, mode: Mode) -> Covariance:
    """Exact in the few shared unknowns; given those, each player's own are independent."""
    from scipy.sparse.linalg import LinearOperator, cg

    x, free, ranks = mode.x, mode.free, likelihood.data.ranks
    leaf = x.clone().requires_grad_()
    predictions = _standardized(likelihood, mode)(leaf)
    # Differentiating a backward pass gives forward products without solving the game again.
    cotangent = torch.zeros_like(predictions, requires_grad=True)
    (pulled,) = torch.autograd.grad(predictions, leaf, cotangent, create_graph=True)
    known = likelihood.information(mode.prediction, mode.noise)
    diagonal = curvature(likelihood, x, known, mode.noise)
    scale = diagonal.rsqrt() * free

    def multiply(vector: np.ndarray) -> np.ndarray:
        direction = torch.from_numpy(vector).to(x) * scale
        (moved,) = torch.autograd.grad(pulled, cotangent, direction, retain_graph=True)
        (back,) = torch.autograd.grad(predictions, leaf, moved, retain_graph=True)
        return (
            ((ranks.sum(back) + _prior_product(likelihood, mode, direction)) * scale).cpu().numpy()
        )

    own = len(likelihood.unknowns.parts(x).prices)
    shared = free[: SCALARS + own * (own <= FEW)].nonzero().squeeze(1)
    operator, columns = LinearOperator((len(x),) * 2, multiply, dtype=float), []
    for position in shared.tolist():
        solution, failed = cg(operator, np.arange(len(x)) == position, rtol=1e-4, maxiter=200)
        if failed:
            return Covariance(x.new_zeros(len(x), 0), torch.full_like(x, torch.nan))
        columns.append(torch.from_numpy(solution).to(x) * scale * scale[position])
    rest = (free / diagonal).index_fill(0, shared, 0.0)
    if not columns:
        return Covariance(x.new_zeros(len(x), 0), rest)
    border = torch.stack(columns, 1)
    return Covariance(border @ _inverse_root(border[shared]), rest)


def _inverse_root(matrix: Tensor) -> Tensor:
    """``L`` with ``L @ L.T`` the inverse. A direction lost in rounding gets a huge variance."""
    scale = matrix.diagonal().rsqrt()
    values, vectors = torch.linalg.eigh(scale[:, None] * (matrix + matrix.T) / 2 * scale)
    return scale[:, None] * vectors * values.clamp_min(1e-14).rsqrt()
