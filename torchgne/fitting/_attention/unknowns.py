"""What a fit estimates, where it starts, and the prior.

Every unknown has a normal prior on its deviation from a mean, which may depend on other unknowns:

    own_i - intercept - regressors_i . regression   ~  N(0, spread^2)
    r_i - r_intercept                               ~  N(0, r_spread^2)
    neighbor_j                                      ~  N(0, neighbor_spread^2)

The spreads are among the ``Scales``, which are estimated between stages. ``parameters.py`` in
``_posterior`` says how the unknowns make a game.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..._core import (
    Game,
    GameError,
    Values,
    as_groups,
    check_range,
    checker_of,
    graph_of,
)
from ...analysis._internal import inattentive_investment
from .._inputs import Standardized, column_labels, standardized
from .._posterior.linear import as_array
from .._posterior.parameters import (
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
from .observations import Observations
from .options import FitOptions
from .user_module import FeatureModule

_VAGUE_PRIOR = 100.0
"""A prior deviation, in logarithms, that only keeps unidentified estimates finite."""
_FEW = 20
"""Up to this many weights get a vague prior, and up to this many groups count as shared."""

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
    """The posterior deviation of the logarithm of ``spread``."""
    neighbor_spread_error: float = 0.0
    """The posterior deviation of the logarithm of ``neighbor_spread``."""
    dispersion: float = 1.0
    """The variance of observed attention, over that of yes/no answers."""
    design_effect: float = 1.0
    """The variance of a pair's sum over the snapshots, over that of independent answers."""
    investment: float = 0.1
    """The deviation of log u."""
    adjustment: float = 0.0
    """The slope of ``Unknowns.adjustment`` in log temperature."""
    adjusted_at: float = 1.0
    """The temperature at which the adjustment has that slope."""
    pair_adjustment: tuple[float, ...] = ()
    """The slopes of the adjustment in the pair weights."""


