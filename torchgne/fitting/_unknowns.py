"""Everything that a fit estimates, as one vector of logarithms."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import Game
from ._prices import VAGUE, Prices

LEVEL, TEMPERATURE, STRENGTH, R_LEVEL = range(4)
SCALARS = 4
COLD = 0.05
"""Below this temperature, attention is all but exact."""


@dataclass(frozen=True)
class Noise:
    """The scales of errors and priors, which stay fixed within a stage."""

    spread: float
    """Of log alpha around its level, or of a module's weights."""
    spread_doubt: float = 0.0
    """The posterior deviation of the logarithm of that spread."""
    r_spread: float = 0.5
    dispersion: float = 1.0
    """The variance of observed attention, over that of yes/no answers."""
    investment: float = 0.1
    """The deviation of log u."""
    tilt: float = 0.0
    """The slope in log temperature of Cox and Reid's adjustment for fitting a price to each row."""


class Parts(NamedTuple):
    scalars: Tensor
    prices: Tensor
    r: Tensor
    """Each player's factor on r; empty unless it is fitted."""


@dataclass(frozen=True)
class Unknowns:
    game: Game
    prices: Prices
    fits_r: bool
    fits_strength: bool
    center: float
    """A typical log alpha."""

    def start(self, log_alpha: Tensor, temperature: float) -> Tensor:
        level, own = self.prices.start(log_alpha)
        scalars = own.new_tensor([level, math.log(temperature), 0.0, 0.0])
        return torch.cat([scalars, own, own.new_zeros(self.game.num_players * self.fits_r)])

    def parts(self, x: Tensor) -> Parts:
        r_count = self.game.num_players * self.fits_r
        return Parts(*x.split([SCALARS, len(x) - SCALARS - r_count, r_count]))

    def bounds(self, x: Tensor, coldest: float, hottest: float) -> tuple[Tensor, Tensor]:
        low, high = torch.full_like(x, -torch.inf), torch.full_like(x, torch.inf)
        low[TEMPERATURE], high[TEMPERATURE] = math.log(coldest), math.log(hottest)
        fitted = {LEVEL: self.prices.has_level, STRENGTH: self.fits_strength, R_LEVEL: self.fits_r}
        held = [position for position, moves in fitted.items() if not moves]
        low[held] = high[held] = x[held]
        return low, high

    def log_alpha(self, x: Tensor) -> Tensor:
        return self.prices.log_alpha(x[LEVEL], self.parts(x).prices)

    def apply(self, x: Tensor, game: Game) -> Game:
        """The game with the fitted r and strength of influence."""
        if self.fits_r:
            game = game.replace(r=game.r * self.parts(x).r.exp().to(game.dtype))
        if self.fits_strength:
            game = game.replace(influence=game.influence * x[STRENGTH].exp().to(game.dtype))
        return game

    def prior(self, x: Tensor, noise: Noise) -> Tensor:
        """Minus the logarithm of the prior density."""
        scalars, own, r = self.parts(x)
        deviations = [
            (scalars - x.new_tensor([self.center, 0.0, 0.0, 0.0])) / VAGUE,
            self.prices.deviations(x[LEVEL], own, noise.spread),
            (r - x[R_LEVEL]) / noise.r_spread,
        ]
        return torch.cat(deviations).square().sum() / 2 + noise.tilt * x[TEMPERATURE]
