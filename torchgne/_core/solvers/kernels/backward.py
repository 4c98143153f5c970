"""The gradients of each game, by the adjoint method of ``solvers/implicit.py``."""

import math

from ..adjoint import MOST_PRODUCTS
from ..implicit import ON_FOLD
from . import linear
from .forward import CONVERGED
from .native import at, call, inline, kernel
from .rows import (
    add_to_neighbors,
    cut_memory,
    load_row,
    player_value,
    read_edges,
    read_players,
    take_game,
    times_neighbors,
    write_edges,
)
from .state import Row, Worker
from .threads import larger, max_of_all, wait

FINE, SINGULAR, UNSOLVED = 0, 1, 2


def differentiate_games(worker: Worker) -> float:
    """Fill in the job's gradients. Returns the worst outcome of an adjoint solve."""
    job, outcome = worker.job, FINE
    worker.transposed = True
    cut_memory(worker)
    worker.row.band = job.rule.tie
    while take_game(worker):
        if job.status[worker.index] != CONVERGED:
            _write_zeros(worker)
            continue
        read_players(worker, job.u, worker.u)
        read_players(worker, job.threshold, worker.threshold)
        _linearize(worker)
        outcome = max(outcome, _solve_adjoint(worker))
        _write_gradients(worker)
    return outcome


@inline
def _load(worker: Worker, i: int) -> Row:
    """Row i as the forward pass left it, with the gradient of its attention."""
    job, row = worker.job, load_row(worker, i, worker.u)
    read_edges(worker, job.m, i, i + 1, row.attention)
    if job.grad_m.given:
        read_edges(worker, job.grad_m, i, i + 1, row.grad_attention)
    return row


@kernel
def _linearize(worker: Worker) -> None:
    """``J = dT / du``; and as b the gradient of u, with what reaches u through attention."""
    job, row, local = worker.job, worker.row, worker.local
    row.grad_perceived, row.wants_temperature = 0.0, False
    for j in range(worker.size):
        local[j] = 0.0
    for j in range(worker.widest):
        row.grad_attention[j] = 0.0
    wait(worker)
    for i in range(worker.first, worker.last):
        _load(worker, i)
        weight, entries = (
            at(worker.influence, worker.starts[i]),
            at(worker.jacobian, worker.starts[i]),
        )
        out, per_cost = row.out, 1 / worker.cost[i]
        call(job.rule.slopes, row)
        for j in range(row.size):
            entries[j] = out[j] * weight[j] * per_cost
        if job.grad_m.given:
            call(job.rule.pull_back, row)
            for j in range(row.size):
                out[j] *= weight[j]
            add_to_neighbors(worker, i, out, 1.0, local)
        worker.b[i] = player_value(worker, job.grad_u, i)[0] if job.grad_u.given else 0.0
    linear.sum_locals(worker, 1.0, worker.b)


@kernel
def _solve_adjoint(worker: Worker) -> int:
    """Leave the solution of ``v = J^T v + b`` in ``worker.iterate``."""
    b, v, size, outcome = worker.b, worker.iterate, 0.0, FINE
    for i in range(worker.first, worker.last):
        size = larger(size, abs(b[i]))
    size = max_of_all(worker, size)
    # Solving at unit size makes the result scale exactly with the loss.
    usable, condition = 0 < size < math.inf, worker.job.condition[worker.index]
    for i in range(worker.first, worker.last):
        b[i], v[i] = b[i] / size, 0.0
    if usable and worker.job.error[worker.index] * condition > ON_FOLD:
        outcome = SINGULAR
    elif usable and not linear.solve(worker, worker.job.tol / condition, MOST_PRODUCTS):
        outcome = UNSOLVED
    # A gradient that arrives as NaN or infinity leaves as NaN, as in any other layer.
    for i in range(worker.first, worker.last):
        v[i] *= size
    return outcome


@kernel
def _write_gradients(worker: Worker) -> None:
    """Of ``sum(grad_m * m) + sum(v * T(u))``, with u held fixed."""
    job, grads, row = worker.job, worker.job.grads, worker.row
    row.wants_temperature = grads.temperature.given
    for i in range(worker.first, worker.last):
        _load(worker, i)
        row.grad_perceived = v = worker.iterate[i] / worker.cost[i]
        call(job.rule.pull_back, row)
        if grads.influence.given:
            times_neighbors(worker, i, row.out, worker.u, row.offset)
            if job.topology.dense:
                row.offset[i] = 0.0
            write_edges(worker, grads.influence, i, i + 1, row.offset)
        if grads.effort.given:
            if job.topology.dense:
                row.grad_effort[i] = 0.0
            write_edges(worker, grads.effort, i, i + 1, row.grad_effort)
        grad_cost, grad_level = -v * worker.u[i], row.grad_level
        if job.rule.priced:
            grad_cost += grad_level * player_value(worker, job.inputs.level, i)[0]
            grad_level *= worker.cost[i]
        # The cost comes after the influence, on whose diagonal it may lie.
        for tensor, value in (
            (grads.cost, grad_cost),
            (grads.r, v),
            (grads.level, grad_level),
            (grads.temperature, row.grad_temperature),
        ):
            if tensor.given:
                player_value(worker, tensor, i)[0] = value


@kernel
def _write_zeros(worker: Worker) -> None:
    grads, zeros = worker.job.grads, worker.row.offset
    for j in range(worker.widest):
        zeros[j] = 0.0
    for i in range(worker.first, worker.last):
        for tensor in (grads.influence, grads.effort):
            if tensor.given:
                write_edges(worker, tensor, i, i + 1, zeros)
        for tensor in (grads.cost, grads.r, grads.level, grads.temperature):
            if tensor.given:
                player_value(worker, tensor, i)[0] = 0.0