class Unknowns:
    """The model that the options select, with all of its unknowns in one vector x.

    Attributes:
        mode: which level is fitted: "alpha" or "beta".
        learn: what else is fitted, of "r", "influence" and "effort".
        fits_effort: whether this is the attention model.
        module: the user's module, if there is one.
        nonlinear_module: the same, unless it is a regression.
        has_player_effects: whether each player has an effect, shrunk toward a common mean.
        groups: the players who share a level. With player effects, each is a group.
        features: the features of a regression; with no columns otherwise.
        regressors: what the prior mean of ``own`` depends on: the features, then a player's size.
        positions: where each block of unknowns lies in x.
        weight_count: how many weights the user's module or regression has.
    """

    def __init__(
        self, data: Observations, mode: str, options: FitOptions, weight_prior: float | None
    ) -> None:
        model, features, groups = options.model, options.features, options.groups
        if options.shared + (groups is not None) + (model is not None) > 1:
            raise GameError("give at most one of shared, groups and model")
        if (model is None) != (features is None):
            raise GameError("give model and features together, such as nn.Linear(F, 1) and [N, F]")
        game, typical, learn = data.game, data.typical_game(), options.learned()
        size, pairs = game.num_players, typical.influence > 0
        self.game, self.mode, self.learn = game, mode, learn
        self.fits_effort = "effort" in learn or options.pair_features is not None

        self.module, self.nonlinear_module = None, None
        self.features = standardized(game.r.new_zeros(size, 0))
        self.feature_labels = column_labels(features)
        if model is not None and features is not None:
            self.module = FeatureModule(game, model, features)
            if self.module.is_regression:
                self.features = standardized(self.module.features.flatten(1))
            else:
                self.nonlinear_module = self.module
        shared = options.shared or (self.nonlinear_module is not None and not self.fits_effort)
        self.has_player_effects = not shared and groups is None
        self.groups = as_groups(game, ["everyone"] * size if shared else groups)

        self.pair_features = None
        # The columns of a dense game's table are neighbors, and name no features.
        self.pair_feature_labels = None if game.is_dense else column_labels(options.pair_features)
        if options.pair_features is not None:
            given = _pair_features(game, options.pair_features, pairs)
            self.pair_features = standardized(given, pairs)
        anchor, columns = None, [self.features.values]
        if self.fits_effort and self.has_player_effects:
            anchor, player_sizes = _anchor(typical, mode)
            columns.append(player_sizes.values)
        self.regressors = torch.cat(columns, 1)[: len(self.groups.names)]

        watchers = graph_of(game).sum_by_neighbor(pairs.to(game.dtype))
        blocks = self._block_sizes()
        self.parametrization = Parametrization(
            mode=mode,
            sizes=blocks,
            member_of=self.groups.member_of,
            fits_influence="influence" in learn,
            capped=mode == "beta" and (self.has_player_effects or self.module is not None),
            anchor=anchor,
            pair_features=None if self.pair_features is None else self.pair_features.values,
            neighbor_share=watchers / watchers.sum() if "effort" in learn else None,
            given_effort=typical.effort * pairs if data.ranks.size > 1 else None,
        )
        self.positions = Parts(*torch.arange(sum(blocks), device="cpu").split(blocks))
        self.weight_count = len(self.positions.module) or len(self.features.units)
        self._weight_prior = weight_prior or (_VAGUE_PRIOR if self.weight_count <= _FEW else 1.0)
        self._deviations = self._deviation_matrix()

    def _block_sizes(self) -> tuple[int, ...]:
        """The length of each block of x, in the order of ``Parts``."""
        return (
            SCALARS,
            len(self.groups.names),
            self.game.num_players if "r" in self.learn else 0,
            self.game.num_players if "effort" in self.learn else 0,
            0 if self.pair_features is None else len(self.pair_features.units),
            self.regressors.shape[1],
            0 if self.nonlinear_module is None else self.nonlinear_module.size,
        )

    @property
    def shared(self) -> np.ndarray:
        """The positions of the few unknowns that bear on many players."""
        blocks = [self.positions.scalars, self.positions.pair, self.positions.regression]
        if not self.has_player_effects and len(self.positions.own) <= _FEW:
            blocks.append(self.positions.own)
        return torch.cat(blocks).numpy()

    def offset(self, x: Tensor) -> Tensor | float:
        """What a nonlinear module adds to each player's log level."""
        return (
            0.0
            if self.nonlinear_module is None
            else self.nonlinear_module.output(self.parametrization.parts(x).module)
        )

    def log_level(self, x: Tensor) -> Tensor:
        return self.parametrization.log_level(x, self.game, self.offset(x))

    def scenario(self, x: Tensor, game: Game | None = None) -> Scenario:
        return self.parametrization.scenario(x, game or self.game, self.offset(x))

    def start(self, log_level: Tensor, temperature: float) -> Tensor:
        """An x that comes near these levels."""
        x = log_level.new_zeros(sum(self.parametrization.sizes))
        x[TEMPERATURE] = math.log(temperature)
        if self.nonlinear_module is not None:
            x[self.positions.module] = self.nonlinear_module.start()
        own = self.parametrization.uncapped(log_level, self.game) - self.offset(x)
        if self.parametrization.anchor is not None:
            own = (own - self.parametrization.anchor) / self.parametrization.unit(x)
        x[INTERCEPT], x[self.positions.own] = own.median(), self.groups.reduce(own, "mean")
        return x

    def from_version_1(self, old: Tensor) -> Tensor:
        """The x of a module's fit in a checkpoint of release 0.1: scalars, weights and r."""
        scalars, weights, r = old.split([SCALARS, self.weight_count, len(self.positions.r)])
        slopes = weights[: len(self.positions.regression)]
        return torch.cat([scalars, scalars[INTERCEPT] + self.regressors @ slopes, r, weights])

    def bounds(
        self, x: Tensor, coldest: float, highest_temperature: float
    ) -> tuple[Tensor, Tensor]:
        """The least and the greatest value of each unknown. They meet where it is held."""
        low, high = torch.full_like(x, -torch.inf), torch.full_like(x, torch.inf)
        low[TEMPERATURE] = math.log(coldest)
        high[TEMPERATURE] = math.log(highest_temperature)
        fitted = {
            INTERCEPT: self.has_player_effects,
            INFLUENCE: self.parametrization.fits_influence,
            R_INTERCEPT: "r" in self.learn,
        }
        held = [position for position, moves in fitted.items() if not moves]
        low[held] = high[held] = x[held]
        return low, high

    def prior_deviations(self, scales: Scales) -> np.ndarray:
        """The standard deviation of each unknown's prior."""
        positions = self.positions
        size = sum(self.parametrization.sizes)
        deviations = torch.full((size,), _VAGUE_PRIOR, dtype=torch.float64, device="cpu")
        deviations[positions.own] = scales.spread if self.has_player_effects else _VAGUE_PRIOR
        deviations[positions.r] = scales.r_spread
        deviations[positions.neighbor] = scales.neighbor_spread
        deviations[positions.pair] = _PAIR_PRIOR
        deviations[positions.regression] = _SLOPE_PRIOR
        weights = positions.module if len(positions.module) else positions.regression
        deviations[weights[: self.weight_count]] = self._weight_prior
        if self.fits_effort:
            deviations[TEMPERATURE] = _LOG_TEMPERATURE_PRIOR
        return deviations.numpy()

    def deviations(self, x: Tensor) -> np.ndarray:
        """The distance of each unknown from its prior mean; 0 for the intercept, which has none."""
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
        gradient = np.zeros(len(x))
        pair = self.positions.pair.numpy()[: len(scales.pair_adjustment)]
        shape, slope = float(x[TEMPERATURE]), 1.0
        if self.fits_effort:
            # With effects in logits it levels off as t / (1 + t). Continued as a line in log t,
            # it would carry a weakly identified temperature to its limit.
            t, t0 = math.exp(shape), scales.adjusted_at
            shape = t / (1 + t) * (1 + t0) ** 2 / t0
            slope = t / (1 + t) ** 2 * (1 + t0) ** 2 / t0
        gradient[TEMPERATURE] = scales.adjustment * slope
        gradient[pair] = scales.pair_adjustment
        return scales.adjustment * shape + gradient[pair] @ as_array(x)[pair], gradient

    def prior_precision(self, scales: Scales) -> sparse.csr_array:
        precisions = self.prior_deviations(scales) ** -2
        whitened = sparse.diags_array(precisions) @ self._deviations
        # With no curvature at all, an intercept that the data leave open could not be inverted.
        flat = sparse.diags_array(precisions * (np.arange(len(precisions)) == INTERCEPT))
        return sparse.csr_array(self._deviations.T @ whitened + flat)

    def identity(self) -> Any:
        """What a checkpoint must have in common with this model."""
        if self.module is not None:
            return self.module.identity()
        return self.groups.member_of, self.has_player_effects

    def _deviation_matrix(self) -> sparse.csr_array:
        """The matrix that takes x to its deviations from the prior means."""
        own, r = self.positions.own.numpy(), self.positions.r.numpy()
        slopes = self.positions.regression.numpy()
        size = sum(self.parametrization.sizes)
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
    surprise = (inattentive_investment(game) - game.default).abs()
    invested = surprise.mean().clamp_min(torch.finfo(game.dtype).eps ** 2)
    half = effort / 2 if mode == "beta" else (total * invested) ** 2 / (2 * effort * cost)
    connected = degree > 0
    anchor = torch.where(connected, half, half[connected].median()).log()
    return anchor, standardized(torch.stack([total, degree, cost], 1).log(), connected)


def _pair_features(game: Game, features: Values, pairs: Tensor) -> Tensor:
    """The features as ``[E, F]`` or ``[N, N, F]``, checked on the pairs that have influence."""
    given = checker_of(game).by_edge("pair_features", features).detach().to(game.dtype)
    given = given[..., None] if given.shape == pairs.shape else given
    if given.shape[:-1] != pairs.shape or not given.shape[-1]:
        expected = ", ".join(map(str, pairs.shape))
        raise GameError(f"pair_features must have shape [{expected}, F], not {list(given.shape)}")
    given = torch.where(pairs[..., None], given, 0.0)
    whose = checker_of(game).whose_edge
    check_range("pair_features", given, lambda positions: whose(positions[:-1]), signed=True)
    return given
