"""An estimate, an interval and a status for each parameter, once a fit has ended.

Exact attention gives bounds. Otherwise x is taken as normal, and the delta method carries its
covariance C to each parameter f(x), whose variance is ``g' C g``, with g the gradient of f.
Positive parameters get their interval in logarithms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import Game, Note, graph_of
from .._inputs import Standardized
from .._notes import caveat
from .._posterior import draws
from .._posterior.estimates import (
    BOUNDED,
    ESTIMATED,
    UNIDENTIFIED,
    UNIDENTIFIED_DEVIATION,
    Estimates,
    bounded,
    log_wald,
    wald,
)
from .._posterior.linear import Covariance
from .._posterior.parameters import INFLUENCE, INTERCEPT, R_INTERCEPT, SCALARS, TEMPERATURE
from .bounds import AlphaBounds
from .diagnostics import flat_influence
from .laplace import covariance, normal_posterior, tangents
from .observations import Observations
from .stages import Optimum, highest_temperature
from .unknowns import Unknowns

# Where influence is flat, a temperature less certain than this owes more to chance than to data.
_SHARP_TEMPERATURE = 0.1


class ParameterRows(NamedTuple):
    """The rows that one parameter has in a fit's table."""

    parameter: str
    of: list[Any]
    """Whose each row is: a player, a group or a feature."""
    estimates: Estimates
    no_data: Tensor | bool = False
    """A mask of the rows with no data behind them, which a printed table leaves out."""


@dataclass
class Inference:
    """All that a fit reports of its unknowns."""

    level: Tensor
    """A usable alpha or beta for each player."""
    temperature: float
    by_player: Estimates
    """The estimate of each player's level."""
    rows: list[ParameterRows]
    notes: list[Note]
    posterior: draws.Posterior

    def drop_intervals(self, reason: Note) -> None:
        self.by_player = self.by_player.without_intervals()
        self.rows = [row._replace(estimates=row.estimates.without_intervals()) for row in self.rows]
        self.notes.append(reason)


def from_bounds(
    game: Game, unknowns: Unknowns, bounds: AlphaBounds, guess: Tensor, could_be_chance: bool
) -> Inference:
    """The inference from exact attention. ``guess`` suggests a level for each group."""
    estimates, mode, members = bounded(*bounds), unknowns.mode, unknowns.groups.member_of
    text = f"Exact attention explains the data, so {mode} has bounds in place of standard errors."
    level = guess.clamp(*bounds)
    result = Inference(
        level=level[members],
        temperature=0.0,
        by_player=estimates.select(members),
        rows=[
            ParameterRows(mode, unknowns.groups.names, estimates, estimates.status == UNIDENTIFIED)
        ],
        notes=[caveat("exact attention", text)],
        posterior=draws.within_bounds(game, mode, bounds, level, members),
    )
    if could_be_chance:
        text = (
            "So few noisy answers could look exact by chance, and the bounds would then not hold. "
            "Give a temperature to fit them as noisy."
        )
        result.drop_intervals(caveat("exact by chance", text))
    return result


def from_optimum(
    game: Game,
    optimum: Optimum,
    probability: float,
    intervals: bool,
    given_temperature: float | None,
) -> Inference:
    """The inference from noisy data, by Laplace's approximation around the optimum."""
    linearization, x = optimum.linearization, optimum.x
    unknowns, data = optimum.likelihood.unknowns, optimum.likelihood.data
    laplace = covariance(optimum) if intervals else None
    delta = _DeltaMethod(x, laplace, probability)
    by_player, level_rows = _levels(delta, unknowns, data)
    assumed = given_temperature is None and not linearization.free[TEMPERATURE]
    rows = [*_scalars(delta, optimum, assumed), *_weights(delta, unknowns), level_rows]
    rows += _player_effects(delta, unknowns, data)
    left_open = [row.parameter for row in rows if (row.estimates.status == UNIDENTIFIED).all()]

    temperature = float(x[TEMPERATURE].exp()) if given_temperature is None else given_temperature
    held = temperature if optimum.at_lowest_temperature or given_temperature is not None else None
    approximation = laplace or linearization.covariance(optimum.scales)
    if assumed:
        approximation.diagonal[TEMPERATURE] = np.inf
    posterior = normal_posterior(game, unknowns, x, approximation, held)
    posterior["incomplete"] |= bool(left_open)

    notes = _not_identified(left_open, level_rows, unknowns)
    result = Inference(unknowns.log_level(x).exp(), temperature, by_player, rows, notes, posterior)
    if optimum.at_lowest_temperature and data.attention_count:
        text = "At a temperature this close to 0, standard errors do not apply."
        result.drop_intervals(caveat("temperature near zero", text))
    if given_temperature is None and temperature > 0.9 * highest_temperature(unknowns):
        text = "Attention does not rise with the stakes, though this model assumes that it does."
        if unknowns.fits_effort:
            # Its effects are in logits, which keep their meaning when the stakes drop out.
            result.notes.append(caveat("stakes ignored", text))
        else:
            result.drop_intervals(caveat("stakes ignored", text))
    return result


