"""Finding the selected equilibrium of each game, in the rounds of ``solvers/forward.py``."""

import math

import numpy as np

from ..forward import EXISTENCE_TOL
from ..newton import ON_EQUILIBRIUM_ULPS
from ..status import Status
from .games import copy, cut_memory, read_players, take_game, write_edges, write_players
from .limits import CEILING, EPS, LEAST_INVESTMENT
from .native import call, inline, kernel
from .newton import refine
from .proofs import is_selected, runs_away
from .rows import respond, store_row
from .state import Worker
from .sweeps import open_work_list, sweep
from .threads import max_of_all, stopped, wait

CONVERGED, SLOW, RUNAWAY = int(Status.CONVERGED), int(Status.SLOW), int(Status.RUNAWAY)
RATIONAL_RUNAWAY, ROUNDING = int(Status.RATIONAL_RUNAWAY), int(Status.ROUNDING)

_FIRST_SWEEPS, _MOST_SWEEPS = 16, 1024
_NEAR = 0.02  # Once sweeps change u by less than this, few rows still change whom they watch.
_TIGHTENING = 16  # Of that change, each time that it was not near enough.
_LINEAR_SWEEPS = 8  # For each sweep of the round: what is slow to iterate is ill-conditioned.
_SMALLEST_SINGLE = float(np.finfo(np.float32).tiny)


def solve_games(worker: Worker) -> float:
    job = worker.job
    cut_memory(worker)
    while take_game(worker):
        status, descend = CONVERGED, job.greatest and job.rule.priced and not job.init.given
        if descend:
            status = _start_at_the_top(worker)
        if job.init.given:
            read_players(worker, job.init, worker.iterate)
        elif status != CONVERGED or not descend:
            _start_at_the_bottom(worker)
        # From any other start the limit can depend on the order, and is that of Jacobi's.
        worker.ordered = not (job.init.given and job.rule.priced)
        worker.row.falling, worker.row.rising = not descend, descend or job.init.given
        worker.lean = 0.0 if job.init.given else 1.0 if descend else -1.0
        failed_error = worker.error
        own_status = _iterate(worker, job.tol, job.rule.priced != 0)
        if status != CONVERGED:
            worker.error = failed_error
        _write_results(worker, own_status if status == CONVERGED else status)
    return 0.0


@inline
def _start_at_the_bottom(worker: Worker) -> None:
    for i in range(worker.first, worker.last):
        worker.iterate[i] = worker.r[i] / worker.cost[i]


@kernel
def _start_at_the_top(worker: Worker) -> int:
    """At the fully rational equilibrium, which is above every other, if it exists."""
    job, idle = worker.job, 0.0
    for i in range(worker.first, worker.last):
        worker.level[i] = 0.0
        idle = max(idle, 1.0 * (worker.r[i] == 0))
    worker.ordered, status = True, CONVERGED
    if max_of_all(worker, idle):
        # Players who invest nothing at full attention may still be able to sustain each other.
        copy(worker, worker.cost, worker.r)
        _start_at_the_bottom(worker)
        status = _iterate(worker, EXISTENCE_TOL, False)
        read_players(worker, job.inputs.r, worker.r)
    if status == CONVERGED:
        _start_at_the_bottom(worker)
        status = _iterate(worker, job.tol, False)
    read_players(worker, job.inputs.level, worker.level)
    for i in range(worker.first, worker.last):
        worker.level[i] *= worker.cost[i]
        worker.iterate[i] = worker.u[i] * (1 + worker.error)
    return RATIONAL_RUNAWAY if status == RUNAWAY else status


@kernel
def _iterate(worker: Worker, tol: float, several: bool) -> int:
    """Leave the limit of T in ``worker.u``. If there can be ``several``, prove which it is."""
    worker.iterations = worker.listed = 0
    sweeps, near, found, status = _FIRST_SWEEPS, _NEAR, False, SLOW
    # A start on an unstable equilibrium must not be pushed off it by rounding.
    least_change = ON_EQUILIBRIUM_ULPS * EPS
    while worker.iterations < worker.job.max_iter and not stopped(worker):
        copy(worker, worker.iterate, worker.earlier)
        end, change = min(worker.iterations + sweeps, worker.job.max_iter), CEILING
        while worker.iterations < end and near < change < math.inf:
            change = sweep(worker, near if worker.listed else least_change)
        if change == math.inf:
            copy(worker, worker.earlier, worker.iterate)
            status = RUNAWAY
            break
        # A candidate that could not be proven from further away gets a second chance.
        done = found and is_selected(worker)
        if not done and change > near and runs_away(worker):
            status = RUNAWAY
            break
        if not done:
            found = refine(worker, tol, _LINEAR_SWEEPS * sweeps)
            done = found and (not several or is_selected(worker))
        if done:
            return CONVERGED if worker.error <= tol else ROUNDING
        if change <= near:
            near /= _TIGHTENING
        sweeps, least_change = min(2 * sweeps, _MOST_SWEEPS), 0.0
        open_work_list(worker)
    copy(worker, worker.iterate, worker.u)
    worker.error, worker.condition = math.inf, 1.0
    return status


@kernel
def _write_results(worker: Worker, status: int) -> None:
    job, u, row, lost = worker.job, worker.u, worker.row, 0.0
    for i in range(worker.first, worker.last):
        u[i] = 0.0 if u[i] < LEAST_INVESTMENT else u[i] if u[i] < CEILING else CEILING
        if job.single and u[i] > _SMALLEST_SINGLE:
            lost = max(lost, abs(float(np.float32(u[i])) - u[i]) / u[i])
    error = worker.error + max_of_all(worker, lost)
    row.band = job.rule.tie
    for i in range(worker.first, worker.last):
        respond(worker, i, u)
        call(job.rule.attend, row)
        store_row(worker, i, row.attention, worker.jacobian)
    write_edges(worker, job.m, worker.jacobian)
    write_players(worker, job.u, u)
    write_players(worker, job.threshold, worker.threshold)
    wait(worker)
    if worker.rank == 0:
        job.status[worker.index] = (
            ROUNDING if status == CONVERGED and error > job.rounded_tol else status
        )
        job.iterations[worker.index] = worker.iterations
        job.error[worker.index], job.condition[worker.index] = error, worker.condition
