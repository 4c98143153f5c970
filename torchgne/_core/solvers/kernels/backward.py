"""The gradients of each game, by the adjoint method of ``solvers/implicit.py``."""

import math

from ..adjoint import MOST_PRODUCTS
from ..implicit import ON_FOLD
from .forward import CONVERGED
from .games import cut_memory, player_value, read_players, take_game, write_edges, write_players
from .lanes import WIDTH, first_lanes, join, load, where
from .linear import solve_linear, sum_locals
from .native import as_floats, at, call, inline, kernel
from .rows import add_to_neighbors, gather, load_row, neighbors, respond, store_row
from .state import Worker
from .threads import larger, max_of_all, wait

FINE, SINGULAR, UNSOLVED = 0, 1, 2


def differentiate_games(worker: Worker) -> float:
    """Fill in the job's gradients. Returns the worst outcome of an adjoint solve."""
    job, outcome = worker.job, FINE
    worker.transposed = True
    cut_memory(worker)
    worker.row.band = job.rule.tie
    while take_game(worker):
        if job.status[worker.index] == CONVERGED:
            read_players(worker, job.u, worker.u)
            read_players(worker, job.threshold, worker.threshold)
            _linearize(worker)
            outcome = max(outcome, _solve_adjoint(worker))
            _pull_back(worker)
        else:
            _clear(worker)
        _write_gradients(worker)
    return outcome


@kernel
def _load(worker: Worker, i: int) -> None:
    """Row i as the forward pass left it, with the gradient of its attention."""
    job, row, start = worker.job, worker.row, worker.starts[i]
    # Exact attention follows from the threshold alone.
    if job.rule.smooth:
        respond(worker, i, worker.u)
    else:
        load_row(worker, i, worker.u)
    call(job.rule.attend, row)
    if job.grad_m.given:
        values, stride = (
            at(job.grad_m.data, worker.batch * job.grad_m.batch_stride),
            job.grad_m.stride,
        )
        size, last = worker.starts[i + 1] - start, worker.starts[i + 1] - 1
        for p in range(row.packs):
            e = start + WIDTH * p
            if job.topology.dense:
                # The caller's tensor has no room for spare lanes.
                a, b, c = min(e + 1, last), min(e + 2, last), min(e + 3, last)
                grad = join(
                    values[e * stride], values[a * stride], values[b * stride], values[c * stride]
                )
            else:
                grad = gather(values, at(job.topology.edges, e), stride)
            row.grad_attention[p] = where(first_lanes(size - WIDTH * p), grad, 0.0)


@kernel
def _linearize(worker: Worker) -> None:
    """``J = dT / du``; and as b the gradient of u, with what reaches u through attention."""
    job, row, local = worker.job, worker.row, worker.local
    row.grad_perceived = 0.0
    for j in range(worker.size):
        local[j] = 0.0
    wait(worker)
    for i in range(worker.first, worker.last):
        _load(worker, i)
        weight, per_cost = at(worker.influence, worker.starts[i]), 1 / worker.cost[i]
        call(job.rule.slopes, row)
        for p in range(row.packs):
            row.out[p] *= load(weight, WIDTH * p) * per_cost
        store_row(worker, i, row.out, worker.jacobian)
        if job.grad_m.given:
            call(job.rule.pull_back, row)
            for p in range(row.packs):
                row.out[p] *= load(weight, WIDTH * p)
            add_to_neighbors(worker, i, as_floats(row.out), 1.0, local)
        worker.b[i] = player_value(worker, job.grad_u, i)[0] if job.grad_u.given else 0.0
    sum_locals(worker, 1.0, worker.b)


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
    elif usable and not solve_linear(worker, worker.job.tol / condition, MOST_PRODUCTS):
        outcome = UNSOLVED
    # A gradient that arrives as NaN or infinity leaves as NaN, as in any other layer.
    for i in range(worker.first, worker.last):
        v[i] *= size
    return outcome


@kernel
def _pull_back(worker: Worker) -> None:
    """The gradients of ``sum(grad_m * m) + sum(v * T(u))`` at a fixed u.

    Those of the players' values overwrite these, and that of the influence the Jacobian.
    """
    job, row = worker.job, worker.row
    for i in range(worker.first, worker.last):
        _load(worker, i)
        row.grad_perceived = v = worker.iterate[i] / worker.cost[i]
        call(job.rule.pull_back, row)
        if job.grads.influence.given:
            for p in range(row.packs):
                row.out[p] *= neighbors(worker, worker.starts[i], WIDTH * p, worker.u)
            store_row(worker, i, row.out, worker.jacobian)
        if job.grads.effort.given:
            store_row(worker, i, row.grad_effort, worker.spare)
        grad_cost, grad_level = -v * worker.u[i], row.grad_level
        if job.rule.priced:
            grad_cost += grad_level * row.level / worker.cost[i]
            grad_level *= worker.cost[i]
        worker.cost[i], worker.r[i], worker.level[i] = grad_cost, v, grad_level
        if job.rule.smooth:
            worker.temperature[i] = row.grad_temperature


@kernel
def _clear(worker: Worker) -> None:
    """A game that failed has no gradient."""
    for i in range(worker.first, worker.last):
        worker.cost[i] = worker.r[i] = worker.level[i] = worker.temperature[i] = 0.0
    for e in range(worker.starts[worker.first], worker.starts[worker.last]):
        worker.jacobian[e] = worker.spare[e] = 0.0


@inline
def _write_gradients(worker: Worker) -> None:
    grads = worker.job.grads
    if grads.influence.given:
        write_edges(worker, grads.influence, worker.jacobian)
    if grads.effort.given:
        write_edges(worker, grads.effort, worker.spare)
    # The cost comes after the influence, on whose diagonal it may lie.
    write_players(worker, grads.cost, worker.cost)
    write_players(worker, grads.r, worker.r)
    write_players(worker, grads.level, worker.level)
    write_players(worker, grads.temperature, worker.temperature)
