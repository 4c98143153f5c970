"""Newton's method, with the stopping rules and the error bound of ``solvers/newton.py``."""

import math

from ...precision import RESIDUAL_ULPS
from ..newton import (
    AMPLIFICATION_TOL,
    FOLD_CLEARANCE,
    HOPELESS_RESIDUAL,
    MOST_INCREASES,
    MOST_NEWTON_STEPS,
    ON_EQUILIBRIUM_ULPS,
    STAGNANT_ULPS,
    TYPICAL_CONDITION,
)
from .games import copy
from .limits import EPS, ROUNDING_BAND
from .linear import solve_linear
from .native import call, kernel
from .rows import respond, row_product, scale, store_row
from .state import Worker
from .threads import larger, max_of_all, spend, wait

# The forcing term of inexact Newton: the linear residual over the nonlinear one, r, is 10 r.
_FORCING_SLOPE, _LEAST_FORCING, _MOST_FORCING = 10.0, 1e-6, 0.1
_AMPLIFICATION_GOAL = 0.07


@kernel
def refine(worker: Worker, tol: float, max_sweeps: int) -> bool:
    """Take Newton steps from the iterate. If they find an equilibrium, bound its error."""
    copy(worker, worker.iterate, worker.u)
    _linearize(worker)
    worker.condition, before = TYPICAL_CONDITION, worker.iterations
    # The residual that is needed depends on the condition, which is known only at the end.
    for attempt in range(3):
        wanted = min(FOLD_CLEARANCE / worker.condition, tol)
        goal = max((2 - attempt) / 4 * wanted / worker.condition, RESIDUAL_ULPS * EPS)
        _take_steps(worker, goal, max_sweeps)
        residual = worker.residual
        if not residual <= max(tol, STAGNANT_ULPS * EPS):
            return False
        if not _bound_amplification(worker, max_sweeps):
            # An unstable equilibrium counts only if the iteration already stood on it.
            if residual > ON_EQUILIBRIUM_ULPS * EPS or worker.iterations > before:
                return False
            worker.condition = 1.0
            for i in range(worker.first, worker.last):
                worker.amplification[i] = 1.0
        # The factor 2 covers a fold, where the linear estimate is half the distance.
        worker.error = error = 2 * worker.condition * (residual + EPS)
        if error <= min(FOLD_CLEARANCE / worker.condition, tol):
            return True
        if residual <= RESIDUAL_ULPS * EPS or residual > goal:
            return error <= tol or (residual <= STAGNANT_ULPS * EPS and error < 1)
    return False


@kernel
def _take_steps(worker: Worker, goal: float, max_sweeps: int) -> None:
    """Until the residual meets its goal or stops falling."""
    u, lowest, increases = worker.u, HOPELESS_RESIDUAL, 0
    for _ in range(MOST_NEWTON_STEPS):
        residual = worker.residual
        increases += residual >= lowest
        lowest = min(lowest, residual)
        hopeful = increases < MOST_INCREASES and residual < HOPELESS_RESIDUAL
        if residual <= goal or not hopeful or worker.iterations >= worker.job.max_iter:
            return
        # Half the goal is enough, provided that the step gains something.
        forcing = min(max(_FORCING_SLOPE * residual, _LEAST_FORCING), _MOST_FORCING)
        linear_goal = max(forcing * residual, min(goal, residual / 4) / 2)
        if not solve_linear(worker, linear_goal, max_sweeps):
            return
        for i in range(worker.first, worker.last):
            u[i] = max(u[i] + worker.x[i] * scale(u[i]), worker.r[i] / worker.cost[i])
        worker.iterations += 1
        _linearize(worker)


@kernel
def _linearize(worker: Worker) -> None:
    """The relative residual ``b``, and ``J_ij = (dT_i / du_j) u_j / u_i``, which has no unit."""
    u, row, residual = worker.u, worker.row, 0.0
    row.band = ROUNDING_BAND
    wait(worker)
    for i in range(worker.first, worker.last):
        per_u = 1 / scale(u[i])
        worker.b[i] = (respond(worker, i, u) - u[i]) * per_u
        residual = larger(residual, abs(worker.b[i]))
        call(worker.job.rule.slopes, row)
        factor = per_u / worker.cost[i]
        for p in range(row.packs):
            row.out[p] *= row.stake[p] * factor
        store_row(worker, i, row.out, worker.jacobian)
    residual = max_of_all(worker, residual)
    worker.residual = residual if spend(worker) else math.inf


@kernel
def _bound_amplification(worker: Worker, max_sweeps: int) -> bool:
    """Find ``w >= J w + 1``, and say whether the equilibrium is stable.

    For J >= 0, a positive w with ``w > J w`` proves that the spectral radius is below 1.
    """
    w, rule = worker.amplification, worker.job.rule
    # The residual waits in w, in case there are more steps to take.
    for i in range(worker.first, worker.last):
        w[i], worker.b[i] = worker.b[i], 1.0
    goal, slack = _AMPLIFICATION_GOAL, 0.0
    while not slack >= 1 - AMPLIFICATION_TOL and goal > EPS:
        if not solve_linear(worker, goal, max_sweeps):
            break
        wait(worker)
        shortfall = -math.inf
        for i in range(worker.first, worker.last):
            shortfall = larger(shortfall, row_product(worker, i, worker.x) - worker.x[i])
        slack, goal = -max_of_all(worker, shortfall), goal * goal
    largest, most_negative = 0.0, 0.0
    for i in range(worker.first, worker.last):
        worker.b[i], w[i] = w[i], abs(worker.x[i]) / (1 - AMPLIFICATION_TOL)
        largest, most_negative = max(largest, w[i]), max(most_negative, -worker.x[i])
    worker.condition = max_of_all(worker, largest)
    signs_fit = max_of_all(worker, most_negative) == 0 or not rule.monotone
    return slack >= 1 - AMPLIFICATION_TOL and signs_fit
