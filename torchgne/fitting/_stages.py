"""The stages of a fit: cool the temperature while the data ask for it, and settle the scales."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core import ConvergenceError
from ..training._internal import QuasiNewton, Run
from ._likelihood import Likelihood, Prediction
from ._linearization import Linearization
from ._parameters import TEMPERATURE
from ._scales import damped, reestimate, settled
from ._unknowns import Scales, Unknowns

FIRST_TEMPERATURE = 0.5
_FLOORS = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
"""The least temperature of successive stages. Cold attention has plateaus that trap a far start."""
_MOST_STAGES = 20
_UNDAMPED_STAGES = 3
_LONGEST_STEP = 2.0  # In logarithms and logits, beyond which a quadratic model is worthless.
_MOST_STARTS = 20
_MODULE_STAGE = ", with a module"
_PROBLEMS: dict[str | None, str] = {
    "limit": "it reached the limit of steps, which you can raise",
    "blocked": "better parameters lie past a tipping point, or where there is no equilibrium",
}


def hottest(unknowns: Unknowns) -> float:
    """The highest temperature. Effort is exp(t times a few logits), and must fit in float32."""
    return 10.0 if unknowns.fits_effort else 50.0


@dataclass(frozen=True)
class Optimum:
    """The posterior's mode, where the stages ended."""

    linear: Linearization
    scales: Scales
    frozen: bool
    """Whether the temperature fell as low as it is allowed to."""
    problem: str | None
    """Why it did not converge, if so."""

    @property
    def x(self) -> Tensor:
        return self.linear.x

    @property
    def prediction(self) -> Prediction:
        return self.linear.prediction


def find_optimum(
    run: Run,
    likelihood: Likelihood,
    log_level: Tensor,
    temperature: float | None,
    held: dict[str, Any],
) -> Optimum:
    """A temperature of None is fitted. ``held`` has the scales that are not."""
    unknowns, scales, cooled = likelihood.unknowns, replace(Scales(), **held), 0
    x, prediction = _start(run, likelihood, log_level, max(FIRST_TEMPERATURE, temperature or 0))
    linear = None
    for number in range(_MOST_STAGES):
        floor = max(_FLOORS[cooled], temperature or 0)
        low, high = unknowns.bounds(x, floor, hottest(unknowns) if temperature is None else floor)
        linear = linear or Linearization(likelihood, x, prediction, low < high)
        factor, rest = (torch.from_numpy(part).to(x) for part in linear.covariance(scales))
        rule = QuasiNewton(1 / rest, low, high, _LONGEST_STEP, factor=factor)
        # A stage resumes from a checkpoint only under its own name, so the name says what differs.
        name = f"temperature from {floor:g}" + _MODULE_STAGE * (unknowns.module is not None)
        name += ", clustered" * (scales.design_effect > 1)
        # In units of log-likelihood. Cold stages are stiff, and their last digits move nothing.
        tolerance = (1e-4 + 1e-6 * len(x)) * (100 if floor < 0.02 else 1)
        objective = partial(likelihood.point, scales)
        stage = run.minimize(name, objective, x.clamp(low, high), rule, tolerance)
        x = stage.x
        linear = Linearization(likelihood, x, _predict(likelihood, x), low < high)
        at_floor = bool(x[TEMPERATURE] <= low[TEMPERATURE] + 1e-9) and floor != temperature
        cooling = at_floor and cooled < len(_FLOORS) - 1
        share = 1 / max(number - cooled - _UNDAMPED_STAGES + 1, 1)
        new = damped(scales, reestimate(linear, scales, held), share)
        if not cooling and (at_floor or stage.ending == "blocked" or settled(scales, new)):
            errors = {k: getattr(new, k) for k in ("spread_error", "neighbor_spread_error")}
            return Optimum(linear, replace(scales, **errors), at_floor, _PROBLEMS.get(stage.ending))
        scales, cooled = new, cooled + cooling
    assert linear is not None
    return Optimum(linear, scales, False, "the scales of its errors did not settle")


def _predict(likelihood: Likelihood, x: Tensor) -> Prediction:
    with likelihood.data.ranks.sharing_errors(), torch.no_grad():
        return likelihood.predict(x)


def _start(
    run: Run, likelihood: Likelihood, log_level: Tensor, temperature: float
) -> tuple[Tensor, Prediction]:
    """The start, with attention made scarcer until investment stays finite."""
    unknowns, saved = likelihood.unknowns, run.last_saved
    if unknowns.module is not None and saved is not None and _MODULE_STAGE not in saved.name:
        x = unknowns.from_version_1(saved.x.to(log_level))
        return x, _predict(likelihood, x)
    scarcer = 1.0 if unknowns.form.mode == "alpha" else -0.5
    for attempt in range(_MOST_STARTS):
        x = unknowns.start(log_level + attempt * scarcer, temperature)
        try:
            return x, _predict(likelihood, x)
        except ConvergenceError as error:
            failure = error
    raise ConvergenceError(f"the fit found no {unknowns.form.mode} to start from: {failure}")
