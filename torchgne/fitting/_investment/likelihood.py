"""The maximum of the investment's likelihood, and the intervals around it.

``SpatialLag`` gives the likelihood in the influence scale s at one relative price
``q = alpha / s^2``. A new s is cheap there, and a new q is not. So there are three searches, each
over a grid that Brent's method then refines:

- at full attention q is 0, and the search is over x = (s,);
- at a given alpha it is over x = (s,) too, and q follows from s;
- if alpha is fitted it is over x = (s, log q), with the best s for each q.
"""

import math
import statistics
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import Game, GameError, dearest_price
from .._inputs import Standardized
from .._posterior.estimates import BOUNDED, UNIDENTIFIED, Estimates, log_wald, wald
from .._posterior.linear import as_array
from .log_determinant import LARGEST_DENSE
from .spatial_lag import Regression, SpatialLag, covariance_root, expected_information, maximize

# The search for log q, around the median price from which a player watches nobody.
_PRICE_GRID = np.arange(-7.0, 2.1, 1.0)
_SCALE_POINTS = 16
_TINY = 1e-100


class Maximum(NamedTuple):
    """Where the likelihood is greatest, and what its intervals need."""

    x: np.ndarray
    log_likelihood: float
    lag: SpatialLag
    errors: np.ndarray
    design_effect: float
    """The variance of a player's errors summed over the snapshots, over that if independent."""
    root: np.ndarray
    """A root of the covariance of x, which is ``root @ root.T``."""
    slopes: np.ndarray
    """The derivative of each coefficient with respect to x."""