def _not_identified(parameters: list[str], levels: ParameterRows, unknowns: Unknowns) -> list[Note]:
    """Notes on the parameters that are open in every row, and on levels open despite their data."""
    notes = []
    if parameters:
        text = f"The data do not identify {', '.join(parameters)}: other values fit as well."
        notes.append(caveat("not identified", text))
    has_data = ~torch.as_tensor(levels.no_data, device=levels.estimates.status.device)
    uncertain = int((has_data & (levels.estimates.status == UNIDENTIFIED)).sum())
    if uncertain and unknowns.mode not in parameters:
        whose = "players" if unknowns.has_player_effects or unknowns.module else "groups"
        text = (
            f"For {uncertain:,} of the {int(has_data.sum()):,} {whose} with data, {unknowns.mode} "
            "is not identified: values that are orders of magnitude apart fit about as well."
        )
        notes.append(caveat("uncertain levels", text))
    return notes


@dataclass(frozen=True)
class _DeltaMethod:
    """Intervals for functions of x, from their derivatives and the covariance of x."""

    x: Tensor
    covariance: Covariance | None
    probability: float

    def deviations(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """The standard deviation of each output of the function.

        Each output depends mainly on one of the effects that are taken as uncorrelated, so one
        direction serves all of those. Its signs alternate, since effects are also centered.
        """
        if self.covariance is None:
            return function(self.x) * torch.nan
        factor, diagonal = self.covariance
        directions = np.vstack([factor.T, np.sqrt(diagonal) * (-1) ** np.arange(len(diagonal))])
        return tangents(function, self.x, directions).norm(dim=0)

    def positive(self, logarithm: Callable[[Tensor], Tensor]) -> Estimates:
        """The estimates of positive parameters, from the function that gives their logarithms."""
        return log_wald(logarithm(self.x), self.deviations(logarithm), self.probability)

    def signed(self, function: Callable[[Tensor], Tensor], units: Tensor) -> Estimates:
        """The estimates of slopes in standardized features, in the features' own ``units``."""
        found = wald(function(self.x), self.deviations(function), self.probability)
        too_wide = found.std_error > 10 * UNIDENTIFIED_DEVIATION
        return found.with_status(too_wide, UNIDENTIFIED, -torch.inf, torch.inf).divided_by(units)


def _scalars(
    delta: _DeltaMethod, optimum: Optimum, assumed_temperature: bool
) -> list[ParameterRows]:
    """The rows of the common level, the temperature, and the scales of influence and of r."""
    linearization, found = optimum.linearization, delta.positive(lambda x: x[:SCALARS])
    unknowns, data = optimum.likelihood.unknowns, optimum.likelihood.data
    names = {TEMPERATURE: "temperature", INFLUENCE: "influence scale", R_INTERCEPT: "r scale"}
    if not len(unknowns.positions.regression) and not unknowns.parametrization.capped:
        names = {INTERCEPT: f"common {unknowns.mode}"} | names
    rows = {
        k: found.select([k])
        for k in names
        if linearization.free[k] or (k == TEMPERATURE and assumed_temperature)
    }
    if (temperature := rows.get(TEMPERATURE)) is not None:
        if optimum.at_lowest_temperature:
            rows[TEMPERATURE] = temperature.without_intervals()
        elif flat_influence(data):
            vague = temperature.std_error > _SHARP_TEMPERATURE * temperature.value
            vague |= assumed_temperature
            rows[TEMPERATURE] = temperature.with_status(vague, UNIDENTIFIED, 0.0, torch.inf)
    return [ParameterRows(names[k], [""], estimates) for k, estimates in rows.items()]


def _weights(delta: _DeltaMethod, unknowns: Unknowns) -> list[ParameterRows]:
    """The rows of the slopes in the features and in the pair features."""
    parametrization, rows = unknowns.parametrization, []

    def slopes(function: Callable[[Tensor], Tensor], features: Standardized) -> Estimates:
        constant = ~features.values.flatten(0, -2).any(0)
        found = delta.signed(function, features.units)
        return found.with_status(constant, UNIDENTIFIED, -torch.inf, torch.inf)

    if count := len(unknowns.features.units):
        names = unknowns.feature_labels or list(range(count))
        weights = slopes(
            lambda x: parametrization.unit(x) * parametrization.parts(x).regression[:count],
            unknowns.features,
        )
        rows.append(ParameterRows("weight", names, weights))
    if (features := unknowns.pair_features) is not None:
        names = unknowns.pair_feature_labels or list(range(len(features.units)))
        weights = slopes(parametrization.pair_weights, features)
        log_odds = slopes(lambda x: -parametrization.parts(x).pair, features)
        rows.append(ParameterRows("pair weight", names, weights))
        rows.append(ParameterRows("pair log-odds", names, log_odds))
    return rows


def _levels(
    delta: _DeltaMethod, unknowns: Unknowns, data: Observations
) -> tuple[Estimates, ParameterRows]:
    """The estimate of each player's level, and the table's rows for the players or groups."""
    game, mode, groups = data.game, unknowns.mode, unknowns.groups
    approximate = delta.covariance is not None and delta.covariance.diagonal.any()
    if unknowns.nonlinear_module is not None and approximate:
        # A module's weights are far from uncorrelated, so it gets no intervals in a large fit.
        delta = _DeltaMethod(delta.x, None, delta.probability)
    by_player = delta.positive(unknowns.log_level)
    has_neighbors = graph_of(game).sum_by_player(game.influence) > 0
    invests = data.by_player((data.u_seen & has_neighbors).to(game.dtype))
    hits, misses = (data.by_row(data.trials * share) for share in (data.share, 1 - data.share))
    if unknowns.module is not None:
        return by_player, ParameterRows(mode, game.labels, by_player, invests + hits + misses == 0)
    # Mark those whose own data say nothing, or bound their level on one side only.
    members = torch.arange(game.num_players, device=game.device)
    found = by_player.select(groups.reduce(members, "amin"))
    invests, hits, misses = (groups.sum(count) > 0 for count in (invests, hits, misses))
    answers_only = (found.status == ESTIMATED) & ~invests
    no_ceiling, no_floor = (~hits, ~misses) if mode == "alpha" else (~misses, ~hits)
    found = found.with_status(answers_only & no_ceiling, BOUNDED, found.low, torch.inf)
    found = found.with_status(answers_only & no_floor, BOUNDED, 0.0, found.high)
    no_data = ~(invests | hits | misses)
    found = found.with_status(no_data, UNIDENTIFIED, 0.0, torch.inf)
    return found.select(groups.member_of), ParameterRows(mode, groups.names, found, no_data)


def _player_effects(
    delta: _DeltaMethod, unknowns: Unknowns, data: Observations
) -> list[ParameterRows]:
    """The rows of the effort of watching each neighbor, and of each player's factor on r."""
    parametrization, labels, rows = unknowns.parametrization, data.game.labels, []
    unwatched = data.by_player(graph_of(data.game).sum_by_neighbor(data.trials)) == 0
    if len(unknowns.positions.neighbor):
        found = delta.positive(parametrization.neighbor_log_effort)
        found = found.with_status(unwatched, UNIDENTIFIED, 0.0, torch.inf)
        rows.append(ParameterRows("effort", labels, found, unwatched))
    if len(unknowns.positions.r):
        no_data = unwatched & (data.by_player(data.u_count) == 0)
        found = delta.positive(lambda x: parametrization.parts(x).r)
        rows.append(ParameterRows("r factor", labels, found, no_data))
    return rows
