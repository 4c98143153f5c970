"""The proofs of ``solvers/proofs.py``: where fixed-point iteration ends, or that it does not."""

from ..proofs import (
    GROWTH_ROUNDING,
    LEAST_GROWTH,
    LEAST_PULL,
    MOST_PRUNINGS,
    MOST_WIDENINGS,
    SHORTEST_SEGMENT,
    SMOOTH_GROWTH,
    WIDEST_OFFSET,
)
from .limits import EPS
from .native import at, call, kernel
from .rows import copy, neighbors, respond, row_product, scale
from .state import Worker
from .threads import larger, max_of_all, wait


@kernel
def is_selected(worker: Worker) -> bool:
    """Whether iterating T from the iterate provably ends at Newton's candidate.

    The rule's envelope bounds how far T moves over a segment from the candidate. If it pulls the
    far end inward, it pulls every point of it.
    """
    u, w, offset, widened = worker.u, worker.amplification, worker.x, worker.basis
    farthest, length = 0.0, SHORTEST_SEGMENT * (worker.residual + EPS)
    for i in range(worker.first, worker.last):
        distance = abs(worker.iterate[i] - u[i]) / scale(u[i])
        farthest, length = max(farthest, distance), max(length, distance / w[i])
    if max_of_all(worker, farthest) <= worker.error:
        return True
    length = max_of_all(worker, length)
    for i in range(worker.first, worker.last):
        offset[i] = length * w[i]
    for _ in range(MOST_WIDENINGS):
        wait(worker)
        excess, widest = -length, 0.0
        for i in range(worker.first, worker.last):
            respond(worker, i, u)
            neighbors(worker, i, offset, worker.row.offset)
            image = call(worker.job.rule.envelope, worker.row) / (worker.cost[i] * scale(u[i]))
            excess, widest = larger(excess, image - offset[i]), larger(widest, image)
            widened[i] = max(offset[i], image + length)
        if max_of_all(worker, excess) <= -LEAST_PULL * length:
            return True
        if not max_of_all(worker, widest) < WIDEST_OFFSET:
            break
        copy(worker, widened, offset)
    return False


@kernel
def runs_away(worker: Worker) -> bool:
    """Whether some players amplify each other's growth since the earlier iterate."""
    u, row, growth, kept = worker.iterate, worker.row, worker.x, worker.basis
    row.band, fall, top, bottom = worker.job.rule.tie, 0.0, 0.0, 0.0
    wait(worker)
    for i in range(worker.first, worker.last):
        fall = larger(fall, u[i] * (1 - GROWTH_ROUNDING) - respond(worker, i, u))
        call(worker.job.rule.attend, row)
        seen, weight = at(worker.jacobian, worker.starts[i]), at(worker.influence, worker.starts[i])
        for j in range(row.size):
            seen[j] = row.attention[j] * weight[j] / worker.cost[i]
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
