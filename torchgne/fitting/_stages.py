"""The stages of a fit: cool the temperature while the data ask for it, and settle the scales."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._core import ConvergenceError
from ..training._loop import Run
from ..training._steps import QuasiNewton
from . import _noise as scales
from ._likelihood import Likelihood, Prediction
from ._unknowns import TEMPERATURE, Noise

FIRST_TEMPERATURE = 0.5
_FLOORS = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
HOTTEST = 50.0
_MOST_STAGES = 20


@dataclass(frozen=True)
class Mode:
    """Where the stages ended."""

    x: Tensor
    noise: Noise
    prediction: Prediction
    free: Tensor
    """Which entries of x were estimated."""
    frozen: bool
    """Whether the temperature fell as low as it is allowed to."""
    problem: str | None
    """Why it did not converge, if so."""


def find_mode(
    run: Run,
    likelihood: Likelihood,
    log_alpha: Tensor,
    temperature: float | None,
    noise: Noise,
    held: dict[str, float],
) -> Mode:
    """A temperature of None is fitted. ``held`` names the scales that are not."""
    unknowns, floors = likelihood.unknowns, list(_FLOORS)
    x, prediction = _feasible(likelihood, log_alpha, max(FIRST_TEMPERATURE, temperature or 0))
    noise = replace(noise, **held)
    for number in range(_MOST_STAGES):
        floor = max(floors[0], temperature or 0)
        low, high = unknowns.bounds(x, floor, HOTTEST if temperature is None else floor)
        known = likelihood.information(prediction, noise)
        rule = QuasiNewton(scales.curvature(likelihood, x, known, noise), low, high, radius=2.0)
        objective = partial(likelihood.point, noise)
        name = f"temperature from {floor:g}"
        # In units of log-likelihood. Cold stages are stiff, and their last digits move nothing.
        tolerance = (1e-4 + 1e-6 * len(x)) * (100 if floor < 0.02 else 1)
        stage = run.minimize(name, objective, x.clamp(low, high), rule, tolerance)
        x = stage.x
        prediction = _predict(likelihood, x)
        at_floor = float(x[TEMPERATURE]) <= math.log(floors[0]) + 1e-9 and floor != temperature
        cooling = at_floor and len(floors) > 1
        new = scales.reestimate(likelihood, x, prediction, noise, held)
        new = scales.damped(noise, new, 1 / max(number + len(floors) - len(_FLOORS) - 2, 1))
        if not cooling and (at_floor or stage.ending == "blocked" or scales.settled(noise, new)):
            return Mode(x, noise, prediction, low < high, at_floor, _PROBLEMS.get(stage.ending))
        noise, floors = new, floors[cooling:]
    return Mode(x, noise, prediction, low < high, False, "the scales of its errors did not settle")


_PROBLEMS: dict[str | None, str] = {
    "limit": "it reached the limit of steps, which you can raise",
    "blocked": "better parameters lie past a tipping point, or where there is no equilibrium",
}


def _predict(likelihood: Likelihood, x: Tensor) -> Prediction:
    with likelihood.data.ranks.sharing_errors(), torch.no_grad():
        return likelihood.predict(x)


def _feasible(
    likelihood: Likelihood, log_alpha: Tensor, temperature: float
) -> tuple[Tensor, Prediction]:
    """The start, with attention made dearer until investment stays finite."""
    for dearer in range(20):
        x = likelihood.unknowns.start(log_alpha + dearer, temperature)
        try:
            return x, _predict(likelihood, x)
        except ConvergenceError as error:
            failure = error
    raise ConvergenceError(f"the fit found no price to start from: {failure}")
