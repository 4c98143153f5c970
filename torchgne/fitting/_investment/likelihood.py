"""The maximum of the investment's likelihood, and the intervals around it.

``SpatialLag`` gives the likelihood in the influence scale s at one level of attention, which is the
relative price ``alpha / s^2`` or the budget. A new s is cheap there, and a new level is not. So
there are three searches, each over a grid that Brent's method then refines:

- at full attention the level is fixed, and the search is over x = (s,);
- at a given alpha it is over x = (s,) too, and the level follows from s;
- if alpha or beta is fitted it is over x = (s, log level), with the best s for each level.
"""

import math
import statistics
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import Game
from .._inputs import Standardized
from .._posterior.estimates import Estimates
from .._posterior.linear import as_array
from .estimate import Profile, in_own_units, scale_and_level, scale_interval
from .log_determinant import LARGEST_DENSE
from .perception import Scarcity
from .spatial_lag import Regression, SpatialLag, covariance_root, expected_information, maximize

_SCALE_POINTS = 16
_TINY = 1e-100


class Maximum(NamedTuple):
    """Where the likelihood is greatest, and what its intervals need."""

    x: np.ndarray
    log_likelihood: float
    lag: SpatialLag
    errors: np.ndarray
    design_effect: float
    """The variance of the sum of related errors, over that if they were independent."""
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
    scarcity: Scarcity
    related: np.ndarray
    """A number for each row. The errors of rows that share one may go together."""
    seed: int

    def __post_init__(self) -> None:
        design = np.column_stack([np.ones(self.u.numel()), as_array(self.features.values)])
        self.regression = Regression(design, np.linalg.pinv(design))
        self._at_level = lru_cache(maxsize=32)(
            partial(SpatialLag, self.game, self.u, self.regression, self.scarcity, self.seed)
        )

    def __call__(self, x: np.ndarray) -> float:
        if x[0] < 0 and not self.scarcity.is_free:
            return -math.inf
        return self.lag(x).log_likelihood(x[0])

    def lag(self, x: np.ndarray) -> SpatialLag:
        return self._at_level(self.scarcity.level(x))

    def returns(self, x: np.ndarray) -> np.ndarray:
        """The r at which the observed investment is a best response."""
        return self.lag(x).spending - x[0] * self.lag(x).perceived

    def maximum(self) -> Maximum:
        x = self.search()
        lag, b = self.lag(x), self.regression.pseudo_inverse @ self.returns(x)
        errors = lag.errors(x[0])
        squares = max(errors @ errors, _TINY)
        effect = max(float(np.square(np.bincount(self.related, errors)).sum() / squares), 1.0)
        if self.scarcity.is_free and self.game.num_players <= LARGEST_DENSE:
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
        variance = np.square(best.errors).mean() * best.design_effect
        passed_on = best.slopes @ best.root
        covariance = variance * np.linalg.inv(design.T @ design) + passed_on @ passed_on.T
        b = pseudo_inverse @ self.returns(best.x)
        return in_own_units(b, covariance, self.features, probability)

    def scale_and_level(
        self, best: Maximum, probability: float
    ) -> tuple[Estimates, Estimates | None]:
        """The estimates of the influence scale and, if it is fitted, of alpha or beta."""
        if self.scarcity.held is not None:
            return scale_interval(best.x, best.root, self.scarcity, probability), None
        drop = best.design_effect * statistics.NormalDist().inv_cdf((1 + probability) / 2) ** 2 / 2
        grid = self._grid()
        scales, heights = np.array([self._best_scale(log_level) for log_level in grid]).T
        profile = Profile(grid, scales, heights > best.log_likelihood - drop)
        return scale_and_level(best.x, best.root, self.scarcity, profile, probability)

    def search(self) -> np.ndarray:
        """The x at which the likelihood is greatest."""
        held = self.scarcity.held
        if held is None:
            log_level, _ = maximize(lambda v: self._best_scale(v)[1], self._grid(), 1e-3)
            return np.array([self._best_scale(log_level)[0], log_level])
        if held == 0 or self.scarcity.name == "beta":
            return np.array([self._at_level(held).best(signed=self.scarcity.is_free)[0]])
        # Limited attention keeps investment stable beyond the limit of full attention.
        even = np.linspace(0, 1.5 * self._at_level(0.0).limit, _SCALE_POINTS)
        where_attention_changes = np.sqrt(held / np.exp(self._grid()))
        grid = np.unique(np.append(even, where_attention_changes))
        return np.array([maximize(lambda s: self(np.array([s])), grid, 1e-7)[0]])

    def _best_scale(self, log_level: float) -> tuple[float, float]:
        return self._at_level(math.exp(log_level)).best(signed=False)

    def _grid(self) -> np.ndarray:
        return self.scarcity.grid(self.game, self.u, torch.ones_like(self.u, dtype=torch.bool))
