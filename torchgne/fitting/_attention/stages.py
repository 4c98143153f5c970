"""The search for the posterior's mode, in stages.

Each stage holds the scales of the errors and priors, and minimizes minus the log posterior by
L-BFGS, preconditioned with the covariance of the linearized model. Between stages:

- If the temperature has come to rest on its floor, the floor is lowered. At a low temperature the
  likelihood has plateaus, which would trap a start from far away.
- The scales are estimated again from the residuals. After a few stages the updates are damped.

The search ends when the floor stays and the scales have settled.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._core import ConvergenceError
from ...training._internal import QuasiNewton, Run
from .._posterior.parameters import TEMPERATURE
from .likelihood import Likelihood, Prediction
from .linearization import Linearization
from .scales import damped, reestimate, settled
from .unknowns import Scales, Unknowns

FIRST_TEMPERATURE = 0.5
_FLOORS = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
"""The least temperature of successive stages."""
_MOST_STAGES = 20
_UNDAMPED_STAGES = 3
_LONGEST_STEP = 2.0  # In logarithms and logits, beyond which a quadratic model is worthless.
_MOST_STARTS = 20
_MODULE_STAGE = ", with a module"
_FAILURES: dict[str | None, str] = {
    "limit": "it reached the limit of steps, which you can raise",
    "blocked": "better parameters lie past a tipping point, or where there is no equilibrium",
}


def highest_temperature(unknowns: Unknowns) -> float:
    """The limit on t. Effort is exp(t times a few logits), and must fit in float32."""
    return 10.0 if unknowns.fits_effort else 50.0


@dataclass(frozen=True)
class Optimum:
    """The posterior's mode, where the stages ended."""

    linearization: Linearization
    scales: Scales
    at_lowest_temperature: bool
    """Whether the temperature fell as low as it is allowed to."""
    failure: str | None
    """Why the search did not converge, or None if it did."""
    estimated: frozenset[str]
    """The names of the scales that the last stage estimated from the data."""

    @property
    def x(self) -> Tensor:
        return self.linearization.x

    @property
    def likelihood(self) -> Likelihood:
        return self.linearization.likelihood

    @property
    def prediction(self) -> Prediction:
        return self.linearization.prediction


def find_optimum(
    run: Run,
    likelihood: Likelihood,
    log_level: Tensor,
    temperature: float | None,
    held: dict[str, Any],
) -> Optimum:
    """The posterior's mode, searched from these log levels.

    Args:
        temperature: the value to hold it at, or None to fit it.
        held: the fields of ``Scales`` that are not estimated, with their values.
    """
    unknowns, scales, floors_passed = likelihood.unknowns, replace(Scales(), **held), 0
    x, prediction = _start(run, likelihood, log_level, max(FIRST_TEMPERATURE, temperature or 0))
    linearization = None
    for number in range(_MOST_STAGES):
        floor = max(_FLOORS[floors_passed], temperature or 0)
        ceiling = highest_temperature(unknowns) if temperature is None else floor
        low, high = unknowns.bounds(x, floor, ceiling)
        linearization = linearization or Linearization(likelihood, x, prediction, low < high)
        covariance = linearization.covariance(scales)
        factor, diagonal = (torch.from_numpy(part).to(x) for part in covariance)
        rule = QuasiNewton(1 / diagonal, low, high, _LONGEST_STEP, factor=factor)
        name = _stage_name(floor, unknowns, scales)
        # In log-likelihood. At a low temperature steps are short, and the last ones move nothing.
        tolerance = (1e-4 + 1e-6 * len(x)) * (100 if floor < 0.02 else 1)
        objective = partial(likelihood.point, scales)
        stage = run.minimize(name, objective, x.clamp(low, high), rule, tolerance)
        x = stage.x
        linearization = Linearization(likelihood, x, _predict(likelihood, x), low < high)
        at_floor = bool(x[TEMPERATURE] <= low[TEMPERATURE] + 1e-9) and floor != temperature
        lower_floor = at_floor and floors_passed < len(_FLOORS) - 1
        # Steps of 1, 1/2, 1/3, ... toward the new scales average out any oscillation.
        share = 1 / max(number - floors_passed - _UNDAMPED_STAGES + 1, 1)
        undamped, estimated = reestimate(linearization, scales, held)
        new = damped(scales, undamped, share)
        if not lower_floor and (at_floor or stage.ending == "blocked" or settled(scales, new)):
            scales = replace(
                scales,
                spread_error=new.spread_error,
                neighbor_spread_error=new.neighbor_spread_error,
            )
            return Optimum(linearization, scales, at_floor, _FAILURES.get(stage.ending), estimated)
        scales = new
        if lower_floor:
            floors_passed += 1
    assert linearization is not None
    return Optimum(
        linearization, scales, False, "the scales of its errors did not settle", estimated
    )


def _stage_name(floor: float, unknowns: Unknowns, scales: Scales) -> str:
    """The name under which a checkpoint holds a stage, so its wording is a file format.

    A stage resumes only under its own name. So the name mentions what release 0.1 did otherwise.
    """
    name = f"temperature from {floor:g}"
    if unknowns.module is not None:
        name += _MODULE_STAGE
    if scales.design_effect > 1:
        name += ", clustered"
    return name


def _predict(likelihood: Likelihood, x: Tensor) -> Prediction:
    with likelihood.data.ranks.sharing_errors(), torch.no_grad():
        return likelihood.predict(x)


def _start(
    run: Run, likelihood: Likelihood, log_level: Tensor, temperature: float
) -> tuple[Tensor, Prediction]:
    """The start, with attention made scarcer until investment stays finite."""
    unknowns, saved = likelihood.unknowns, run.last_saved
    if unknowns.module is not None and saved is not None and _MODULE_STAGE not in saved.name:
        # Release 0.1 had other unknowns for a module, so its checkpoint serves only as a start.
        x = unknowns.from_version_1(saved.x.to(log_level))
        return x, _predict(likelihood, x)
    scarcer = 1.0 if unknowns.mode == "alpha" else -0.5
    for attempt in range(_MOST_STARTS):
        x = unknowns.start(log_level + attempt * scarcer, temperature)
        try:
            return x, _predict(likelihood, x)
        except ConvergenceError as error:
            failure = error
    raise ConvergenceError(f"the fit found no {unknowns.mode} to start from: {failure}")
