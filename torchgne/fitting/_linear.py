"""Linear mixed models: a few shared unknowns, and sparse effects of players and of neighbors.

The fit linearizes into one at every stage, and the logistic baselines are such models outright.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.special import expit, softmax
from torch import Tensor

Effect = tuple[np.ndarray, np.ndarray]
"""For each row of a design matrix, the column of one entry and its value."""

_SMALLEST_EIGENVALUE = 1e-14  # Of a matrix with a unit diagonal: the rest is rounding.
_GRID_POINTS = 40
_LEAST_LOG_SPREAD = -6.0
_QUADRATURE_NODES = 31
_VARIATIONAL_STEPS = 3


def as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().to(torch.float64).numpy()


def design_matrix(effects: Sequence[Effect], columns: int) -> sparse.csr_array:
    """Each row has one entry from each effect."""
    entries = [np.broadcast_arrays(*effect) for effect in effects]
    index, values = (np.stack(side, 1) for side in zip(*entries, strict=True))
    starts = np.arange(len(index) + 1) * len(effects)
    return sparse.csr_array((values.ravel(), index.ravel(), starts), (len(index), columns))


def gram(design: sparse.csr_array, weights: np.ndarray) -> sparse.csr_array:
    """``design' diag(weights) design``."""
    return sparse.csr_array(design.T @ (sparse.diags_array(weights) @ design))


class Covariance(NamedTuple):
    """``factor @ factor.T + diag(rest)``."""

    factor: np.ndarray
    rest: np.ndarray

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self.factor @ (vector @ self.factor) + self.rest * vector

    def variances(self, design: sparse.csr_array) -> np.ndarray:
        """Of ``design @ x``."""
        return np.square(design @ self.factor).sum(1) + design.power(2) @ self.rest


def approximate_inverse(
    precision: sparse.csr_array, shared: np.ndarray, free: np.ndarray
) -> Covariance:
    """Exact in the shared unknowns. Given those, the effects are taken as uncorrelated.

    Args:
        shared: their positions.
        free: a mask. The other unknowns are held, and get no variance.
    """
    shared, local = shared[free[shared]], free.copy()
    local[shared] = False
    inverse_diagonal = local / precision.diagonal()
    # Column k of `response` moves shared unknown k by 1, and the effects to their best values.
    border = precision[shared].toarray().T * local[:, None]
    response = -solve(lambda v: local[:, None] * (precision @ v), border, inverse_diagonal)
    response[shared, np.arange(len(shared))] = 1.0
    # The Schur complement, in the form that stays positive when the solve is inexact.
    schur = response.T @ (precision @ response)
    # The Neumann series of the inverse, to second order: what crossed effects add to a variance.
    crossed = precision.power(2) @ inverse_diagonal * inverse_diagonal
    return Covariance(response @ inverse_root(schur), inverse_diagonal * np.maximum(crossed, 1.0))


def solve(
    multiply: Callable[[np.ndarray], np.ndarray],
    right: np.ndarray,
    inverse_diagonal: np.ndarray,
    tolerance: float = 1e-4,
) -> np.ndarray:
    """Conjugate gradients with Jacobi's preconditioner, on all columns of ``right`` at once."""
    from scipy.sparse.linalg import LinearOperator, cg

    scale = np.sqrt(inverse_diagonal)[:, None]
    norms = np.maximum(np.linalg.norm(right * scale, axis=0), np.finfo(float).tiny)

    def scaled(flat: np.ndarray) -> np.ndarray:
        return (scale * multiply(scale * flat.reshape(right.shape))).ravel()

    operator = LinearOperator((right.size,) * 2, scaled, dtype=float)
    flat, _ = cg(operator, (right * scale / norms).ravel(), rtol=tolerance, maxiter=100)
    return flat.reshape(right.shape) * scale * norms


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """``L`` with ``L @ L.T`` the inverse. A direction lost in rounding gets a huge variance."""
    scale = matrix.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * (matrix + matrix.T) / 2 * scale)
    return scale[:, None] * vectors * np.maximum(values, _SMALLEST_EIGENVALUE) ** -0.5


class Mean(NamedTuple):
    """The regression that gives a set of effects their prior mean, beside a constant."""

    regressors: np.ndarray
    slopes: np.ndarray
    prior_deviations: np.ndarray


