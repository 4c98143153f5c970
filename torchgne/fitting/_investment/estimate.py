"""What both estimators return, and the intervals that they share."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import Game, Note
from .._inputs import Standardized
from .._posterior.draws import Posterior
from .._posterior.estimates import BOUNDED, UNIDENTIFIED, Estimates, log_wald, wald
from .._posterior.linear import as_array
from .perception import Scarcity

_TINY = 1e-100


class Estimate(NamedTuple):
    """One fit, in working precision. Most fields are those of ``InvestmentFit``."""

    scale: Estimates
    coefficients: Estimates
    level: Estimates | None
    """Of alpha or beta, if that was fitted."""
    inertia: Estimates | None
    scarcity: Scarcity
    """With alpha or beta held at the value that goes with ``game``."""
    game: Game | None
    returns: Tensor
    residual_std: float
    log_likelihood: float
    p_value: float
    observations: int
    notes: list[Note]
    posterior: Posterior


class Profile(NamedTuple):
    """The likelihood along a grid of log levels, with the best scale at each."""

    grid: np.ndarray
    scales: np.ndarray
    allowed: np.ndarray
    """Whether a likelihood-ratio test accepts each point."""


def scale_interval(x: np.ndarray, root: np.ndarray, scarcity: Scarcity, level: float) -> Estimates:
    """Wald's interval for ``x[0]``, where x has the covariance ``root @ root.T``."""
    scale = wald(torch.from_numpy(x[:1]), torch.from_numpy(root[:1]).norm(dim=1), level)
    return scale if scarcity.is_free else scale._replace(low=scale.low.clamp_min(0.0))


def scale_and_level(
    x: np.ndarray, root: np.ndarray, scarcity: Scarcity, profile: Profile, probability: float
) -> tuple[Estimates, Estimates]:
    """The estimates of the influence scale and of alpha or beta, from ``x = (s, log level)``.

    The likelihood has a curved ridge, so Wald's intervals are extended to every point of the
    profile that is allowed.
    """
    scale, power = scale_interval(x, root, scarcity, probability), scarcity.power
    s, rows = torch.from_numpy(x[:1]).clamp_min(_TINY), torch.from_numpy(root)
    deviation = (power / s * rows[0] + rows[1]).norm()[None]
    level = log_wald(power * s.log() + x[1], deviation, probability)
    grid, scales, allowed = profile
    values = scales**power * np.exp(grid)
    if allowed.any():
        scale, level = extended(scale, scales[allowed]), extended(level, values[allowed])
    if allowed[0] or allowed[-1]:
        low, high = 0.0 if allowed[0] else level.low, torch.inf if allowed[-1] else level.high
        # Where the parabola is flat, the first point that is rejected still gives a bound.
        first, last = np.flatnonzero(allowed)[[0, -1]]
        if not allowed[-1] and level.high.isinf():
            high = values[last + 1]
        if not allowed[0] and level.low == 0:
            low = values[first - 1]
        level = only_between(level, float(low), float(high))
    return scale, level


def only_between(level: Estimates, low: float, high: float) -> Estimates:
    """Bounds in place of the estimate of alpha or beta."""
    status = UNIDENTIFIED if (low, high) == (0, torch.inf) else BOUNDED
    return level.with_status(torch.tensor([True], device="cpu"), status, low, high)


def extended(found: Estimates, values: np.ndarray) -> Estimates:
    """The estimate with its interval widened to hold these values."""
    low, high = found.low.clamp_max(values.min()), found.high.clamp_min(values.max())
    return found._replace(low=low, high=high)


def in_own_units(
    b: np.ndarray, covariance: np.ndarray, features: Standardized, probability: float
) -> Estimates:
    """The coefficients of a constant and standardized features, in the features' own units."""
    mean, units = as_array(features.mean), as_array(features.units)
    to_units = np.diag(np.append(1.0, 1 / units))
    to_units[0, 1:] = -mean / units
    deviations = np.sqrt(np.diag(to_units @ covariance @ to_units.T))
    return wald(torch.from_numpy(to_units @ b), torch.from_numpy(deviations), probability)
