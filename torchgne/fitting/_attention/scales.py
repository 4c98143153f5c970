"""Estimating the scales of errors and priors between stages, by empirical Bayes.

The spread of each set of effects comes from its marginal likelihood in the linearized model.
The scales of the errors are moment estimates:

    variance = sum of squared residuals / (observations - degrees of freedom that the effects use)

Where pairs are observed in several snapshots, the squared sums of each pair's residuals give the
correlation c of its n answers, and the design effect ``1 + (n - 1) c``.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .._posterior.effects import PriorMean, estimate_spread
from .._posterior.linear import as_array
from .._posterior.parameters import TEMPERATURE
from .likelihood import LEAST_DEVIATION
from .linearization import Linearization
from .observations import Observations
from .unknowns import Scales

COLD = 0.05
"""Below this temperature, attention is all but exact."""

_LEAST_DISPERSION = 1e-6
_LEAST_FREEDOM = 0.05  # A fit that uses up all its data still needs a positive divisor.
_LARGEST_SPREAD = math.exp(1.6)  # In logarithms, this spans eight orders of magnitude.
_LARGEST_NEIGHBOR_SPREAD = 20.0  # In logits, which grow as the temperature falls.
_SCALES = ("spread", "r_spread", "neighbor_spread", "dispersion", "design_effect", "investment")


def reestimate(
    linearization: Linearization, scales: Scales, held: dict[str, Any]
) -> tuple[Scales, frozenset[str]]:
    """The scales that the residuals at a mode call for, and the names of those that were estimated.

    The others are ``held``, or stay as they were because the data say nothing of them.
    """
    likelihood, prediction = linearization.likelihood, linearization.prediction
    data, unknowns = likelihood.data, likelihood.unknowns
    new: dict[str, Any] = {}
    if not unknowns.fits_effort:
        variances = linearization.covariance(scales).diagonal
        new |= _spreads(linearization, np.zeros(len(variances)), variances, scales)
    elif (found := linearization.variational(scales)).settled:
        new |= _spreads(linearization, found.step, found.variances, scales)
        slopes = unknowns.adjustment(linearization.x, scales)[1] - found.gradient
        new["adjustment"] = float(slopes[TEMPERATURE])
        new["adjusted_at"] = float(prediction.temperature)
        new["pair_adjustment"] = tuple(slopes[unknowns.positions.pair.numpy()].tolist())
    used_answers, used_investments = _degrees_of_freedom(linearization, scales)
    if data.attention_count:
        new |= _answer_scales(data, prediction.m, used_answers, scales)
    if count := data.investment_count:
        squares = data.ranks.total(likelihood.investment_errors(prediction) ** 2)
        deviation = math.sqrt(squares / (count * _freedom(count, used_investments)))
        new["investment"] = max(deviation, LEAST_DEVIATION)
    if "spread" in held:
        new.pop("spread_error", None)
    scales = replace(scales, **new | held)
    # The attention model skips the Cox-Reid term if its variational step did not settle, and under
    # a budget: there the information that a player's effect loses as t rises goes to the efforts,
    # which that term does not see.
    skipped = unknowns.fits_effort and (unknowns.mode == "beta" or "adjustment" not in new)
    if unknowns.has_player_effects and not skipped and "adjustment" not in held:
        adjustment = new.get("adjustment", 0.0) + linearization.adjustment(scales)
        scales = replace(scales, adjustment=adjustment)
    return scales, frozenset(new.keys() - held.keys())


def damped(old: Scales, new: Scales, share: float) -> Scales:
    """Part of the way from the old scales to the new, since full updates can oscillate."""
    between = {s: getattr(old, s) ** (1 - share) * getattr(new, s) ** share for s in _SCALES}
    adjustment = old.adjustment + share * (new.adjustment - old.adjustment)
    return replace(new, **between, adjustment=adjustment)


def settled(old: Scales, new: Scales) -> bool:
    """Whether two sets of scales differ by much less than their own sampling error."""
    close = all(math.isclose(getattr(old, s), getattr(new, s), rel_tol=0.03) for s in _SCALES)
    return close and math.isclose(old.adjustment, new.adjustment, rel_tol=0.05, abs_tol=0.5)


def _spreads(
    linearization: Linearization, step: np.ndarray, variances: np.ndarray, scales: Scales
) -> dict[str, float]:
    """The new spreads, from a posterior of the effects whose mean lies ``step`` from its mode."""
    unknowns, new = linearization.likelihood.unknowns, dict[str, float]()
    positions = unknowns.positions
    deviations = unknowns.deviations(linearization.x + torch.from_numpy(step).to(linearization.x))

    def spread(
        block: torch.Tensor, current: float, largest: float, mean: PriorMean | None = None
    ) -> tuple[float, float]:
        index = block.numpy()
        return estimate_spread(deviations[index], variances[index], current, largest, mean)

    # On the plateaus of cold attention, the linear model behind this estimate fails.
    if unknowns.has_player_effects and linearization.prediction.temperature > COLD:
        slopes = positions.regression.numpy()
        priors = unknowns.prior_deviations(scales)[slopes]
        mean = PriorMean(as_array(unknowns.regressors), deviations[slopes], priors)
        new["spread"], new["spread_error"] = spread(
            positions.own, scales.spread, _LARGEST_SPREAD, mean=mean
        )
    if len(positions.r):
        new["r_spread"], _ = spread(positions.r, scales.r_spread, _LARGEST_SPREAD)
    if len(positions.neighbor):
        found = spread(positions.neighbor, scales.neighbor_spread, _LARGEST_NEIGHBOR_SPREAD)
        new["neighbor_spread"], new["neighbor_spread_error"] = found
    return new


def _degrees_of_freedom(linearization: Linearization, scales: Scales) -> tuple[float, float]:
    """How many answers, and how many investments, the effects use up: the hat matrix's trace."""
    unknowns, weights = linearization.likelihood.unknowns, linearization.weights(scales)
    masks = (linearization.is_answer, ~linearization.is_answer)
    known = np.stack([linearization.information(weights * mask) for mask in masks])
    priors = unknowns.prior_deviations(scales) ** -2
    positions = unknowns.positions
    effects = torch.cat([positions.own, positions.r, positions.neighbor, positions.pair]).numpy()
    answers, investments = (known / (known.sum(0) + priors))[:, effects].sum(1)
    return float(answers), float(investments)


