"""From the end of a fit to what can honestly be said about each unknown."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import Game, Note, graph_of
from . import _draws as draws
from ._bounds import AlphaBounds
from ._diagnostics import flat_influence
from ._estimates import (
    BOUNDED,
    ESTIMATED,
    HOPELESS,
    UNIDENTIFIED,
    Estimates,
    bounded,
    log_wald,
    wald,
)
from ._linear import Covariance
from ._notes import caveat, info
from ._observations import Observations
from ._parameters import INFLUENCE, INTERCEPT, R_INTERCEPT, TEMPERATURE
from ._stages import Optimum, hottest
from ._uncertainty import covariance, tangents
from ._unknowns import Unknowns

# Where influence is flat, a temperature less certain than this owes more to chance than to data.
_SHARP_TEMPERATURE = 0.1


class Row(NamedTuple):
    parameter: str
    of: list[Any]
    estimates: Estimates
    no_data: Tensor | bool = False
    """Which entries a printed table leaves out."""


@dataclass
class Inference:
    level: Tensor
    """``[N]``: alpha or beta."""
    temperature: float
    by_player: Estimates
    rows: list[Row]
    notes: list[Note]
    posterior: draws.Posterior

    def drop_intervals(self, reason: Note) -> None:
        self.by_player = self.by_player.without_intervals()
        self.rows = [row._replace(estimates=row.estimates.without_intervals()) for row in self.rows]
        self.notes = [*self.notes, reason]


def from_bounds(
    game: Game, unknowns: Unknowns, bounds: AlphaBounds, guess: Tensor, doubtful: bool
) -> Inference:
    found, mode, members = bounded(bounds), unknowns.form.mode, unknowns.groups.member_of
    note = caveat(
        "exact attention",
        f"Exact attention explains the data, so {mode} has bounds in place of standard errors.",
    )
    rows = [Row(mode, unknowns.groups.names, found, found.status == UNIDENTIFIED)]
    level = guess.clamp(*bounds)
    posterior = draws.within_bounds(game, mode, bounds, level, members)
    result = Inference(level[members], 0.0, found.at(members), rows, [note], posterior)
    if doubtful:
        result.drop_intervals(
            caveat(
                "exact by chance",
                "But noisy answers could be this orderly by chance, and the bounds would not hold "
                "for them. Give a temperature to fit them as noisy.",
            )
        )
    return result


def from_optimum(
    game: Game, optimum: Optimum, probability: float, intervals: bool, held: float | None
) -> Inference:
    """``held`` is the temperature, if it was given."""
    linear, scales, x = optimum.linear, optimum.scales, optimum.x
    unknowns, data, notes = linear.likelihood.unknowns, linear.likelihood.data, list[Note]()
    laplace = covariance(optimum) if intervals else None
    delta = _DeltaMethod(x, laplace, probability)
    by_player, level_row = _levels(delta, unknowns, data)
    assumed = held is None and not linear.free[TEMPERATURE]
    rows = [*_scalars(delta, optimum, assumed), *_weights(delta, unknowns), level_row]
    rows += _player_effects(delta, unknowns, data)
    if lost := [row.parameter for row in rows if (row.estimates.status == UNIDENTIFIED).all()]:
        notes.append(
            caveat(
                "not identified",
                f"The data do not identify {', '.join(lost)}: other values fit as well.",
            )
        )
    temperature = float(x[TEMPERATURE].exp()) if held is None else held
    if unknowns.shrunk and not optimum.frozen:
        spread = scales.spread * float(unknowns.form.unit(x))
        around = " from its regression" * bool(len(unknowns.at.regression))
        mode = unknowns.form.mode
        notes.append(
            info(
                "player spread",
                f"Log {mode} varies among players with a deviation of {spread:.3g}{around}.",
            )
        )
    if len(unknowns.at.neighbor):
        notes.append(
            info(
                "neighbor spread",
                "Neighbors differ in the log-odds of being watched by "
                f"{scales.neighbor_spread:.3g}, which is "
                f"{scales.neighbor_spread * temperature:.3g} in log effort.",
            )
        )
    if data.investment_count:
        notes.append(
            info(
                "investment error",
                f"Observed investment has a relative error of {scales.investment:.3g}.",
            )
        )
    fixed = temperature if optimum.frozen or held is not None else None
    approximation = laplace or linear.covariance(scales)
    if assumed:
        approximation.rest[TEMPERATURE] = np.inf
    posterior = draws.normal(game, unknowns, x, approximation, fixed, hottest(unknowns))
    posterior["incomplete"] |= bool(lost)
    result = Inference(unknowns.log_level(x).exp(), temperature, by_player, rows, notes, posterior)
    if optimum.frozen and data.attention_count:
        result.drop_intervals(
            caveat("cold", "At a temperature this close to 0, standard errors do not apply.")
        )
    if held is None and temperature > 0.9 * hottest(unknowns):
        reason = caveat(
            "stakes ignored", "Attention does not rise with the stakes, as this model assumes."
        )
        # Effects in logits keep their meaning when the stakes drop out. Nothing else does.
        result.notes.append(reason) if unknowns.fits_effort else result.drop_intervals(reason)
    return result


@dataclass(frozen=True)
class _DeltaMethod:
    """Intervals for functions of x, from their derivatives and the covariance of x."""

    x: Tensor
    covariance: Covariance | None
    probability: float

    def deviations(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Of the effects that are taken as uncorrelated, each output depends mainly on one.

        So one direction serves them all. Its signs alternate, since effects are also centered.
        """
        if self.covariance is None:
            return function(self.x) * torch.nan
        factor, rest = self.covariance
        directions = np.vstack([factor.T, np.sqrt(rest) * (-1) ** np.arange(len(rest))])
        return tangents(function, self.x, directions).norm(dim=0)

    def positive(self, logarithm: Callable[[Tensor], Tensor]) -> Estimates:
        return log_wald(logarithm(self.x), self.deviations(logarithm), self.probability)

    def signed(self, function: Callable[[Tensor], Tensor], units: Tensor) -> Estimates:
        """Slopes in standardized features, brought back to the features' units."""
        found = wald(function(self.x), self.deviations(function), self.probability)
        hopeless = found.std_error > 10 * HOPELESS
        return found.marked(hopeless, UNIDENTIFIED, -torch.inf, torch.inf).per(units)


