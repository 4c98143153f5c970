"""Estimating the scales of errors and priors between stages, by empirical Bayes."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..analysis._attention import best_attention
from ._likelihood import LEAST_DEVIATION, Information, Likelihood, Prediction
from ._unknowns import COLD, LEVEL, R_LEVEL, Noise

_LEAST_DISPERSION = 1e-6
_SCALES = ("spread", "r_spread", "dispersion", "investment")


def reestimate(
    likelihood: Likelihood, x: Tensor, prediction: Prediction, noise: Noise, held: dict[str, float]
) -> Noise:
    """The scales that the residuals at the mode ``x`` call for, except for those ``held``."""
    data, unknowns = likelihood.data, likelihood.unknowns
    known, (_, own, r) = likelihood.information(prediction, noise), unknowns.parts(x)
    new: dict[str, float] = {}
    # Each player's own parameters use up part of the observations that inform them.
    used = x.new_zeros(2)
    if unknowns.prices.shrunk:
        # On the plateaus of cold attention, the linear model behind this estimate fails.
        if "spread" not in held and prediction.temperature > COLD:
            new["spread"], new["spread_doubt"] = _spread(own - x[LEVEL], known.alpha, noise.spread)
        used += (torch.stack(known[:2]) / (known.alpha + noise.spread**-2)).sum(1)
    else:
        used += len(own) * torch.stack(known[:2]).sum(1) / known.alpha.sum().clamp_min(1e-30)
    if unknowns.fits_r:
        new["r_spread"] = _spread(r - x[R_LEVEL], known.r, noise.r_spread)[0]
        used += (torch.stack(known[2:4]) / (known.r + noise.r_spread**-2)).sum(1)
    if data.attention_count and data.kind != "yes/no":
        m, seen = prediction.m, data.trials > 0
        squares = data.ranks.total(data.trials * (data.share - m) ** 2)
        expected = data.ranks.total(seen * m * (1 - m)) * _left(data.attention_count, used[0])
        least = 1.0 if data.kind == "counts" else _LEAST_DISPERSION
        most = math.inf if data.kind == "counts" else 1.0
        new["dispersion"] = min(max(squares / max(expected, 1e-30), least), most)
    if count := data.investment_count:
        squares = data.ranks.total(likelihood.investment_errors(prediction) ** 2)
        deviation = math.sqrt(squares / (count * _left(count, used[1])))
        new["investment"] = max(deviation, LEAST_DEVIATION)
    noise = replace(noise, **new | held)
    if unknowns.prices.shrunk and "tilt" not in held:
        noise = replace(noise, tilt=_tilt(likelihood, prediction, noise))
    return noise


def damped(old: Noise, new: Noise, share: float) -> Noise:
    """Part of the way from the old scales to the new, since full updates can oscillate."""
    scales = {s: getattr(old, s) ** (1 - share) * getattr(new, s) ** share for s in _SCALES}
    return replace(new, **scales, tilt=old.tilt + share * (new.tilt - old.tilt))


def settled(old: Noise, new: Noise) -> bool:
    close = all(math.isclose(getattr(old, s), getattr(new, s), rel_tol=0.03) for s in _SCALES)
    return close and math.isclose(old.tilt, new.tilt, rel_tol=0.05, abs_tol=0.5)


def curvature(likelihood: Likelihood, x: Tensor, known: Information, noise: Noise) -> Tensor:
    """A guess at the diagonal of the objective's Hessian."""
    unknowns = likelihood.unknowns
    (_, own, r), prices = unknowns.parts(x), unknowns.prices
    level = len(own) / noise.spread**2 if prices.shrunk else float(known.alpha.sum())
    scalars = x.new_tensor([level, known.temperature, known.strength, len(r) / noise.r_spread**2])
    on_r = (known.r + noise.r_spread**-2)[: len(r)]
    return torch.cat([scalars + 1, prices.curvature(known.alpha, own, noise.spread), on_r])


def _left(count: int, used: Tensor) -> float:
    return max(1 - float(used) / count, 0.05)


def _spread(deviations: Tensor, information: Tensor, spread: float) -> tuple[float, float]:
    """The spread's posterior median, and the deviation of its logarithm.

    They come from the linear model that matches the loss at its mode. The most likely spread is
    often zero in small samples, and its intervals far too narrow.
    """
    scores = deviations * (information + spread**-2)
    grid = np.linspace(-6.0, 1.6, 40)
    for _ in range(2):
        density = torch.stack([_evidence(scores, information, math.exp(s)) for s in grid])
        weight = density.softmax(0).cpu().numpy()
        levels = [0.001, 0.16, 0.5, 0.84, 0.999]
        first, low, median, high, last = np.interp(levels, weight.cumsum() - weight / 2, grid)
        grid = np.linspace(first, last, len(grid))
    return math.exp(median), float(high - low) / 2


def _evidence(scores: Tensor, information: Tensor, spread: float) -> Tensor:
    """The log density of log spread, with the level integrated out and a half-Cauchy prior."""
    shrink = 1 / (1 + spread**2 * information)
    on_level = (information * shrink).sum() + 1e-12
    fit = (scores**2 * spread**2 * shrink).sum() + (scores * shrink).sum() ** 2 / on_level
    return (fit + shrink.log().sum() - on_level.log()) / 2 + math.log(spread / (1 + spread**2))


def _tilt(likelihood: Likelihood, prediction: Prediction, noise: Noise) -> float:
    game, alpha, heat, u, _ = prediction
    warmer = heat * 1.01
    nudged = Prediction(game, alpha, warmer, u, best_attention(game, u, alpha, temperature=warmer))
    before, after = (
        (likelihood.information(state, noise).alpha + noise.spread**-2).log().sum()
        for state in (prediction, nudged)
    )
    return float(after - before) / (2 * math.log(1.01))
