"""Linear mixed models: a few shared unknowns, and sparse effects of players and of neighbors.

The fit linearizes into one at every stage, and the logistic baselines are such models outright.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.special import expit, ndtr, softmax
from torch import Tensor

Effect = tuple[np.ndarray, np.ndarray]
"""For each row of a design matrix, the column of one entry and its value."""

_SMALLEST_EIGENVALUE = 1e-14  # Of a matrix with a unit diagonal: the rest is rounding.
_GRID_POINTS = 40
_LEAST_LOG_SPREAD = -6.0
_KOLMOGOROV = np.geomspace(0.28, 3.6, 14)  # The nodes of a quadrature.
_FEWEST_STEPS, _MOST_STEPS = 3, 30
_SETTLED = 1e-3  # The squared step that is left, in posterior variances for each unknown.
_SHARES = (*0.25 ** np.arange(8), 0.0)  # Of a step, until one is downhill.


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


class Averages(NamedTuple):
    """Over a normal logit: of the softplus, and of its first two derivatives."""

    softplus: np.ndarray
    sigmoid: np.ndarray
    slope: np.ndarray


def averages(logits: np.ndarray, variances: np.ndarray) -> Averages:
    """To about 1e-8, at any variance.

    A logistic variable is a normal one times 2 K, with K from Kolmogorov's distribution. So the
    quadrature is over K: one over a wide normal would step across the sigmoid's rise.
    """
    j = np.arange(1, 30)[:, None]
    weights = _KOLMOGOROV**2 * (-((-1.0) ** j) * j**2 * np.exp(-2 * (j * _KOLMOGOROV) ** 2)).sum(0)
    rounding, mean, slope = (np.zeros_like(logits) for _ in range(3))
    for k, weight in zip(_KOLMOGOROV, weights / weights.sum(), strict=True):
        width = np.sqrt(4 * k**2 + variances)
        z = logits / width
        density = weight / math.sqrt(2 * math.pi) * np.exp(-(z**2) / 2)
        rounding += density * width
        mean += weight * ndtr(z)
        slope += density / width
    return Averages(logits * mean + rounding, np.minimum(mean, 1.0), slope)


class Variational(NamedTuple):
    step: np.ndarray
    """From the mode to the mean."""
    variances: np.ndarray
    """Of the effects."""
    probabilities: np.ndarray
    pull: np.ndarray
    """On the shared unknowns: the gradient of the log posterior, with the effects averaged out."""
    settled: bool
    """False where attention is so nearly exact that no normal distribution comes close."""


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
    precision, prior = (precision_at(trials * w) for w in (at_mode * (1 - at_mode), 0.0))

    def loss(step: np.ndarray, variances: np.ndarray) -> tuple[float, Averages]:
        """Minus the averaged log posterior, up to a constant."""
        found = averages(logits + (moves := design @ step), variances)
        misfit = summed(np.array([trials @ (found.softplus - at_mode * moves)]))[0]
        return misfit + step @ (prior @ step / 2 - tilt), found

    variances = np.zeros_like(logits)
    for number in range(1, _MOST_STEPS + 1):
        covariance = approximate_inverse(precision, shared, free)
        new = covariance.variances(design)
        variances = new if number <= _FEWEST_STEPS else np.sqrt(new * variances)
        before, (_, mean, slope) = loss(step, variances)
        precision = precision_at(trials * slope)
        # Newton's equation for the whole step from the mode, where the gradient is zero.
        score = summed(trials * (at_mode - mean + slope * (design @ step)) @ design) + tilt
        full = solve(precision.__matmul__, score[:, None], free / precision.diagonal())[:, 0]
        # Where answers are all but certain, that step overshoots by orders of magnitude.
        for trial in (step + share * (full - step) for share in _SHARES):
            after, (_, probabilities, _) = loss(trial, variances)
            if after <= before:
                break
        step, left = trial, (full - step) @ (precision @ (full - step))
        if settled := number >= _FEWEST_STEPS and left < _SETTLED * (100 + free.sum()):
            break
    shared, pull = shared[free[shared]], np.zeros(len(step))
    root = covariance.factor[shared]
    pull[shared] = np.linalg.solve(root @ root.T, step[shared])
    return Variational(step, covariance.rest, probabilities, pull, settled)