def estimate_spread(
    deviations: np.ndarray,
    variances: np.ndarray,
    spread: float,
    largest: float,
    mean: Mean | None = None,
) -> tuple[float, float]:
    """The posterior median of the spread of some effects, and the deviation of its logarithm.

    The most likely spread is often zero in small samples, and intervals would be far too narrow.

    Args:
        deviations, variances: the effects' posterior modes and variances at the current spread.
    """
    mean = mean or Mean(np.zeros((len(deviations), 0)), np.zeros(0), np.zeros(0))
    # Each effect is as if observed once, as scores / information, with variance 1 / information.
    information, scores = np.maximum(1 / variances - spread**-2, 0.0), deviations / variances
    design = np.column_stack([np.ones(len(scores)), mean.regressors])
    ridge = np.append(1e-12, mean.prior_deviations**-2)

    def log_density(s: float) -> float:
        """Of log s: the restricted likelihood, times a half-Cauchy prior on s."""
        shrink = 1 / (1 + s**2 * information)
        precision = design.T * (information * shrink) @ design + np.diag(ridge)
        pull = (scores * shrink) @ design - ridge * np.append(0.0, mean.slopes)
        explained = s**2 * (scores**2 @ shrink) + pull @ np.linalg.solve(precision, pull)
        volume = np.log(shrink).sum() - np.linalg.slogdet(precision)[1]
        return (explained + volume) / 2 + math.log(s / (1 + s**2))

    grid = np.linspace(_LEAST_LOG_SPREAD, math.log(largest), _GRID_POINTS)
    for _ in range(2):  # The second grid spans what the first found.
        weight = softmax([log_density(math.exp(log_s)) for log_s in grid])
        quantiles = [0.001, 0.16, 0.5, 0.84, 0.999]
        first, low, median, high, last = np.interp(quantiles, weight.cumsum() - weight / 2, grid)
        grid = np.linspace(first, last, _GRID_POINTS)
    return math.exp(median), float(high - low) / 2


def mean_sigmoid(logits: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means of the sigmoid and of its slope at a normal variable, by Gauss-Hermite."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
    deviations, mean, slope = np.sqrt(variances), np.zeros_like(logits), np.zeros_like(logits)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        p = expit(logits + node * deviations)
        mean += weight * p
        slope += weight * p * (1 - p)
    return np.minimum(mean, 1.0), slope


class Variational(NamedTuple):
    step: np.ndarray
    """From the mode to the mean."""
    variances: np.ndarray
    """Of the effects."""
    probabilities: np.ndarray
    pull: np.ndarray
    """On the shared unknowns: the gradient of the log posterior, with the effects averaged out."""


def variational(
    design: sparse.csr_array,
    logits: np.ndarray,
    trials: np.ndarray,
    precision_at: Callable[[np.ndarray], sparse.csr_array],
    shared: np.ndarray,
    free: np.ndarray,
    summed: Callable[[np.ndarray], np.ndarray],
    tilt: np.ndarray | float = 0.0,
) -> Variational:
    """The normal distribution nearest to a logistic model's posterior, starting from its mode.

    With few answers for each effect the posterior is skewed. Its mode is shrunk too far, so spreads
    come out too small, and its predictions are overconfident. Here it is the averaged predictions
    that balance the prior, and their averaged slope gives the precision (a Gaussian variational
    approximation).

    Args:
        logits: at the mode.
        precision_at: the posterior precision, from the information on each logit.
        summed: adds up an array over all ranks.
        tilt: the gradient of any term that was added to minus the log posterior to find the mode.
    """
    at_mode, step = expit(logits), np.zeros(len(free))
    precision = precision_at(trials * at_mode * (1 - at_mode))
    for _ in range(_VARIATIONAL_STEPS):
        covariance = approximate_inverse(precision, shared, free)
        variances, moves = covariance.variances(design), design @ step
        mean, slope = mean_sigmoid(logits + moves, variances)
        precision = precision_at(trials * slope)
        # Newton's equation for the whole step from the mode, where the gradient is zero.
        score = summed(trials * (at_mode - mean + slope * moves) @ design) + tilt
        step = solve(precision.__matmul__, score[:, None], free / precision.diagonal())[:, 0]
    shared, pull = shared[free[shared]], np.zeros(len(step))
    root = covariance.factor[shared]
    pull[shared] = np.linalg.solve(root @ root.T, step[shared])
    probabilities, _ = mean_sigmoid(logits + design @ step, variances)
    return Variational(step, covariance.rest, probabilities, pull)
