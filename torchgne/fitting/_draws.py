"""Scenarios drawn from a fit's uncertainty.

A posterior is a dict of tensors and plain values, so pickles and result folders can hold it.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import Game, check_count, check_seed, in_working_precision, total_stake
from ..analysis._attention import best_attention
from ._bounds import AlphaBounds
from ._estimates import HOPELESS
from ._linear import Covariance, as_array
from ._parameters import INFLUENCE, TEMPERATURE, Parametrization
from ._uncertainty import tangents
from ._unknowns import Unknowns

Posterior = dict[str, Any]
"""Its "kind", its "game" as a state dict, and the arguments of that kind's sampler."""

_STAND_IN_DEVIATION = 1.0  # Of a logarithm that the data leave open: a factor of 7 either way.
_MODULE_PROBES = 32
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


def normal(
    game: Game,
    unknowns: Unknowns,
    x: Tensor,
    covariance: Covariance,
    temperature: float | None,
    hottest: float,
) -> Posterior:
    """x is normal. The temperature is held if it is given."""
    form, at, (factor, rest) = unknowns.form, unknowns.at, covariance
    logarithms = torch.cat([at.scalars[[TEMPERATURE, INFLUENCE]], at.own, at.r]).numpy()
    if unknowns.network is not None:
        # A module cannot be stored, so its output takes the place of its weights, to first order.
        first, size = len(x) - len(at.module), unknowns.game.num_players
        probes = np.random.default_rng(0).normal(size=(len(x), _MODULE_PROBES))
        of_weights = np.sqrt(rest * (np.arange(len(x)) >= first) / _MODULE_PROBES)
        factor = np.hstack([factor, of_weights[:, None] * probes])
        moves = as_array(tangents(unknowns.offset, x, factor.T)).T  # type: ignore[arg-type]
        factor, rest = np.vstack([factor[:first], moves]), np.append(rest[:first], np.zeros(size))
        x = torch.cat([x[:first], torch.as_tensor(unknowns.offset(x))])
        form = replace(form, sizes=(*form.sizes[:-1], size))
        # The weights and the constant are not identified apart, so only their sum is judged.
        own = factor[at.own.numpy()][form.member_of.cpu().numpy()] * float(form.unit(x))
        widest = np.abs(np.vstack([factor[[TEMPERATURE, INFLUENCE]], own + moves])).max(0)
    else:
        widest = np.abs(factor[logarithms]).max(0)
    open_columns, open_entries = widest > HOPELESS, logarithms[rest[logarithms] > HOPELESS**2]
    factor = factor * np.where(open_columns, _STAND_IN_DEVIATION / np.maximum(widest, 1.0), 1.0)
    deviations = np.sqrt(rest)
    deviations[open_entries] = _STAND_IN_DEVIATION
    return {
        "kind": "normal",
        "game": game.state_dict(),
        "incomplete": bool(open_columns.any() or len(open_entries)),
        "form": form.stored(),
        "mean": x,
        "factor": torch.from_numpy(factor).to(x),
        "deviations": torch.from_numpy(deviations).to(x),
        "temperature": temperature,
        "hottest": hottest,
    }


def within_bounds(
    game: Game, mode: str, bounds: AlphaBounds, level: Tensor, member_of: Tensor
) -> Posterior:
    """Each group's level is log-uniform between its bounds, and held if one is missing."""
    closed = (bounds.low > 0) & bounds.high.isfinite()
    low, high = (torch.where(closed, end, level) for end in bounds)
    ends = {"low": low, "high": high, "member_of": member_of}
    return {"kind": "bounds", "game": game.state_dict(), "mode": mode, "incomplete": False, **ends}


def of_investment(
    game: Game, u: Tensor, mean: Tensor, factor: Tensor, price: float | None, temperature: float
) -> Posterior:
    """The influence scale and ``log(alpha / scale^2)`` are normal. A ``price`` holds alpha."""
    wide = price is None and bool(factor[1].norm() > HOPELESS)
    if wide:
        factor = torch.stack([factor[0], factor[1] * _STAND_IN_DEVIATION / factor[1].norm()])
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
    form = Parametrization.from_stored(posterior["form"])
    module_output = form.parts(x).module
    scenario = form.scenario(x, game, module_output if module_output.shape[-1] else 0.0)
    temperature = scenario.temperature if held is None else held
    return _Drawn(scenario.game, form.mode, scenario.log_level.exp(), temperature)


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
