"""Scenarios drawn from a fit's uncertainty.

A fit keeps its posterior as a dictionary of tensors and plain values, which pickles and the file
posterior.pt hold, so its keys are a file format. There are four kinds:

- "normal": the unknowns of a fit of attention are ``mean + factor z + deviations * z'``, with z
  and z' standard normal. ``normal_posterior`` in ``_attention/laplace.py`` makes it.
- "bounds": exact attention leaves each level a range, on which it is log-uniform.
- "investment": the influence scale and the log of the relative price or of the budget are jointly
  normal. Without the key "mode", it is a price.
- "panel": so are the coefficients of r, the inertia and those two, in that order.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import Game, assumed_stake, check_count, check_seed, in_working_precision, total_stake
from ...analysis import best_attention
from .estimates import UNIDENTIFIED_DEVIATION
from .parameters import TEMPERATURE, Parametrization

Posterior = dict[str, Any]
"""Every kind has "kind", "game" as a state dict, and "incomplete" if the data leave some open."""

STAND_IN_DEVIATION = 1.0
"""The deviation given to a logarithm that the data leave open: a factor of 7 either way."""
_COLDEST = 1e-3
_MOST_INERTIA = 0.999  # From 1 on there is no game.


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
    game: Game,
    u: Tensor,
    mean: Tensor,
    factor: Tensor,
    name: str,
    held: float | None,
    temperature: float,
) -> Posterior:
    """The posterior of a fit without a lag. ``name`` is "alpha" or "beta", which may be held."""
    return {
        "kind": "investment",
        "u": u,
        **_jointly_normal(game, mean, factor, name, held, temperature),
    }


def of_panel(
    game: Game,
    features: Tensor,
    mean: Tensor,
    factor: Tensor,
    name: str,
    held: float | None,
    temperature: float,
) -> Posterior:
    """The posterior of a fit with a lag, in which r is ``features`` times the coefficients."""
    return {
        "kind": "panel",
        "features": features,
        **_jointly_normal(game, mean, factor, name, held, temperature),
    }


def _jointly_normal(
    game: Game, mean: Tensor, factor: Tensor, name: str, held: float | None, temperature: float
) -> Posterior:
    wide = held is None and bool(factor[-1].norm() > UNIDENTIFIED_DEVIATION)
    if wide:
        factor = torch.cat([factor[:-1], factor[-1:] * STAND_IN_DEVIATION / factor[-1].norm()])
    # "price" is the released key for the value that is held, and serves for a budget too.
    fields = {"mean": mean, "factor": factor, "price": held, "temperature": temperature}
    mode = {} if name == "alpha" else {"mode": name}
    return {"game": game.state_dict(), "incomplete": wide, **fields, **mode}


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
    mode, temperature = posterior.get("mode", "alpha"), posterior["temperature"]
    _, scale, level = _scale_and_level(posterior, game, leading, random)
    game = game_behind(game, posterior["u"], scale, mode, level, temperature)
    return _Drawn(game, mode, level, temperature)


def _draw_panel(
    posterior: Posterior, game: Game, leading: tuple[int, ...], random: np.random.Generator
) -> _Drawn:
    mode = posterior.get("mode", "alpha")
    others, scale, level = _scale_and_level(posterior, game, leading, random)
    r, inertia = others[..., :-1] @ posterior["features"].T, others[..., -1:]
    priced = mode == "alpha" and posterior["price"] != 0
    game = settled_game(game, r, inertia.clamp_max(_MOST_INERTIA), scale, priced)
    return _Drawn(game, mode, level, posterior["temperature"])


def _scale_and_level(
    posterior: Posterior, game: Game, leading: tuple[int, ...], random: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Draws of the unknowns before the influence scale, of that scale, and of alpha or beta."""
    mean, factor, held = posterior["mean"], posterior["factor"], posterior["price"]
    x = mean + _standard_normal(random, (*leading, factor.shape[1]), mean) @ factor.T
    at = len(mean) - (2 if held is None else 1)
    scale = x[..., at : at + 1]
    if held != 0 or not game.signed:
        scale = scale.clamp_min(0.0)
    if held is not None:
        return x[..., :at], scale, torch.full_like(scale, held)
    level = x[..., -1:].exp()
    return x[..., :at], scale, level if posterior.get("mode") == "beta" else scale**2 * level


_SAMPLERS = {
    "normal": _draw_normal,
    "bounds": _draw_within_bounds,
    "investment": _draw_investment,
    "panel": _draw_panel,
}


def _standard_normal(random: np.random.Generator, shape: tuple[int, ...], like: Tensor) -> Tensor:
    return torch.from_numpy(random.normal(size=shape)).to(like)


def game_behind(
    game: Game, u: Tensor, scale: Tensor, mode: str, level: Tensor, temperature: float
) -> Game:
    """The game of which ``u`` is an equilibrium at this scale ``[..., 1]`` of influence."""
    game = _scaled(game, scale)
    m: Tensor | float = 1.0
    if mode == "beta":
        m = best_attention(game, u, beta=level, temperature=temperature)
    elif level.any():
        m = best_attention(game, u, level, temperature=temperature)
    r = game.cost * u - assumed_stake(game) - total_stake(game, u, m)
    return game.replace(r=_admissible(game, r))


def settled_game(game: Game, r: Tensor, inertia: Tensor, scale: Tensor, priced: bool) -> Game:
    """The game at which lagged play settles. The inertia and the scale are ``[..., 1]``.

    There ``u = inertia u + (r + P) / cost``, which is the best response at ``1 - inertia`` times
    the cost. A price acts through ``alpha * effort * cost``, so the effort makes up for that.
    """
    left = 1 - inertia
    game = _scaled(game, scale).replace(cost=game.cost * left, r=_admissible(game, r))
    return game.replace(effort=game.effort / _on_edges(game, left)) if priced else game


def _scaled(game: Game, scale: Tensor) -> Game:
    return game.replace(influence=game.influence * _on_edges(game, _admissible(game, scale)))


def _on_edges(game: Game, factor: Tensor) -> Tensor:
    return factor[..., None] if game.is_dense else factor


def _admissible(game: Game, values: Tensor) -> Tensor:
    """What would have to be negative is zero, unless the game is signed."""
    return values if game.signed else values.clamp_min(0.0)
