"""Laplace's approximation of the posterior, from the Fisher information through the layer."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.func import jvp, vmap

from ._linear import Covariance, as_array, inverse_root
from ._stages import Optimum

_MOST_JACOBIAN_ENTRIES = 2e7
_MOST_DENSE_UNKNOWNS = 3000


def covariance(optimum: Optimum) -> Covariance | None:
    """None if its iterative solve fails."""
    linear, scales = optimum.linear, optimum.scales
    data, unknowns, free = linear.likelihood.data, linear.likelihood.unknowns, linear.free
    predictions = data.ranks.total(optimum.x.new_tensor(optimum.prediction.m.numel()))
    small = free.sum() <= min(_MOST_DENSE_UNKNOWNS, _MOST_JACOBIAN_ENTRIES / predictions)
    if (found := _whole(optimum) if small else _bordered(optimum)) is None:
        return None
    # The spreads are estimates too: add how far the mode would move with each (Kass and Steffey).
    columns, gradient = [found.factor], unknowns.prior(optimum.x, scales)[1]
    for name in ("spread", "neighbor_spread"):
        wider = replace(scales, **{name: getattr(scales, name) * 1.01})
        slope = as_array(gradient - unknowns.prior(optimum.x, wider)[1]) / 0.01
        columns.append(found.times(slope * getattr(scales, f"{name}_error"))[:, None])
    return Covariance(np.hstack(columns), found.rest)


def tangents(function: Callable[[Tensor], Tensor], x: Tensor, directions: np.ndarray) -> Tensor:
    """The derivative of the function along each row of ``directions``."""
    along = vmap(lambda direction: jvp(function, (x,), (direction,))[1], chunk_size=256)
    with torch.no_grad():
        return along(torch.from_numpy(directions).to(x))


def _standardized(optimum: Optimum) -> Callable[[Tensor], Tensor]:
    """The predictions in units of their errors: its Jacobian's Gram matrix is the information."""
    likelihood = optimum.linear.likelihood
    parts = likelihood.weights(optimum.prediction.m, optimum.scales)
    weights = torch.cat([part.flatten() for part in parts])
    used = weights.nonzero().squeeze(1)
    roots = weights[used].sqrt()

    def predictions(x: Tensor) -> Tensor:
        found = likelihood.predict(x, trial=False)
        return torch.cat([found.logits().flatten(), found.log_u.flatten()])[used] * roots

    return predictions


def _whole(optimum: Optimum) -> Covariance:
    likelihood, free = optimum.linear.likelihood, optimum.linear.free
    basis = np.eye(len(free))[free]
    jacobian = tangents(_standardized(optimum), optimum.x, basis)
    prior = likelihood.unknowns.prior_precision(optimum.scales)[free][:, free].toarray()
    precision = as_array(likelihood.data.ranks.sum(jacobian @ jacobian.T)) + prior
    factor = np.zeros(basis.T.shape)
    factor[free] = inverse_root(precision)
    return Covariance(factor, np.zeros(len(free)))


@torch.enable_grad()
def _bordered(optimum: Optimum) -> Covariance | None:
    """Exact in the few shared unknowns; given those, the effects are as in the linearization."""
    from scipy.sparse.linalg import LinearOperator, cg

    x, linear, free = optimum.x, optimum.linear, optimum.linear.free
    ranks, unknowns = linear.likelihood.data.ranks, linear.likelihood.unknowns
    leaf = x.clone().requires_grad_()
    predictions = _standardized(optimum)(leaf)
    # Differentiating a backward pass gives forward products without solving the game again.
    cotangent = torch.zeros_like(predictions, requires_grad=True)
    (pulled,) = torch.autograd.grad(predictions, leaf, cotangent, create_graph=True)
    local, prior = linear.covariance(optimum.scales), unknowns.prior_precision(optimum.scales)

    def multiply(vector: np.ndarray) -> np.ndarray:
        direction = torch.from_numpy(vector).to(x)
        (moved,) = torch.autograd.grad(pulled, cotangent, direction, retain_graph=True)
        (back,) = torch.autograd.grad(predictions, leaf, moved, retain_graph=True)
        return (as_array(ranks.sum(back)) + prior @ vector) * free

    # Column k of the covariance solves `precision @ column = e_k`. In units of each unknown's
    # deviation, the norm of the residual means the same for all of them.
    shared, shape = unknowns.shared[free[unknowns.shared]], (len(x),) * 2
    units = np.where(free, np.sqrt(np.square(local.factor).sum(1) + local.rest), 1.0)
    operator = LinearOperator(shape, lambda v: units * multiply(units * v), dtype=float)
    guess = LinearOperator(shape, lambda v: local.times(v / units) / units, dtype=float)
    border = np.zeros((len(x), len(shared)))
    for column, position in zip(border.T, shared, strict=True):
        unit_vector = 1.0 * (np.arange(len(x)) == position)
        solution, failed = cg(operator, unit_vector, rtol=0.02, maxiter=200, M=guess)
        if failed:
            return None
        column[:] = solution * units * units[position]
    return Covariance(border @ inverse_root(border[shared]), local.rest)
