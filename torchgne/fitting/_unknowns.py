"""What a fit estimates, where it starts, and the prior.

Every unknown has a normal prior on its deviation from a mean, which may depend on other unknowns:

    own_i - intercept - regressors_i . regression   ~  N(0, spread^2)
    r_i - r_intercept                               ~  N(0, r_spread^2)
    neighbor_j                                      ~  N(0, neighbor_spread^2)
"""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from .._core import Game, GameError, Values, as_groups, as_tensor, check_range, checker_of, graph_of
from ._linear import as_array
from ._modules import FeatureModule, Standardized, column_names, standardized
from ._observations import Observations
from ._parameters import (
    INFLUENCE,
    INTERCEPT,
    R_INTERCEPT,
    SCALARS,
    TEMPERATURE,
    Parametrization,
    Parts,
    Scenario,
    full_effort,
)

VAGUE = 100.0
"""A prior deviation, in logarithms, that only keeps unidentified estimates finite."""
FEW = 20
"""So many weights or groups need no prior of substance."""

# The attention model's weakly informative priors. They decide where the data are silent: when a
# feature separates the answers, when regressors are collinear, and when influence does not vary.
_SLOPE_PRIOR = 2.5  # Logits for a standard deviation of a regressor, after Gelman et al. (2008).
_PAIR_PRIOR = 5.0  # Wider, since at a low temperature a modest effort is many logits.
_LOG_TEMPERATURE_PRIOR = 1.5  # 95% between 0.05 and 20.


@dataclass(frozen=True)
class Scales:
    """The scales of errors and priors, which stay fixed within a stage."""

    spread: float = 1.0
    r_spread: float = 0.5
    neighbor_spread: float = 1.0
    spread_error: float = 0.0
    neighbor_spread_error: float = 0.0
    """These two are the posterior deviations of the logarithms of the spreads."""
    dispersion: float = 1.0
    """The variance of observed attention, over that of yes/no answers."""
    design_effect: float = 1.0
    """The variance of a pair's sum over the snapshots, over that of independent answers."""
    investment: float = 0.1
    """The deviation of log u."""
    adjustment: float = 0.0
    """The slope of ``Unknowns.adjustment`` in log temperature."""
    adjusted_at: float = 1.0
    """The temperature at which it has that slope."""
    pair_adjustment: tuple[float, ...] = ()
    """Its slopes in the pair weights."""