def _answer_scales(
    data: Observations, m: torch.Tensor, used: float, scales: Scales
) -> dict[str, float]:
    """The dispersion and the design effect, when the effects use up ``used`` answers."""
    residuals = data.trials.sqrt() * (data.share - m)
    deviations = (data.trials > 0) * (m * (1 - m)).sqrt()
    expected, dispersion = max(data.ranks.total(deviations**2), 1e-30), 1.0
    if data.kind != "yes/no":
        freedom = _freedom(data.attention_count, used * scales.design_effect)
        dispersion = data.ranks.total(residuals**2) / (expected * freedom)
        # Counts vary at least as the binomial does, and fractions at most as yes/no answers do.
        least, most = (1.0, math.inf) if data.kind == "counts" else (_LEAST_DISPERSION, 1.0)
        dispersion = min(max(dispersion, least), most)
    if data.cluster_size == 1:
        return {"dispersion": dispersion}
    # With correlation c, the sums' squares come to (1 - c) `expected` + c `if_identical`.
    freedom = _freedom(int((data.repeats > 0).sum()), used)
    observed = float(data.by_pair(residuals).square().sum()) / (dispersion * freedom)
    if_identical = float(data.by_pair(deviations).square().sum())
    correlation = min(max((observed - expected) / max(if_identical - expected, 1e-30), 0.0), 1.0)
    return {"dispersion": dispersion, "design_effect": 1 + (data.cluster_size - 1) * correlation}


def _freedom(count: int, used: float) -> float:
    """The share of the observations that is left to show their error."""
    return max(1 - used / count, _LEAST_FREEDOM)
