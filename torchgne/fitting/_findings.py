"""From the end of a fit to what can honestly be said about each unknown."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core import graph_of
from ._bounds import AlphaBounds
from ._estimates import BOUNDED, ESTIMATED, NO_INTERVAL, UNIDENTIFIED, Estimates, bounded, normal
from ._likelihood import Likelihood
from ._modules import LinearPrices
from ._observations import Observations
from ._prices import GroupPrices
from ._stages import HOTTEST, Mode
from ._uncertainty import covariance
from ._unknowns import LEVEL, R_LEVEL, SCALARS, STRENGTH, TEMPERATURE

WARNING = "Warning: "
Row = tuple[str, list[Any], Estimates]


@dataclass
class Findings:
    alpha: Tensor
    temperature: float
    by_player: Estimates
    rows: list[Row]
    notes: list[str]

    def drop_intervals(self, reason: str) -> None:
        self.by_player = self.by_player.without_intervals()
        self.rows = [(name, of, found.without_intervals()) for name, of, found in self.rows]
        self.notes = [*self.notes, reason]


def from_bounds(
    prices: GroupPrices, bounds: AlphaBounds, guess: Tensor, doubtful: bool
) -> Findings:
    found, members = bounded(bounds), prices.groups.member_of
    note = "Exact attention explains the data, so alpha has bounds in place of standard errors."
    rows = [("alpha", prices.groups.names, found)]
    result = Findings(guess.clamp(*bounds)[members], 0.0, found.at(members), rows, [note])
    if doubtful:
        result.drop_intervals(
            "But noisy answers could be this orderly by chance, and the bounds would not hold "
            "for them. Give a temperature to fit them as noisy."
        )
    return result


def from_mode(likelihood: Likelihood, mode: Mode, level: float, intervals: bool) -> Findings:
    unknowns, data, x, notes = likelihood.unknowns, likelihood.data, mode.x, []
    spread = covariance(likelihood, mode) if intervals else None
    deviations = x * torch.nan if spread is None else spread.deviations()
    everything, prices = normal(x, deviations, level), unknowns.prices
    own = torch.arange(len(unknowns.parts(x).prices), device=x.device) + SCALARS
    names = {TEMPERATURE: "temperature", STRENGTH: "influence scale", R_LEVEL: "r scale"}
    names = {LEVEL: "common alpha"} | names if prices.shrunk else names
    if mode.frozen and mode.free[TEMPERATURE]:
        at_limit = torch.arange(len(x), device=x.device) == TEMPERATURE
        everything = everything.marked(at_limit, NO_INTERVAL, torch.nan, torch.nan)
    rows: list[Row] = [
        (name, [""], everything.at([k])) for k, name in names.items() if mode.free[k]
    ]
    if isinstance(prices, GroupPrices):
        by_group = _open_ended(everything.at(own), prices, data)
        by_player = by_group.at(prices.groups.member_of)
        rows.append(("alpha", prices.groups.names, by_group))
    else:
        log_alpha = unknowns.log_alpha(x)
        errors = log_alpha * torch.nan if spread is None else spread.of(unknowns.log_alpha, x)
        by_player = normal(log_alpha, errors, level)
        if isinstance(prices, LinearPrices):
            weights = normal(x[own], deviations[own], level, logarithmic=False).per(prices.units)
            rows.append(("weight", list(range(prices.size)), weights))
        rows.append(("alpha", data.game.labels, by_player))
    if unknowns.fits_r:
        on_r = torch.arange(int(own[-1]) + 1, len(x), device=x.device)
        rows.append(("r factor", data.game.labels, everything.at(on_r)))
    if lost := [name for name, _, found in rows if (found.status == UNIDENTIFIED).all()]:
        notes.append(f"The data do not identify {', '.join(lost)}: other values fit as well.")
    if prices.shrunk and not mode.frozen:
        notes.append(f"Log alpha varies among players with a deviation of {mode.noise.spread:.3g}.")
    if data.investment_count:
        notes.append(f"Observed investment has a relative error of {mode.noise.investment:.3g}.")
    temperature = float(x[TEMPERATURE].exp())
    result = Findings(unknowns.log_alpha(x).exp(), temperature, by_player, rows, notes)
    if mode.frozen and data.attention_count:
        result.drop_intervals("At a temperature this close to 0, standard errors do not apply.")
    if mode.free[TEMPERATURE] and temperature > 0.9 * HOTTEST:
        result.drop_intervals("Attention does not rise with the stakes, as this model assumes.")
    return result


def investment_misfit(data: Observations, u: Tensor) -> list[str]:
    """A warning if observed investment is off in one direction, beyond what noise explains."""
    if (count := data.investment_count) < 2:
        return []
    errors = (data.u / u).log()[data.u_seen]
    bias = data.ranks.total(errors) / count
    scatter = math.sqrt(data.ranks.total((errors - bias) ** 2) / (count - 1))
    if not abs(bias) > max(0.05, 5 * scatter / math.sqrt(count)):
        return []
    return [
        f"{WARNING}observed investment is {math.exp(bias):.3g} times the predicted. "
        "Check cost and r, or learn r."
    ]


def _open_ended(found: Estimates, prices: GroupPrices, data: Observations) -> Estimates:
    """Mark those whose own data say nothing, or bound their price on one side only."""
    game, total = data.game, prices.groups.sum
    has_neighbors = graph_of(game).sum_by_player(game.influence) > 0
    invests = total(data.by_player((data.u_seen & has_neighbors).to(game.dtype))) > 0
    hits = total(data.by_row(data.trials * data.share))
    misses = total(data.by_row(data.trials * (1 - data.share)))
    watched_only = (found.status == ESTIMATED) & ~invests
    found = found.marked(watched_only & (hits == 0), BOUNDED, found.low, torch.inf)
    found = found.marked(watched_only & (misses == 0), BOUNDED, 0.0, found.high)
    return found.marked(~invests & (hits + misses == 0), UNIDENTIFIED, 0.0, torch.inf)