def _scalars(delta: _DeltaMethod, optimum: Optimum, assumed_temperature: bool) -> list[Row]:
    linear, found = optimum.linear, delta.positive(lambda x: x[:4])
    unknowns, data = linear.likelihood.unknowns, linear.likelihood.data
    names = {TEMPERATURE: "temperature", INFLUENCE: "influence scale", R_INTERCEPT: "r scale"}
    if not len(unknowns.at.regression) and not unknowns.form.bent:
        names = {INTERCEPT: f"common {unknowns.form.mode}"} | names
    rows = {
        k: found.at([k])
        for k in names
        if linear.free[k] or (k == TEMPERATURE and assumed_temperature)
    }
    if (temperature := rows.get(TEMPERATURE)) is not None:
        if optimum.frozen:
            rows[TEMPERATURE] = temperature.without_intervals()
        elif flat_influence(data):
            vague = temperature.std_error > _SHARP_TEMPERATURE * temperature.value
            vague |= assumed_temperature
            rows[TEMPERATURE] = temperature.marked(vague, UNIDENTIFIED, 0.0, torch.inf)
    return [Row(names[k], [""], estimates) for k, estimates in rows.items()]


def _weights(delta: _DeltaMethod, unknowns: Unknowns) -> list[Row]:
    form, rows = unknowns.form, []

    def add(parameter: str, argument: str, function: Callable[[Tensor], Tensor]) -> None:
        values, _, units = getattr(unknowns, argument)
        constant = ~values.flatten(0, -2).any(0)
        found = delta.signed(function, units).marked(constant, UNIDENTIFIED, -torch.inf, torch.inf)
        rows.append(Row(parameter, unknowns.names(argument), found))

    if count := len(unknowns.features.units):
        add("weight", "features", lambda x: form.unit(x) * form.parts(x).regression[:count])
    if unknowns.pair_features is not None:
        add("pair weight", "pair_features", form.pair_weights)
        add("pair log-odds", "pair_features", lambda x: -form.parts(x).pair)
    return rows


def _levels(delta: _DeltaMethod, unknowns: Unknowns, data: Observations) -> tuple[Estimates, Row]:
    game, mode, groups = data.game, unknowns.form.mode, unknowns.groups
    if (
        unknowns.network is not None
        and delta.covariance is not None
        and delta.covariance.rest.any()
    ):
        delta = _DeltaMethod(delta.x, None, delta.probability)
    by_player = delta.positive(unknowns.log_level)
    has_neighbors = graph_of(game).sum_by_player(game.influence) > 0
    invests = data.by_player((data.u_seen & has_neighbors).to(game.dtype))
    hits, misses = (data.by_row(data.trials * share) for share in (data.share, 1 - data.share))
    if unknowns.module is not None:
        return by_player, Row(mode, game.labels, by_player, invests + hits + misses == 0)
    # Mark those whose own data say nothing, or bound their level on one side only.
    members = torch.arange(game.num_players, device=game.device)
    found = by_player.at(groups.reduce(members, "amin"))
    invests, hits, misses = (groups.sum(count) > 0 for count in (invests, hits, misses))
    answers_only = (found.status == ESTIMATED) & ~invests
    no_ceiling, no_floor = (~hits, ~misses) if mode == "alpha" else (~misses, ~hits)
    found = found.marked(answers_only & no_ceiling, BOUNDED, found.low, torch.inf)
    found = found.marked(answers_only & no_floor, BOUNDED, 0.0, found.high)
    no_data = ~(invests | hits | misses)
    found = found.marked(no_data, UNIDENTIFIED, 0.0, torch.inf)
    return found.at(groups.member_of), Row(mode, groups.names, found, no_data)


def _player_effects(delta: _DeltaMethod, unknowns: Unknowns, data: Observations) -> list[Row]:
    form, labels, rows = unknowns.form, data.game.labels, []
    unwatched = data.by_player(graph_of(data.game).sum_by_neighbor(data.trials)) == 0
    if len(unknowns.at.neighbor):
        found = delta.positive(form.neighbor_log_effort)
        found = found.marked(unwatched, UNIDENTIFIED, 0.0, torch.inf)
        rows.append(Row("effort", labels, found, unwatched))
    if len(unknowns.at.r):
        no_data = unwatched & (data.by_player(data.u_count) == 0)
        rows.append(Row("r factor", labels, delta.positive(lambda x: form.parts(x).r), no_data))
    return rows
