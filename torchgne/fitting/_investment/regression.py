"""Regression with normal errors, in which values at a bound are censored (Tobin, 1958).

A value at the lower bound says only that the player wanted that much or less. With no such value
this is least squares. Otherwise, with ``z = (outcome - design b) / sigma``, a row adds

    -log sigma - z^2 / 2    if it is free,      log Phi(z)  or  log Phi(-z)    at a bound

to the log-likelihood. That is concave in ``(b / sigma, 1 / sigma)`` (Olsen, 1978), in which z is
linear, so Newton's method finds the maximum.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..._core import GameError
from .clusters import Clusters

_NEWTON_STEPS = 100
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Solution(NamedTuple):
    coefficients: np.ndarray
    errors: np.ndarray
    sigma: float
    log_likelihood: float


def regress(design: np.ndarray, outcome: np.ndarray, side: np.ndarray) -> Solution:
    """``side`` is 1 in rows at the lower bound, -1 at the upper, and else 0."""
    units = _lengths(design)
    b = np.linalg.lstsq(design / units, outcome, rcond=None)[0] / units
    errors = outcome - design @ b
    sigma = max(math.sqrt(errors @ errors / len(errors)), 1e-14 * np.abs(outcome).max())
    if side.any():
        # Regressing the errors in place of the outcome keeps the columns at right angles.
        theta = _newton(np.column_stack([-design / units, errors / sigma]), side)
        sigma /= theta[-1]
        b = b + theta[:-1] * sigma / units
        errors = outcome - design @ b
    return Solution(b, errors, sigma, _log_likelihood(errors / sigma, 1 / sigma, side))


def covariances(
    design: np.ndarray, found: Solution, side: np.ndarray, clusters: Clusters
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients' covariance by the clustered sandwich, and if rows were independent."""
    (rows, count), units = design.shape, _lengths(design)
    columns = np.column_stack([-design / units, found.errors / found.sigma])
    scores, information = _derivatives(columns, np.append(np.zeros(count), 1.0), side)
    bread = np.linalg.pinv(information, hermitian=True)
    moves = clusters.sum(scores) @ bread
    correction = clusters.size / (clusters.size - 1) * (rows - 1) / (rows - count)
    to_units = np.outer(found.sigma / units, found.sigma / units)
    return correction * (moves.T @ moves)[:-1, :-1] * to_units, bread[:-1, :-1] * to_units


def _lengths(design: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(design, axis=0)
    return np.where(lengths > 0, lengths, 1.0)


def _log_likelihood(z: np.ndarray, precision: float, side: np.ndarray) -> float:
    free = side == 0
    density = free.sum() * (math.log(precision) - _LOG_ROOT_TWO_PI) - np.square(z[free]).sum() / 2
    return float(density + log_ndtr((side * z)[~free]).sum())


def _derivatives(
    columns: np.ndarray, theta: np.ndarray, side: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's score, and the information, where ``z = columns @ theta``."""
    z, free = columns @ theta, side == 0
    slope, curvature = -z, np.ones(len(z))
    inward = (side * z)[~free]
    mills = np.exp(-(inward**2) / 2 - _LOG_ROOT_TWO_PI - log_ndtr(inward))
    slope[~free], curvature[~free] = side[~free] * mills, mills * (mills + inward)
    scores = columns * slope[:, None]
    information = columns.T @ (columns * curvature[:, None])
    scores[:, -1] += free / theta[-1]
    information[-1, -1] += free.sum() / theta[-1] ** 2
    return scores, information


def _newton(columns: np.ndarray, side: np.ndarray) -> np.ndarray:
    def height(theta: np.ndarray) -> float:
        return _log_likelihood(columns @ theta, theta[-1], side) if theta[-1] > 0 else -math.inf

    theta = np.append(np.zeros(columns.shape[1] - 1), 1.0)
    for _ in range(_NEWTON_STEPS):
        scores, information = _derivatives(columns, theta, side)
        gradient = scores.sum(0)
        step = np.linalg.lstsq(information, gradient, rcond=None)[0]
        if gradient @ step < 1e-6:
            return theta + step
        here = height(theta)
        while height(theta + step) < here:
            step /= 2
        theta = theta + step
    raise GameError("the values between the game's bounds are too few, or too exact, to be fitted")