@dataclass
class InvestmentLikelihood:
    """The log-likelihood as a function of x, with coefficients and variance at their best."""

    game: Game
    """The game as an edge list, in working precision."""
    u: Tensor
    """The observed investment, as ``[snapshots, N]``."""
    features: Standardized
    price: float | None
    """The given alpha, or None if it is fitted."""
    temperature: float
    seed: int

    def __post_init__(self) -> None:
        design = np.column_stack([np.ones(self.u.numel()), as_array(self.features.values)])
        self.regression = Regression(design, np.linalg.pinv(design))
        self._at_price = lru_cache(maxsize=32)(
            lambda q: SpatialLag(self.game, self.u, self.regression, q, self.temperature, self.seed)
        )

    def __call__(self, x: np.ndarray) -> float:
        # Only full attention is linear, and so has a meaning at a negative scale.
        return -math.inf if x[0] < 0 and self.price != 0 else self._lag(x).log_likelihood(x[0])

    def alpha(self, x: np.ndarray) -> float:
        return x[0] ** 2 * math.exp(x[1]) if self.price is None else self.price

    def returns(self, x: np.ndarray) -> np.ndarray:
        """The r at which the observed investment is a best response."""
        return self._lag(x).spending - x[0] * self._lag(x).perceived

    def maximum(self) -> Maximum:
        x = self._search()
        lag, b = self._lag(x), self.regression.pseudo_inverse @ self.returns(x)
        errors = lag.errors(x[0])
        squares = max(errors @ errors, _TINY)
        effect = max(float(np.square(errors.reshape(self.u.shape).sum(0)).sum() / squares), 1.0)
        if self.price == 0 and self.game.num_players <= LARGEST_DENSE:
            variance = squares / len(errors)
            information, slope = expected_information(self.game, self.regression, x[0], b, variance)
            root, slopes = np.array([[information**-0.5]]), slope[:, None]
        else:
            root, steps = covariance_root(self, x, lag.limit)
            moved = [
                self.regression.pseudo_inverse @ self.returns(x + step) for step in np.diag(steps)
            ]
            slopes = (np.array(moved) - b).T / steps
        return Maximum(x, self(x), lag, errors, effect, root * effect**0.5, slopes)

    def coefficients(self, best: Maximum, probability: float) -> Estimates:
        """The coefficients of r, in the features' units.

        Their covariance is that of least squares at a known x, plus what the error of x passes on.
        """
        design, pseudo_inverse = self.regression
        _, mean, units = map(as_array, self.features)
        variance = np.square(best.errors).mean() * best.design_effect
        passed_on = best.slopes @ best.root
        covariance = variance * np.linalg.inv(design.T @ design) + passed_on @ passed_on.T
        # From the standardized design back to the features' own origin and units.
        to_units = np.diag(np.append(1.0, 1 / units))
        to_units[0, 1:] = -mean / units
        b = to_units @ (pseudo_inverse @ self.returns(best.x))
        deviations = np.sqrt(np.diag(to_units @ covariance @ to_units.T))
        return wald(torch.from_numpy(b), torch.from_numpy(deviations), probability)

    def scale_and_price(
        self, best: Maximum, probability: float
    ) -> tuple[Estimates, Estimates | None]:
        """The estimates of the influence scale and, if it is fitted, of alpha.

        The intervals are Wald's. With alpha fitted the likelihood has a curved ridge, so they are
        extended to every point of the grid that a likelihood-ratio test does not reject.
        """
        x, root = torch.from_numpy(best.x), torch.from_numpy(best.root)
        scale = wald(x[:1], root[:1].norm(dim=1), probability)
        if self.price != 0:
            scale = scale._replace(low=scale.low.clamp_min(0.0))
        if self.price is not None:
            return scale, None
        s = x[:1].clamp_min(_TINY)
        price = log_wald(2 * s.log() + x[1], (2 / s * root[0] + root[1]).norm()[None], probability)
        drop = best.design_effect * statistics.NormalDist().inv_cdf((1 + probability) / 2) ** 2 / 2
        grid = self._price_grid()
        scales, profile = np.array([self._best_scale(log_q) for log_q in grid]).T
        allowed = profile > best.log_likelihood - drop
        if allowed.any():
            scale = _extended(scale, scales[allowed])
            price = _extended(price, (scales**2 * np.exp(grid))[allowed])
        if allowed[0] or allowed[-1]:
            status = UNIDENTIFIED if allowed[0] and allowed[-1] else BOUNDED
            ends = (0.0 if allowed[0] else price.low, torch.inf if allowed[-1] else price.high)
            if allowed[0] and not allowed[-1] and price.high.isinf():
                # The parabola is flat, but the first point that is rejected bounds it.
                k = int(np.flatnonzero(allowed)[-1]) + 1
                ends = (0.0, scales[k] ** 2 * math.exp(grid[k]))
            price = price.with_status(torch.tensor([True], device="cpu"), status, *ends)
        return scale, price

    def _lag(self, x: np.ndarray) -> SpatialLag:
        if self.price is None:
            return self._at_price(math.exp(x[1]))
        return self._at_price(self.price / x[0] ** 2 if self.price and x[0] > 0 else 0.0)

    def _best_scale(self, log_q: float) -> tuple[float, float]:
        return self._at_price(math.exp(log_q)).best(signed=False)

    def _price_grid(self) -> np.ndarray:
        dearest = dearest_price(self.game, self.u)
        if not dearest.any():
            raise GameError("there is nothing to fit: nobody has a neighbor who invests")
        return _PRICE_GRID + float(dearest[dearest > 0].log().median())

    def _search(self) -> np.ndarray:
        if self.price == 0:
            return np.array([self._at_price(0.0).best(signed=True)[0]])
        if self.price is None:
            log_q, _ = maximize(lambda v: self._best_scale(v)[1], self._price_grid(), 1e-3)
            return np.array([self._best_scale(log_q)[0], log_q])
        # Limited attention keeps investment stable beyond the limit of full attention.
        even = np.linspace(0, 1.5 * self._at_price(0.0).limit, _SCALE_POINTS)
        where_attention_changes = np.sqrt(self.price / np.exp(self._price_grid()))
        grid = np.unique(np.append(even, where_attention_changes))
        return np.array([maximize(lambda s: self(np.array([s])), grid, 1e-7)[0]])


def _extended(found: Estimates, values: np.ndarray) -> Estimates:
    """The estimate with its interval widened to hold these values."""
    low, high = found.low.clamp_max(values.min()), found.high.clamp_min(values.max())
    return found._replace(low=low, high=high)
