"""The proofs of ``solvers/proofs.py``: where fixed-point iteration ends, or that it does not."""

from ..proofs import (
    GROWTH_ROUNDING,
    LEAST_GROWTH,
    LEAST_PULL,
    MOST_PRUNINGS,
    SHORTEST_SEGMENT,
    SMOOTH_GROWTH,
    WIDEST_OFFSET,
)
from .games import copy
from .lanes import WIDTH, first_lanes, load, maximum, where
from .limits import EPS
from .native import call, inline, kernel
from .rows import neighbors, respond, row_product, scale, store_row
from .state import Worker
from .structs import Floats
from .threads import larger, max_of_all, wait

_MOST_WIDENINGS = 8  # Each revisits only the rows next to the last.


@kernel
def is_selected(worker: Worker) -> bool:
    """Whether iterating T from the iterate provably ends at Newton's candidate.

    The rule's envelope bounds how far T moves over a segment from the candidate. If it pulls the
    far end inward, it pulls every point of it.
    """
    u, w = worker.u, worker.amplification
    offset, widened, moved = worker.x, worker.basis, worker.b
    farthest, length = 0.0, SHORTEST_SEGMENT * (worker.residual + EPS)
    for i in range(worker.first, worker.last):
        distance = abs(worker.iterate[i] - u[i]) / scale(u[i])
        farthest, length = max(farthest, distance), max(length, distance / w[i])
    if max_of_all(worker, farthest) <= worker.error:
        return True
    length = max_of_all(worker, length)
    for i in range(worker.first, worker.last):
        offset[i], moved[i] = length * w[i], 1.0
    for _ in range(_MOST_WIDENINGS):
        wait(worker)
        widest = 0.0
        for i in range(worker.first, worker.last):
            widened[i] = 0.0
            if _any_neighbor(worker, i, moved):
                image = _image(worker, i, offset)
                if not image <= offset[i] - LEAST_PULL * length:
                    widened[i] = image + length
                    widest = larger(widest, widened[i])
        widest = max_of_all(worker, widest)
        if not 0 < widest < WIDEST_OFFSET:
            return widest == 0
        for i in range(worker.first, worker.last):
            offset[i], moved[i] = maximum(offset[i], widened[i]), widened[i]
    return False


@inline
def _any_neighbor(worker: Worker, i: int, values: Floats) -> bool:
    """Whether one has a positive value."""
    start, total, dense = worker.starts[i], 0.0, worker.job.topology.dense
    for e in range(start, start if dense else worker.starts[i + 1]):
        total += values[worker.job.topology.columns[e]]
    return total > 0 or dense != 0


@inline
def _image(worker: Worker, i: int, offset: Floats) -> float:
    """How far row i's best response can move, relatively, if its neighbors do by their offsets."""
    row, start = worker.row, worker.starts[i]
    respond(worker, i, worker.u)
    for p in range(row.packs):
        real = first_lanes(worker.starts[i + 1] - start - WIDTH * p)
        row.offset[p] = where(real, neighbors(worker, start, WIDTH * p, offset), 0.0)
    return call(worker.job.rule.envelope, row) / (worker.cost[i] * scale(worker.u[i]))


@kernel
def runs_away(worker: Worker) -> bool:
    """Whether some players amplify each other's growth since the earlier iterate."""
    u, row, growth, kept = worker.iterate, worker.row, worker.x, worker.basis
    row.band, fall, top, bottom = worker.job.rule.tie, 0.0, 0.0, 0.0
    wait(worker)
    for i in range(worker.first, worker.last):
        fall = larger(fall, u[i] * (1 - GROWTH_ROUNDING) - respond(worker, i, u))
        call(worker.job.rule.attend, row)
        for p in range(row.packs):
            weight = load(worker.influence, worker.starts[i] + WIDTH * p)
            row.out[p] = row.attention[p] * weight / worker.cost[i]
        store_row(worker, i, row.out, worker.jacobian)
        growth[i] = max(u[i] - worker.earlier[i], 0.0)
        top, bottom = max(top, u[i]), max(bottom, worker.r[i] / worker.cost[i])
    grown = max_of_all(worker, top) > SMOOTH_GROWTH * max_of_all(worker, bottom)
    if not max_of_all(worker, fall) <= 0 or (worker.job.rule.smooth and not grown):
        return False
    for _ in range(MOST_PRUNINGS):
        pruned = fastest = 0.0
        for i in range(worker.first, worker.last):
            sustained = row_product(worker, i, growth) >= growth[i] * (1 - GROWTH_ROUNDING)
            kept[i] = growth[i] * sustained
            pruned, fastest = max(pruned, growth[i] - kept[i]), max(fastest, kept[i] / scale(u[i]))
        if not max_of_all(worker, fastest) > LEAST_GROWTH:
            return False
        copy(worker, kept, growth)
        if max_of_all(worker, pruned) == 0:
            return True
    return False
