"""Laplace's approximation: the posterior as a normal distribution around its mode.

Its precision is ``J' W J`` plus that of the prior. J is the Jacobian of the predicted logits and
log investments in x, through the equilibrium, and W is their Fisher information.

A small fit forms J by forward-mode differentiation and inverts the precision. A large one finds
only the covariance's columns for the shared unknowns, by conjugate gradients, and takes the rest
from the linearization.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.func import jvp, vmap

from ..._core import Game
from .._posterior.draws import STAND_IN_DEVIATION, Posterior
from .._posterior.estimates import UNIDENTIFIED_DEVIATION
from .._posterior.linear import Covariance, as_array, inverse_root
from .._posterior.parameters import INFLUENCE, TEMPERATURE
from .stages import Optimum, highest_temperature
from .unknowns import Unknowns

_MOST_JACOBIAN_ENTRIES = 2e7
_MOST_DENSE_UNKNOWNS = 3000
_MODULE_PROBES = 32  # Random directions that stand for the independent errors of many weights.


def covariance(optimum: Optimum) -> Covariance | None:
    """The covariance of x at the optimum, or None if the iterative solve of a large fit fails."""
    linearization, scales = optimum.linearization, optimum.scales
    data = linearization.likelihood.data
    unknowns = linearization.likelihood.unknowns
    free = linearization.free
    predictions = data.ranks.total(optimum.x.new_tensor(optimum.prediction.m.numel()))
    small = free.sum() <= min(_MOST_DENSE_UNKNOWNS, _MOST_JACOBIAN_ENTRIES / predictions)
    if (found := _dense_covariance(optimum) if small else _iterative_covariance(optimum)) is None:
        return None
    # The spreads are estimates too: add how far the mode would move with each (Kass and Steffey).
    columns, gradient = [found.factor], unknowns.prior(optimum.x, scales)[1]
    for name in ("spread", "neighbor_spread"):
        wider = replace(scales, **{name: getattr(scales, name) * 1.01})
        slope = as_array(gradient - unknowns.prior(optimum.x, wider)[1]) / 0.01
        columns.append(found.times(slope * getattr(scales, f"{name}_error"))[:, None])
    return Covariance(np.hstack(columns), found.diagonal)


def tangents(function: Callable[[Tensor], Tensor], x: Tensor, directions: np.ndarray) -> Tensor:
    """The derivative of the function along each row of ``directions``."""
    along = vmap(lambda direction: jvp(function, (x,), (direction,))[1], chunk_size=256)
    with torch.no_grad():
        return along(torch.from_numpy(directions).to(x))


def _standardized(optimum: Optimum) -> Callable[[Tensor], Tensor]:
    """The map from x to the predictions in units of their errors. Its Jacobian is ``W^1/2 J``."""
    likelihood = optimum.likelihood
    parts = likelihood.weights(optimum.prediction.m, optimum.scales)
    weights = torch.cat([part.flatten() for part in parts])
    used = weights.nonzero().squeeze(1)
    roots = weights[used].sqrt()

    def predictions(x: Tensor) -> Tensor:
        found = likelihood.predict(x, trial=False)
        return torch.cat([found.logits().flatten(), found.log_u.flatten()])[used] * roots

    return predictions


def _dense_covariance(optimum: Optimum) -> Covariance:
    """The inverse of the whole precision."""
    likelihood, free = optimum.likelihood, optimum.linearization.free
    basis = np.eye(len(free))[free]
    jacobian = tangents(_standardized(optimum), optimum.x, basis)
    prior = likelihood.unknowns.prior_precision(optimum.scales)[free][:, free].toarray()
    precision = as_array(likelihood.data.ranks.sum(jacobian @ jacobian.T)) + prior
    factor = np.zeros(basis.T.shape)
    factor[free] = inverse_root(precision)
    return Covariance(factor, np.zeros(len(free)))


@torch.enable_grad()
def _iterative_covariance(optimum: Optimum) -> Covariance | None:
    """A covariance that is exact in the shared unknowns, and as linearized in the effects."""
    from scipy.sparse.linalg import LinearOperator, cg

    x, linearization, free = optimum.x, optimum.linearization, optimum.linearization.free
    ranks, unknowns = linearization.likelihood.data.ranks, linearization.likelihood.unknowns
    leaf = x.clone().requires_grad_()
    predictions = _standardized(optimum)(leaf)
    # Differentiating a backward pass gives forward products without solving the game again.
    cotangent = torch.zeros_like(predictions, requires_grad=True)
    (pulled,) = torch.autograd.grad(predictions, leaf, cotangent, create_graph=True)
    local = linearization.covariance(optimum.scales)
    prior = unknowns.prior_precision(optimum.scales)

    def multiply(vector: np.ndarray) -> np.ndarray:
        direction = torch.from_numpy(vector).to(x)
        (moved,) = torch.autograd.grad(pulled, cotangent, direction, retain_graph=True)
        (back,) = torch.autograd.grad(predictions, leaf, moved, retain_graph=True)
        return (as_array(ranks.sum(back)) + prior @ vector) * free

    # Column k of the covariance solves `precision @ column = e_k`. In units of each unknown's
    # deviation, the norm of the residual means the same for all of them.
    shared, shape = unknowns.shared[free[unknowns.shared]], (len(x),) * 2
    units = np.where(free, np.sqrt(np.square(local.factor).sum(1) + local.diagonal), 1.0)
    operator = LinearOperator(shape, lambda v: units * multiply(units * v), dtype=float)
    guess = LinearOperator(shape, lambda v: local.times(v / units) / units, dtype=float)
    border = np.zeros((len(x), len(shared)))
    for column, position in zip(border.T, shared, strict=True):
        unit_vector = 1.0 * (np.arange(len(x)) == position)
        solution, failed = cg(operator, unit_vector, rtol=0.02, maxiter=200, M=guess)
        if failed:
            return None
        column[:] = solution * units * units[position]
    return Covariance(border @ inverse_root(border[shared]), local.diagonal)


def normal_posterior(
    game: Game,
    unknowns: Unknowns,
    x: Tensor,
    covariance: Covariance,
    temperature: float | None,
) -> Posterior:
    """The posterior as a fit stores it for drawing. A ``temperature`` is held in the draws.

    A direction that the data leave open would give draws beyond the range of numbers, so it gets
    a stand-in deviation, and the posterior is marked as incomplete.
    """
    parametrization = unknowns.parametrization
    positions = unknowns.positions
    factor, diagonal = covariance
    logarithms = torch.cat(
        [positions.scalars[[TEMPERATURE, INFLUENCE]], positions.own, positions.r]
    ).numpy()
    if unknowns.nonlinear_module is not None:
        # A module cannot be stored, so its output takes the place of its weights, to first order.
        first, size = len(x) - len(positions.module), unknowns.game.num_players
        probes = np.random.default_rng(0).normal(size=(len(x), _MODULE_PROBES))
        of_weights = np.sqrt(diagonal * (np.arange(len(x)) >= first) / _MODULE_PROBES)
        factor = np.hstack([factor, of_weights[:, None] * probes])
        moves = as_array(tangents(unknowns.offset, x, factor.T)).T  # type: ignore[arg-type]
        factor = np.vstack([factor[:first], moves])
        diagonal = np.append(diagonal[:first], np.zeros(size))
        x = torch.cat([x[:first], torch.as_tensor(unknowns.offset(x))])
        parametrization = replace(parametrization, sizes=(*parametrization.sizes[:-1], size))
        # The weights and the constant are not identified apart, so only their sum is judged.
        own_rows = positions.own.numpy()[parametrization.member_of.cpu().numpy()]
        own = factor[own_rows] * float(parametrization.unit(x))
        widest = np.abs(np.vstack([factor[[TEMPERATURE, INFLUENCE]], own + moves])).max(0)
    else:
        widest = np.abs(factor[logarithms]).max(0)
    open_columns = widest > UNIDENTIFIED_DEVIATION
    open_entries = logarithms[diagonal[logarithms] > UNIDENTIFIED_DEVIATION**2]
    factor = factor * np.where(open_columns, STAND_IN_DEVIATION / np.maximum(widest, 1.0), 1.0)
    deviations = np.sqrt(diagonal)
    deviations[open_entries] = STAND_IN_DEVIATION
    return {
        "kind": "normal",
        "game": game.state_dict(),
        "incomplete": bool(open_columns.any() or len(open_entries)),
        "form": parametrization.stored(),
        "mean": x,
        "factor": torch.from_numpy(factor).to(x),
        "deviations": torch.from_numpy(deviations).to(x),
        "temperature": temperature,
        "hottest": highest_temperature(unknowns),
    }