class Unknowns:
    def __init__(
        self,
        data: Observations,
        mode: str,
        learn: frozenset[str],
        shared: bool = False,
        groups: Iterable[Hashable] | Tensor | None = None,
        model: nn.Module | None = None,
        features: Values | None = None,
        pair_features: Values | None = None,
        weight_prior: float | None = None,
    ) -> None:
        if shared + (groups is not None) + (model is not None) > 1:
            raise GameError("give at most one of shared, groups and model")
        if (model is None) != (features is None):
            raise GameError("give model and features together, such as nn.Linear(F, 1) and [N, F]")
        game, typical = data.game, data.typical_game()
        graph, size, pairs = graph_of(game), game.num_players, typical.influence > 0
        self.game, self.learn = game, learn
        self._given = {"features": features, "pair_features": pair_features}
        self.fits_effort = "effort" in learn or pair_features is not None
        """Whether this is the attention model."""
        self.module = None if model is None else FeatureModule(game, model, features)  # type: ignore[arg-type]
        self.network = None if self.module is None or self.module.linear else self.module
        """The module, if it is no regression."""
        shared = shared or (self.network is not None and not self.fits_effort)
        self.shrunk = not shared and groups is None
        """Whether each player has an effect of their own."""
        self.groups = as_groups(game, ["everyone"] * size if shared else groups)

        self.features = standardized(game.r.new_zeros(size, 0))
        if self.module is not None and self.module.linear:
            self.features = standardized(self.module.features.flatten(1))
        self.pair_features = None
        if pair_features is not None:
            self.pair_features = standardized(_pair_features(game, pair_features, pairs), pairs)
        anchor, sizes = _anchor(typical, mode) if self.fits_effort and self.shrunk else (None, None)
        columns = [part.values for part in (self.features, sizes) if part is not None]
        self.regressors = torch.cat(columns, 1)[: len(self.groups.names)]

        watchers = graph.sum_by_neighbor(pairs.to(game.dtype))
        blocks = (
            SCALARS,
            len(self.groups.names),
            size * ("r" in learn),
            size * ("effort" in learn),
            0 if self.pair_features is None else len(self.pair_features.units),
            self.regressors.shape[1],
            0 if self.network is None else self.network.size,
        )
        self.form = Parametrization(
            mode,
            blocks,
            self.groups.member_of,
            "influence" in learn,
            mode == "beta" and (self.shrunk or self.module is not None),
            anchor,
            None if self.pair_features is None else self.pair_features.values,
            watchers / watchers.sum() if "effort" in learn else None,
            typical.effort * pairs if data.ranks.size > 1 else None,
        )
        self.at = Parts(*torch.arange(sum(blocks), device="cpu").split(blocks))
        """The position of each unknown in x."""
        self.weight_count = len(self.at.module) or len(columns[0].T)
        self._weight_prior = weight_prior or (VAGUE if self.weight_count <= FEW else 1.0)
        self._deviations = self._deviation_matrix()

    @property
    def shared(self) -> np.ndarray:
        """The positions of the few unknowns that bear on many players."""
        few_groups = not self.shrunk and len(self.at.own) <= FEW
        blocks = (self.at.scalars, self.at.pair, self.at.regression, *[self.at.own] * few_groups)
        return torch.cat(blocks).numpy()

    def names(self, argument: str) -> list[Any]:
        """Of the columns of "features" or of "pair_features"."""
        return column_names(self._given[argument], len(getattr(self, argument).units))

    def offset(self, x: Tensor) -> Tensor | float:
        return 0.0 if self.network is None else self.network.output(self.form.parts(x).module)

    def log_level(self, x: Tensor) -> Tensor:
        return self.form.log_level(x, self.game, self.offset(x))

    def scenario(self, x: Tensor, game: Game | None = None) -> Scenario:
        return self.form.scenario(x, game or self.game, self.offset(x))

    def start(self, log_level: Tensor, temperature: float) -> Tensor:
        """An x that comes near these levels."""
        x = log_level.new_zeros(sum(self.form.sizes))
        x[TEMPERATURE] = math.log(temperature)
        if self.network is not None:
            x[self.at.module] = self.network.start()
        own = self.form.unbent(log_level, self.game) - self.offset(x)
        if self.form.anchor is not None:
            own = (own - self.form.anchor) / self.form.unit(x)
        x[INTERCEPT], x[self.at.own] = own.median(), self.groups.reduce(own, "mean")
        return x

    def from_version_1(self, old: Tensor) -> Tensor:
        """The x of a module's fit in a checkpoint of release 0.1: scalars, weights and r."""
        scalars, weights, r = old.split([SCALARS, self.weight_count, len(self.at.r)])
        slopes = weights[: len(self.at.regression)]
        return torch.cat([scalars, scalars[INTERCEPT] + self.regressors @ slopes, r, weights])

    def bounds(self, x: Tensor, coldest: float, hottest: float) -> tuple[Tensor, Tensor]:
        """The two meet where an entry is held."""
        low, high = torch.full_like(x, -torch.inf), torch.full_like(x, torch.inf)
        low[TEMPERATURE], high[TEMPERATURE] = math.log(coldest), math.log(hottest)
        fitted = {
            INTERCEPT: self.shrunk,
            INFLUENCE: self.form.fits_influence,
            R_INTERCEPT: "r" in self.learn,
        }
        held = [position for position, moves in fitted.items() if not moves]
        low[held] = high[held] = x[held]
        return low, high

    def prior_deviations(self, scales: Scales) -> np.ndarray:
        at, deviations = self.at, torch.full((sum(self.form.sizes),), VAGUE, device="cpu").double()
        deviations[at.own] = scales.spread if self.shrunk else VAGUE
        deviations[at.r], deviations[at.neighbor] = scales.r_spread, scales.neighbor_spread
        deviations[at.pair], deviations[at.regression] = _PAIR_PRIOR, _SLOPE_PRIOR
        weights = at.module if len(at.module) else at.regression[: self.weight_count]
        deviations[weights] = self._weight_prior
        if self.fits_effort:
            deviations[TEMPERATURE] = _LOG_TEMPERATURE_PRIOR
        return deviations.numpy()

    def deviations(self, x: Tensor) -> np.ndarray:
        """Of each unknown from its prior mean. The intercept's prior is flat."""
        return self._deviations @ as_array(x)

    def prior(self, x: Tensor, scales: Scales) -> tuple[float, Tensor]:
        """Minus the logarithm of the prior density, with the adjustment; and its gradient."""
        scores = (deviations := self.deviations(x)) / self.prior_deviations(scales) ** 2
        value, gradient = self.adjustment(x, scales)
        gradient += self._deviations.T @ scores
        return float(value + deviations @ scores / 2), torch.from_numpy(gradient).to(x)

    def adjustment(self, x: Tensor, scales: Scales) -> tuple[float, np.ndarray]:
        """What averaging over the effects adds to the objective at their mode, and its gradient.

        Without it, slopes shrink toward zero when each effect has only a few answers.
        """
        gradient, pair = np.zeros(len(x)), self.at.pair.numpy()[: len(scales.pair_adjustment)]
        shape, slope = float(x[TEMPERATURE]), 1.0
        if self.fits_effort:
            # With effects in logits it levels off as t / (1 + t). Continued as a line in log t,
            # it would carry a weakly identified temperature to its limit.
            t, t0 = math.exp(shape), scales.adjusted_at
            shape, slope = (v * (1 + t0) ** 2 / t0 for v in (t / (1 + t), t / (1 + t) ** 2))
        gradient[TEMPERATURE], gradient[pair] = scales.adjustment * slope, scales.pair_adjustment
        return scales.adjustment * shape + gradient[pair] @ as_array(x)[pair], gradient

    def prior_precision(self, scales: Scales) -> sparse.csr_array:
        precisions = self.prior_deviations(scales) ** -2
        whitened = sparse.diags_array(precisions) @ self._deviations
        # With no curvature at all, an intercept that the data leave open could not be inverted.
        flat = sparse.diags_array(precisions * (np.arange(len(precisions)) == INTERCEPT))
        return sparse.csr_array(self._deviations.T @ whitened + flat)

    def identity(self) -> Any:
        """What a checkpoint must have in common with this model."""
        return self.module.identity() if self.module else (self.groups.member_of, self.shrunk)

    def _deviation_matrix(self) -> sparse.csr_array:
        own, r, slopes = (at.numpy() for at in (self.at.own, self.at.r, self.at.regression))
        size = sum(self.form.sizes)
        rows = np.concatenate([[INTERCEPT], own, r, own.repeat(len(slopes))])
        intercepts = np.repeat([INTERCEPT, R_INTERCEPT], [1 + len(own), len(r)])
        columns = np.concatenate([intercepts, np.tile(slopes, len(own))])
        values = np.concatenate([np.ones(len(intercepts)), as_array(self.regressors).ravel()])
        means = sparse.csr_array((values, (rows, columns)), (size, size))
        return sparse.csr_array(sparse.eye_array(size) - means)


