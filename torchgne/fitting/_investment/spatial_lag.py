"""The likelihood of observed investment when ``r = X b + e``, with e normal and unobserved.

With influence ``s W``, the best response inverts without a solve. If P(u) is the perceived stake
and J its Jacobian in u,

    e = cost u - P(u) - X b
    log-likelihood = sum_i log N(e_i; 0, sigma^2) + log det(diag(cost) - J)

At one level of attention (see ``perception``), both P and J are proportional to s, and this is the
spatial-lag model (Ord, 1975). P includes what players assume of the neighbors whom they ignore.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..._core import Game, assumed_stake, total_stake
from .._posterior.linear import as_array
from .log_determinant import LogDeterminant
from .perception import Scarcity

STABILITY_MARGIN = 1e-3
"""How far the scale keeps from where investment would run away, as a share of that."""
_LARGEST_COUPLING = 1e3  # Bounds the search in a network without cycles, which never runs away.
_GRID_POINTS = 41


class Regression(NamedTuple):
    """The regressors, and the projection on them."""

    design: np.ndarray
    """The constant and the standardized features, as ``[snapshots * N, 1 + F]``."""
    pseudo_inverse: np.ndarray
    """The pseudo-inverse of the design."""

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return values - self.design @ (self.pseudo_inverse @ values)


class SpatialLag:
    """The likelihood at one level of attention, with b and sigma at their best for each scale."""

    def __init__(
        self,
        game: Game,
        u: Tensor,
        regression: Regression,
        scarcity: Scarcity,
        seed: int,
        level: float,
    ) -> None:
        perceived, slopes = _perceived(game, u, scarcity, level)
        self.spending = as_array(game.cost * u).ravel()
        self.perceived = as_array(perceived + assumed_stake(game)).ravel()
        self._residuals = [regression.residuals(v) for v in (self.spending, self.perceived)]
        ends = (game.player.cpu().numpy(), game.neighbor.cpu().numpy())
        size = game.num_players
        rows = as_array(slopes / game.cost[game.player])
        matrices = [sparse.csr_array((row, ends), (size, size)) for row in rows]
        self._determinants = [LogDeterminant(matrix, seed) for matrix in matrices]
        self._copies = len(u) / len(matrices)
        self._log_costs = len(u) * float(game.cost.log().sum())
        self.exact = all(determinant.exact for determinant in self._determinants)
        radius = max(determinant.radius for determinant in self._determinants)
        coupling = max(float(abs(matrix).sum(1).max()) for matrix in matrices)
        self.limit = (1 - STABILITY_MARGIN) / max(radius, coupling / _LARGEST_COUPLING, 1e-100)
        """The largest scale at which the observed investment is a stable equilibrium."""

    def with_regressor(self, residuals: np.ndarray) -> "SpatialLag":
        """This likelihood with one more regressor, given as its residuals on the others."""
        wider, direction = copy.copy(self), residuals / np.linalg.norm(residuals)
        wider._residuals = [v - direction * (direction @ v) for v in self._residuals]
        return wider

    @property
    def signal(self) -> float:
        """The variation in the perceived stake that the regressors leave for the scale."""
        return float(self._residuals[1] @ self._residuals[1])

    def errors(self, scale: float) -> np.ndarray:
        return self._residuals[0] - scale * self._residuals[1]

    def log_likelihood(self, scale: float) -> float:
        if abs(scale) > self.limit * (1 + STABILITY_MARGIN / 2):
            return -math.inf
        errors = self.errors(scale)
        variance = max(errors @ errors / len(errors), np.finfo(float).tiny)
        volume = self._copies * sum(determinant(scale) for determinant in self._determinants)
        return self._log_costs + volume - len(errors) * (math.log(2 * math.pi * variance) + 1) / 2

    def best(self, signed: bool) -> tuple[float, float]:
        """The most likely scale, which may be negative if ``signed``, and its log-likelihood."""
        grid = np.linspace(-self.limit if signed else 0.0, self.limit, _GRID_POINTS)
        return maximize(self.log_likelihood, grid, 1e-10)


def expected_information(
    game: Game, regression: Regression, scale: float, b: np.ndarray, variance: float
) -> tuple[float, np.ndarray]:
    """Fisher's information on the scale at alpha = 0, net of b and sigma, and the slope of b in it.

    With ``G = W (diag(cost) - s W)^-1`` the perceived stake is ``G (X b + e)`` (Anselin, 1988).
    """
    dense = game.to_dense()
    influence, size = as_array(dense.influence), game.num_players
    spillover = influence @ np.linalg.inv(np.diag(as_array(dense.cost)) - scale * influence)
    expected = ((regression.design @ b).reshape(-1, size) @ spillover.T).ravel()
    traces = (spillover * (spillover + spillover.T)).sum() - 2 * spillover.trace() ** 2 / size
    signal = np.square(regression.residuals(expected)).sum() / variance
    return len(expected) // size * traces + signal, -regression.pseudo_inverse @ expected


def maximize(
    function: Callable[[float], float], grid: np.ndarray, tolerance: float
) -> tuple[float, float]:
    """The best of a grid, refined by Brent's method to this share of the grid's width."""
    from scipy.optimize import minimize_scalar

    values = [function(float(x)) for x in grid]
    k = int(np.argmax(values))
    bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    # Brent's parabolas need finite values where the model has no likelihood.
    worst = values[k] - 1e6 * (1 + abs(values[k]))
    options = {"xatol": tolerance * (grid[-1] - grid[0])}
    found = minimize_scalar(lambda x: -max(function(x), worst), bounds=bounds, options=options)
    return (float(found.x), -found.fun) if -found.fun > values[k] else (float(grid[k]), values[k])


def covariance_root(
    log_likelihood: Callable[[np.ndarray], float], x: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """A root of the inverse of the observed information, and the steps of its differences.

    A step lowers the likelihood by a few hundredths: enough to span the small jumps of exact
    attention, and short enough for a parabola. At an edge, it points inward.
    """
    best, size = log_likelihood(x), len(x)
    axes = np.eye(size)
    steps = np.array([1e-6 * limit, 1e-2])[:size]
    longest = (limit / 4, 1.0)

    def drop(move: np.ndarray) -> float:
        return best - max(log_likelihood(x + move), log_likelihood(x - move))

    for k in range(size):
        while drop(steps[k] * axes[k]) < 0.01 and steps[k] < longest[k]:
            steps[k] *= 3
    if log_likelihood(x + 2 * steps * axes[0]) == -math.inf:
        steps[0] = -steps[0]
    inside = log_likelihood(x - steps * axes[0]) > -math.inf
    center = x if inside else x + steps * axes[0]

    def at(*multiples: float) -> float:
        """The log-likelihood so many steps from the center along each axis."""
        return log_likelihood(center + np.array(multiples) * steps)

    information = np.diag([2 * log_likelihood(center) - at(*axis) - at(*-axis) for axis in axes])
    if size == 2:
        information[0, 1] = information[1, 0] = (at(1, -1) + at(-1, 1) - at(1, 1) - at(-1, -1)) / 4
    if not np.isfinite(information).all():
        return np.full((size, size), np.nan), steps
    values, vectors = np.linalg.eigh(information)
    # A flat or upturned direction is not identified, and gets a deviation of 100 steps.
    return steps[:, None] * vectors / np.sqrt(np.maximum(values, 1e-4)), steps


def _perceived(game: Game, u: Tensor, scarcity: Scarcity, level: float) -> tuple[Tensor, Tensor]:
    """The watched stake, and its Jacobian J on the edges: a row for each snapshot, or one."""
    if scarcity.name == "alpha" and level == 0:
        return total_stake(game, u), game.influence[None]
    # A stake is influence times u - default, so the two derivatives differ by their ratio. At a
    # stake of 0 that ratio is taken just above.
    u = torch.where(u == game.default, u + 1e-12 * (u.abs().max() + game.default.abs().max()), u)
    with torch.enable_grad():
        influence = game.influence.expand(len(u), -1).clone().requires_grad_()
        varied = game.replace(influence=influence)
        perceived = total_stake(varied, u, scarcity.attention(varied, u, level))
        (by_influence,) = torch.autograd.grad(perceived.sum(), influence)
    slopes = by_influence * game.influence / (u - game.default)[:, game.neighbor]
    return perceived.detach(), slopes
