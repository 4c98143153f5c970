"""The estimator for players who answer what their neighbors did in the snapshot before:

    u_t = inertia u_{t-1} + (X_t b + P(s W u_{t-1})) / cost + e_t

P is the perceived stake. At one level of attention it is s times a known column, and the model is a
linear regression, with no solve and no determinant. So only the level needs a search.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr, stdtr
from torch import Tensor

from ..._core import Game, GameError, in_working_precision
from .._posterior import draws
from .._posterior.estimates import UNIDENTIFIED_DEVIATION, wald
from . import panel_notes
from .clusters import clusters_of
from .estimate import Estimate, Profile, in_own_units, scale_and_level, scale_interval
from .evidence import Rows
from .panel import Panel
from .perception import Perception, Scarcity, at_snapshots
from .regression import Solution, covariances, regress
from .spatial_lag import maximize

_STEP = 0.05  # In the log level. It spans the small kinks of exact attention.
_SCALE_GRID = np.geomspace(0.5, 16, 6)  # At a held price, as multiples of full attention's scale.
_NEARLY_ONE = 1 - 1e-15


@dataclass
class _Best:
    """The best fit, with the unknowns in the order b, inertia, s and any log level."""

    unknowns: np.ndarray
    solution: Solution
    covariance: np.ndarray
    design_effect: float
    """How much clustering multiplies the variance of the last unknown, and at least 1."""


class Lagged:
    """The fit of a panel. ``u`` and the features are as in ``Panel``."""

    def __init__(
        self, given: Game, u: Tensor, features: Tensor, scarcity: Scarcity, clusters: Any
    ) -> None:
        self._given = in_working_precision(given)
        self.panel = panel = Panel(self._given.to_edges(), u, features)
        self.game, self.features, self._u = panel.game, panel.features, u
        self._perception = Perception(panel.game, panel.previous, panel.used, scarcity, True)
        self._clusters = clusters_of(panel.game, clusters, panel.player)
        self._scale_at = panel.regressors.shape[1]

    def rows(self) -> Rows:
        panel = self.panel
        return Rows(
            panel.outcome, panel.regressors, self._perception, self._clusters, panel.own_past
        )

    def estimate(self, scarcity: Scarcity, probability: float) -> Estimate:
        self._check_identified()
        best, at = self._best(scarcity), self._scale_at
        # Student's interval is a normal one of a higher probability.
        critical = self._clusters.critical((1 + probability) / 2)
        probability = min(2 * float(ndtr(critical)) - 1, _NEARLY_ONE)
        values, vectors = np.linalg.eigh(best.covariance)
        root = vectors * np.sqrt(values.clip(min=0))
        x, b = best.unknowns[at:], slice(at - 1)
        scale, level = scale_interval(x, root[at:], scarcity, probability), None
        if scarcity.held is None:
            profile = self._profile(best, critical)
            scale, level = scale_and_level(x, root[at:], scarcity, profile, probability)
        unknowns, factor = torch.from_numpy(best.unknowns), torch.from_numpy(root)
        inertia = wald(unknowns[at - 1 : at], factor[at - 1 : at].norm(dim=1), probability)

        held = replace(scarcity, held=scarcity.value(x))
        latest, features = at_snapshots(self._given, -1), self.panel.latest_features()
        game = _settled(latest, features, unknowns.to(features), held)
        notes = panel_notes.about_settling(
            game, held, self.panel, best.unknowns[at - 1 :], root[at - 1 :]
        )
        notes += panel_notes.about_the_rows(self.panel, best.solution.errors, self._clusters)
        if game is not None:
            latest = latest.replace(signed=game.signed)
        return Estimate(
            scale=scale,
            coefficients=in_own_units(
                best.unknowns[b], best.covariance[b, b], self.features, probability
            ),
            level=level,
            inertia=inertia,
            scarcity=held,
            game=game,
            returns=self._returns(best),
            residual_std=best.solution.sigma,
            log_likelihood=best.solution.log_likelihood,
            p_value=self._p_value(),
            observations=len(self.panel.outcome),
            notes=notes,
            posterior=draws.of_panel(
                latest, features, unknowns.to(features), factor.to(features), **vars(scarcity)
            ),
        )

    def _check_identified(self) -> None:
        columns = np.column_stack([self.panel.regressors, self._perception.full])
        lengths = np.linalg.norm(columns, axis=0)
        left = np.abs(np.diag(np.linalg.qr(columns, mode="r")))
        if left[-2] <= 1e-9 * lengths[-2]:
            raise GameError(
                "there is no inertia to fit: the players' last investment is constant, or repeats "
                "the features"
            )
        if left[-1] <= 1e-9 * lengths[-1]:
            raise GameError(
                "there is no influence to fit: what the neighbors last invested is constant, or "
                "repeats the players' own investment or the features"
            )

    def _regress(self, perceived: np.ndarray) -> Solution:
        panel = self.panel
        return regress(np.column_stack([panel.regressors, perceived]), panel.outcome, panel.side)

    def _at_scale(self, scale: float, perceived: np.ndarray) -> Solution:
        panel = self.panel
        found = regress(panel.regressors, panel.outcome - scale * perceived, panel.side)
        return found._replace(coefficients=np.append(found.coefficients, scale))

    def _at_level(self, level: float) -> Solution:
        """The best fit at this level with a scale of at least 0."""
        perceived = self._perception.at(level)
        found = self._regress(perceived)
        return found if found.coefficients[-1] >= 0 else self._at_scale(0.0, perceived)

    def _slope(self, log_level: float) -> np.ndarray:
        """The derivative of the perceived stake in the log level."""
        above, below = (self._perception.at(math.exp(log_level + h)) for h in (_STEP, -_STEP))
        return (above - below) / (2 * _STEP)

    def _best(self, scarcity: Scarcity) -> _Best:
        if scarcity.held is None:
            return self._best_level()
        if scarcity.name == "alpha" and scarcity.held > 0:
            return self._best_at_price(scarcity.held)
        # A budget is only ever held where it buys everything.
        return self._linearized(self._regress(self._perception.full), [self._perception.full])

    def _best_level(self) -> _Best:
        def log_likelihood(log_level: float) -> float:
            return self._at_level(math.exp(log_level)).log_likelihood

        log_level, _ = maximize(log_likelihood, self._perception.grid, 1e-6)
        level = math.exp(log_level)
        found, perceived = self._at_level(level), self._perception.at(level)
        by_level = found.coefficients[-1] * self._slope(log_level)
        best = self._linearized(found, [perceived, by_level])
        if not best.covariance[-1, -1] > 0 or not by_level.any():
            best.covariance[-1, -1] = (2 * UNIDENTIFIED_DEVIATION) ** 2  # The likelihood is flat.
        return replace(best, unknowns=np.append(found.coefficients, log_level))

    def _best_at_price(self, alpha: float) -> _Best:
        """The search is over the log relative price here too, and the scale follows from it."""

        def at(log_level: float) -> Solution:
            level = math.exp(log_level)
            return self._at_scale(math.sqrt(alpha / level), self._perception.at(level))

        at_full = self._regress(self._perception.full).coefficients[-1]
        likely = _SCALE_GRID * max(abs(at_full), 1e-100)
        grid = np.unique(np.append(self._perception.grid, np.log(alpha / likely**2)))
        log_level, _ = maximize(lambda log_level: at(log_level).log_likelihood, grid, 1e-6)
        # The derivative of s P(alpha / s^2) in s.
        by_scale = self._perception.at(math.exp(log_level)) - 2 * self._slope(log_level)
        best = self._linearized(at(log_level), [by_scale])
        if not by_scale.any():
            raise GameError(
                f"at alpha={alpha:g} the best fit has nobody watching a neighbor, so it cannot "
                "give the strength of influence. Give a lower alpha, or None to fit it"
            )
        return best

    def _linearized(self, found: Solution, derivatives: list[np.ndarray]) -> _Best:
        """The fit with its covariance, given the prediction's derivatives in the last unknowns."""
        design = np.column_stack([self.panel.regressors, *derivatives])
        clustered, plain = covariances(design, found, self.panel.side, self._clusters)
        effect = clustered[-1, -1] / plain[-1, -1] if plain[-1, -1] > 0 else 1.0
        return _Best(found.coefficients, found, clustered, max(effect, 1.0))

    def _profile(self, best: _Best, critical: float) -> Profile:
        grid = self._perception.grid
        fits = (self._at_level(math.exp(log_level)) for log_level in grid)
        scales, heights = np.array([(f.coefficients[-1], f.log_likelihood) for f in fits]).T
        lowest = best.solution.log_likelihood - best.design_effect * critical**2 / 2
        return Profile(grid, scales, heights > lowest)

    def _p_value(self) -> float:
        """Wald's test of no influence, against full attention. A chosen level would bias it."""
        best = self._best(Scarcity("alpha", 0.0, 0.0))
        t = abs(best.unknowns[-1]) / max(math.sqrt(best.covariance[-1, -1]), 1e-300)
        return 2 * float(stdtr(self._clusters.size - 1, -t))

    def _returns(self, best: _Best) -> Tensor:
        """The r that explains each value, shaped like u, with NaN where there is no row."""
        panel, b = self.panel, slice(self._scale_at - 1)
        per_cost = panel.regressors[:, b] @ best.unknowns[b] + best.solution.errors
        returns = torch.full_like(self._u, torch.nan)
        returns[1:][panel.used] = returns.new_tensor(per_cost * panel.cost)
        return returns


def _settled(latest: Game, features: Tensor, unknowns: Tensor, scarcity: Scarcity) -> Game | None:
    """The game at which play settles, which is signed if it has to be. An inertia of 1 has none."""
    count = features.shape[1]
    b, inertia, scale = unknowns[:count], *unknowns[count : count + 2, None]
    if inertia >= 1:
        return None
    r = features @ b
    if scale < 0 or (r < 0).any():
        latest = latest.replace(signed=True)
    priced = scarcity.name == "alpha" and not scarcity.is_free
    return draws.settled_game(latest, r, inertia, scale, priced)