def _anchor(game: Game, mode: str) -> tuple[Tensor, Standardized]:
    """The log level at which a player watches about half, and the regressors for their size.

    At a price the threshold is then a typical stake per effort, and half of the stakes are missed.
    """
    graph, influence = graph_of(game), game.influence
    total, degree = graph.sum_by_player(influence), graph.sum_by_player(influence.sign())
    cost, effort = game.cost, full_effort(game)
    invested = (game.r / game.cost).mean().clamp_min(torch.finfo(game.dtype).eps ** 2)
    half = effort / 2 if mode == "beta" else (total * invested) ** 2 / (2 * effort * cost)
    connected = degree > 0
    anchor = torch.where(connected, half, half[connected].median()).log()
    return anchor, standardized(torch.stack([total, degree, cost], 1).log(), connected)


def _pair_features(game: Game, features: Values, pairs: Tensor) -> Tensor:
    """``[E, F]`` or ``[N, N, F]``, finite on the pairs that have influence."""
    given = as_tensor("pair_features", features, game.device).detach().to(game.dtype)
    given = given[..., None] if given.shape == pairs.shape else given
    if given.shape[:-1] != pairs.shape or not given.shape[-1]:
        expected = ", ".join(map(str, pairs.shape))
        raise GameError(f"pair_features must have shape [{expected}, F], not {list(given.shape)}")
    given = torch.where(pairs[..., None], given, 0.0)
    whose = checker_of(game).whose_edge
    check_range("pair_features", given, lambda at: whose(at[:-1]), signed=True)
    return given
