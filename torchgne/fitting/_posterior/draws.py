"""Scenarios drawn from a fit's uncertainty.

A fit keeps its posterior as a dictionary of tensors and plain values, which pickles and the file
posterior.pt hold, so its keys are a file format. There are three kinds:

- "normal": the unknowns of a fit of attention are ``mean + factor z + deviations * z'``, with z
  and z' standard normal. ``normal_posterior`` in ``_attention/laplace.py`` makes it.
- "bounds": exact attention leaves each level a range, on which it is log-uniform.
- "investment": the influence scale and the relative price of attention are jointly normal.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import Game, check_count, check_seed, in_working_precision, total_stake
from ...analysis import best_attention
from .estimates import UNIDENTIFIED_DEVIATION
from .parameters import TEMPERATURE, Parametrization

Posterior = dict[str, Any]
"""Every kind has "kind", "game" as a state dict, and "incomplete" if the data leave some open."""

STAND_IN_DEVIATION = 1.0
"""The deviation given to a logarithm that the data leave open: a factor of 7 either way."""
_COLDEST = 1e-3


@dataclass(frozen=True, eq=False)
class Draws:
    """A batch of n scenarios, ready for ``solve`` or for a design.

    Attributes:
        game: with a batch dimension of n in front of any that the fitted game has. Whatever was
            fitted of its influence, r and effort varies along it.
        alpha: ``[n, N]``, or None after a budget fit. A batched game adds dimensions of 1 after n.
        beta: ``[n, N]`` after a budget fit, or None.
        temperature: ``[n, 1]``.
    """

    game: Game
    alpha: Tensor | None
    beta: Tensor | None
    temperature: Tensor


def within_bounds(
    game: Game, mode: str, bounds: tuple[Tensor, Tensor], level: Tensor, member_of: Tensor
) -> Posterior:
    """The posterior of an exact fit. A group that lacks a bound is held at its ``level``."""
    closed = (bounds[0] > 0) & bounds[1].isfinite()
    low, high = (torch.where(closed, end, level) for end in bounds)
    ends = {"low": low, "high": high, "member_of": member_of}
    return {"kind": "bounds", "game": game.state_dict(), "mode": mode, "incomplete": False, **ends}


def of_investment(
    game: Game, u: Tensor, mean: Tensor, factor: Tensor, price: float | None, temperature: float
) -> Posterior:
    """The posterior in which the scale and ``log(alpha / scale^2)`` are normal.

    If ``price`` is not None, alpha is held at it and only the scale is drawn.
    """
    wide = price is None and bool(factor[1].norm() > UNIDENTIFIED_DEVIATION)
    if wide:
        factor = torch.stack([factor[0], factor[1] * STAND_IN_DEVIATION / factor[1].norm()])
    fields = {"u": u, "mean": mean, "factor": factor, "price": price, "temperature": temperature}
    return {"kind": "investment", "game": game.state_dict(), "incomplete": wide, **fields}


def draw(posterior: Posterior, count: int, seed: int) -> Draws:
    """``count`` scenarios from a posterior of any kind."""
    check_count("n", count)
    check_seed(seed)
    given = Game.from_state_dict(posterior["game"])
    if posterior["incomplete"]:
        warnings.warn(
            "the data do not identify everything that is drawn (see the fit's notes). The draws "
            "vary the rest by an assumed amount, and may understate the uncertainty",
            stacklevel=3,
        )
    sampler, random = _SAMPLERS[posterior["kind"]], np.random.default_rng(seed)
    batch = posterior["u"].shape[:-1] if "u" in posterior else given.batch_shape
    # The level and the temperature are the same in all the snapshots of a draw.
    leading = (count, *[1] * len(batch))
    with torch.no_grad():
        drawn = sampler(posterior, in_working_precision(given), leading, random)
    r = drawn.game.r.expand(count, *batch, given.num_players)
    level = drawn.level.expand(*leading, given.num_players).to(given.dtype)
    temperature = torch.as_tensor(drawn.temperature, device=r.device, dtype=given.dtype)
    return Draws(
        game=drawn.game.replace(r=r).to(given.dtype),
        alpha=level if drawn.mode == "alpha" else None,
        beta=level if drawn.mode == "beta" else None,
        temperature=temperature.expand(*leading, 1),
    )


class _Drawn(NamedTuple):
    """What a sampler returns, before it is broadcast and cast."""

    game: Game
    mode: str
    level: Tensor
    temperature: Tensor | float


def _draw_normal(
    posterior: Posterior, game: Game, leading: tuple[int, ...], random: np.random.Generator
) -> _Drawn:
    mean, factor, held = posterior["mean"], posterior["factor"], posterior["temperature"]
    correlated = _standard_normal(random, (*leading, factor.shape[1]), mean)
    independent = _standard_normal(random, (*leading, len(mean)), mean)
    x = mean + correlated @ factor.T + independent * posterior["deviations"]
    if held is None:
        x[..., TEMPERATURE].clamp_(math.log(_COLDEST), math.log(posterior["hottest"]))
    else:
        x[..., TEMPERATURE] = mean[TEMPERATURE]
    parametrization = Parametrization.from_stored(posterior["form"])
    module_output = parametrization.parts(x).module
    scenario = parametrization.scenario(x, game, module_output if module_output.shape[-1] else 0.0)
    temperature = scenario.temperature if held is None else held
    return _Drawn(scenario.game, parametrization.mode, scenario.log_level.exp(), temperature)


def _draw_within_bounds(
    posterior: Posterior, game: Game, leading: tuple[int, ...], random: np.random.Generator
) -> _Drawn:
    low, high = posterior["low"], posterior["high"]
    share = torch.from_numpy(random.random((*leading, len(low)))).to(low)
    level = torch.where(low < high, low * (high / low) ** share, low)
    return _Drawn(game, posterior["mode"], level[..., posterior["member_of"]], 0.0)


def _draw_investment(
    posterior: Posterior, game: Game, leading: tuple[int, ...], random: np.random.Generator
) -> _Drawn:
    mean, factor = posterior["mean"], posterior["factor"]
    price, temperature = posterior["price"], posterior["temperature"]
    x = mean + _standard_normal(random, (*leading, factor.shape[1]), mean) @ factor.T
    scale = x[..., :1].clamp_min(0.0)
    alpha = scale**2 * x[..., 1:].exp() if price is None else torch.full_like(scale, price)
    game = game_behind(game, posterior["u"], scale, alpha, temperature)
    return _Drawn(game, "alpha", alpha, temperature)


_SAMPLERS = {"normal": _draw_normal, "bounds": _draw_within_bounds, "investment": _draw_investment}


def _standard_normal(random: np.random.Generator, shape: tuple[int, ...], like: Tensor) -> Tensor:
    return torch.from_numpy(random.normal(size=shape)).to(like)


def game_behind(game: Game, u: Tensor, scale: Tensor, alpha: Tensor, temperature: float) -> Game:
    """The game of which ``u`` is an equilibrium at this scale ``[..., 1]`` of influence.

    A return that would have to be negative is zero.
    """
    game = game.replace(influence=game.influence * (scale[..., None] if game.is_dense else scale))
    m = best_attention(game, u, alpha, temperature=temperature) if alpha.any() else 1.0
    return game.replace(r=(game.cost * u - total_stake(game, u, m)).clamp_min(0.0))
