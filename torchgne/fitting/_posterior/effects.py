"""Random effects: how widely they spread, and what a logistic model predicts on average over them.

An effect, such as one player's readiness to watch, has a normal prior with an unknown deviation s,
its spread. Two steps alternate until s settles:

- ``variational`` fits a normal distribution q to the posterior of the effects, by minimizing

      E_q[ sum_k trials_k softplus(logit_k) - hits_k logit_k ] + KL(q, prior)

  with Newton's method in the mean of q, and a fixed-point iteration in its variances.
- ``estimate_spread`` takes each effect as observed once, with the information that q gives it. The
  effects then integrate out in closed form, and the posterior of s is evaluated on a grid.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, ndtr, softmax

from .linear import approximate_inverse, solve

_GRID_POINTS = 40
_LEAST_LOG_SPREAD = -6.0
_KOLMOGOROV_NODES = np.geomspace(0.28, 3.6, 14)  # The nodes of the quadrature in `averages`.
_FEWEST_STEPS, _MOST_STEPS = 3, 30
_SETTLED = 1e-3  # The squared step that is left, in posterior variances for each unknown.
_SHARES = (*0.25 ** np.arange(8), 0.0)  # The shares of a step to try, until one is downhill.


class PriorMean(NamedTuple):
    """The regression that gives a set of effects their prior mean, beside a constant."""

    regressors: np.ndarray
    slopes: np.ndarray
    prior_deviations: np.ndarray


def estimate_spread(
    deviations: np.ndarray,
    variances: np.ndarray,
    spread: float,
    largest: float,
    mean: PriorMean | None = None,
) -> tuple[float, float]:
    """The posterior median of the spread of some effects, and the deviation of its logarithm.

    The most likely spread is often zero in small samples, and intervals would be far too narrow.

    Args:
        deviations, variances: the effects' posterior modes and variances at the current spread.
    """
    mean = mean or PriorMean(np.zeros((len(deviations), 0)), np.zeros(0), np.zeros(0))
    # Each effect is as if observed once, as scores / information, with variance 1 / information.
    information = np.maximum(1 / variances - spread**-2, 0.0)
    scores = deviations / variances
    design = np.column_stack([np.ones(len(scores)), mean.regressors])
    ridge = np.append(1e-12, mean.prior_deviations**-2)

    def log_density(s: float) -> float:
        """The log posterior of log s: the restricted likelihood, with a half-Cauchy prior."""
        shrink = 1 / (1 + s**2 * information)
        precision = design.T * (information * shrink) @ design + np.diag(ridge)
        gradient = (scores * shrink) @ design - ridge * np.append(0.0, mean.slopes)
        explained = s**2 * (scores**2 @ shrink) + gradient @ np.linalg.solve(precision, gradient)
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
    """The means of the softplus and of its first two derivatives, over a normal logit."""

    softplus: np.ndarray
    sigmoid: np.ndarray
    slope: np.ndarray


def averages(logits: np.ndarray, variances: np.ndarray) -> Averages:
    """The averages over normal logits with these means and variances, to about 1e-8.

    A logistic variable is a normal one times 2 K, with K from Kolmogorov's distribution. So the
    quadrature is over K: one over a wide normal would step across the sigmoid's rise.
    """
    j = np.arange(1, 30)[:, None]
    weights = _KOLMOGOROV_NODES**2 * (
        -((-1.0) ** j) * j**2 * np.exp(-2 * (j * _KOLMOGOROV_NODES) ** 2)
    ).sum(0)
    rounding, mean, slope = (np.zeros_like(logits) for _ in range(3))
    for k, weight in zip(_KOLMOGOROV_NODES, weights / weights.sum(), strict=True):
        width = np.sqrt(4 * k**2 + variances)
        z = logits / width
        density = weight / math.sqrt(2 * math.pi) * np.exp(-(z**2) / 2)
        rounding += density * width
        mean += weight * ndtr(z)
        slope += density / width
    return Averages(logits * mean + rounding, np.minimum(mean, 1.0), slope)


class Variational(NamedTuple):
    """A normal approximation of the posterior of a logistic mixed model."""

    step: np.ndarray
    """The step from the posterior's mode to the mean."""
    variances: np.ndarray
    """The variance of each effect, given the shared unknowns."""
    probabilities: np.ndarray
    """The probability of a yes in each row, averaged over the posterior."""
    gradient: np.ndarray
    """The gradient of the log posterior in the shared unknowns, with the effects averaged out."""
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
    extra_gradient: np.ndarray | float = 0.0,
) -> Variational:
    """The normal distribution nearest to a logistic model's posterior, starting from its mode.

    With few answers for each effect the posterior is skewed. Its mode is shrunk too far, so spreads
    come out too small, and its predictions are overconfident. Here it is the averaged predictions
    that balance the prior, and their averaged slope gives the precision (a Gaussian variational
    approximation).

    Args:
        logits: the logit of each row at the mode.
        precision_at: the posterior precision, from the information on each logit.
        shared, free: as in ``approximate_inverse``.
        summed: adds up an array over all ranks.
        extra_gradient: the gradient of any term that was added to minus the log posterior to find
            the mode.
    """
    at_mode, step = expit(logits), np.zeros(len(free))
    precision, prior = (precision_at(trials * w) for w in (at_mode * (1 - at_mode), 0.0))

    def loss(step: np.ndarray, variances: np.ndarray) -> tuple[float, Averages]:
        """Minus the averaged log posterior, up to a constant."""
        found = averages(logits + (moves := design @ step), variances)
        misfit = summed(np.array([trials @ (found.softplus - at_mode * moves)]))[0]
        return misfit + step @ (prior @ step / 2 - extra_gradient), found

    variances = np.zeros_like(logits)
    for number in range(1, _MOST_STEPS + 1):
        covariance = approximate_inverse(precision, shared, free)
        new = covariance.variances(design)
        variances = new if number <= _FEWEST_STEPS else np.sqrt(new * variances)
        before, (_, mean, slope) = loss(step, variances)
        precision = precision_at(trials * slope)
        # Newton's equation for the whole step from the mode, where the gradient is zero.
        score = (
            summed(trials * (at_mode - mean + slope * (design @ step)) @ design) + extra_gradient
        )
        full = solve(precision.__matmul__, score[:, None], free / precision.diagonal())[:, 0]
        # Where answers are all but certain, that step overshoots by orders of magnitude.
        for share in _SHARES:
            trial = step + share * (full - step)
            after, (_, probabilities, _) = loss(trial, variances)
            if after <= before:
                break
        step, left = trial, (full - step) @ (precision @ (full - step))
        settled = number >= _FEWEST_STEPS and left < _SETTLED * (100 + free.sum())
        if settled:
            break
    shared, gradient = shared[free[shared]], np.zeros(len(step))
    root = covariance.factor[shared]
    gradient[shared] = np.linalg.solve(root @ root.T, step[shared])
    return Variational(step, covariance.diagonal, probabilities, gradient, settled)
