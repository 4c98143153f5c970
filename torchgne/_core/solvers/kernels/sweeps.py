"""Fixed-point iteration, which is safe: it ends at the selected equilibrium.

Where T is monotone and the iterate only rises or only falls, any order of updates has the same
limit. Sweeps are then Gauss-Seidel's, and may keep to a work list of the rows whose neighbors
have moved, so that a cascade costs as much as its front.
"""

import math

from .games import cut, share_stage
from .lanes import maximum
from .limits import CEILING
from .native import inline, kernel
from .rows import respond, scale
from .state import Worker
from .threads import max_of_all, spend, wait

_BLOCK = 64  # Rows of the work list that one flag can skip.


@kernel
def sweep(worker: Worker, least_change: float) -> float:
    """Update about every row once, unless its relative change would be at most ``least_change``.

    Returns the largest change, which is infinite once investment overflows or the job is stopped.
    """
    u, local = worker.iterate, worker.local
    wait(worker)
    for j in range(worker.size):
        if worker.listed and local[j] != u[j]:
            _wake_dependents(worker, j)
        local[j] = u[j]
    wait(worker)
    worker.row.lean, worker.rise, worker.fall = worker.lean, 0.0, 0.0
    if worker.ordered and not worker.listed:
        for stage in range(worker.stages):
            first, last = cut(worker, worker.rank, stage), cut(worker, worker.rank, stage + 1)
            _update(worker, first, last, least_change)
            share_stage(worker, stage, u)
    else:
        visits, before = 0, -1
        while before < visits < worker.last - worker.first:
            before = visits
            visits += _update(worker, worker.first, worker.last, least_change)
    worker.row.lean, worker.iterations = 0.0, worker.iterations + 1
    rise, fall = max_of_all(worker, worker.rise), max_of_all(worker, worker.fall)
    if rise == 0 or fall == 0:
        worker.ordered = True
    return max(rise, fall) if spend(worker) else math.inf


@kernel
def _update(worker: Worker, first: int, last: int, least_change: float) -> int:
    """These rows, or those of them that are on the work list. Returns their number."""
    u, local, rise, fall, visits = worker.iterate, worker.local, worker.rise, worker.fall, 0
    for block in range(first // _BLOCK, (last + _BLOCK - 1) // _BLOCK):
        if worker.listed:
            if not worker.pending_blocks[block]:
                continue
            worker.pending_blocks[block] = 0
        for i in range(max(block * _BLOCK, first), min((block + 1) * _BLOCK, last)):
            if worker.listed:
                if not worker.pending[i]:
                    continue
                worker.pending[i] = 0
            visits += 1
            best = respond(worker, i, local)
            change = (best - u[i]) * (1 / scale(u[i]))
            if not best < CEILING:
                rise = math.inf
            elif abs(change) > least_change:
                rise, fall = maximum(rise, change), maximum(fall, -change)
                # Where T is not monotone it can oscillate, which damping by a half prevents.
                u[i] = best if worker.job.rule.monotone else (best + u[i]) / 2
                if worker.ordered:
                    local[i] = u[i]
                if worker.listed:
                    _wake_dependents(worker, i)
    worker.rise, worker.fall = rise, fall
    return visits


@inline
def _wake_dependents(worker: Worker, j: int) -> None:
    for e in range(worker.dependent_starts[j], worker.dependent_starts[j + 1]):
        i = worker.dependents[e]
        worker.pending[i] = worker.pending_blocks[i // _BLOCK] = 1


@kernel
def open_work_list(worker: Worker) -> None:
    """Put every row on the list, if the game can use one."""
    if worker.job.topology.dense or not worker.ordered:
        return
    if not worker.listed:
        _find_dependents(worker)
        worker.listed = True
    for i in range(worker.first, worker.last):
        worker.pending[i] = worker.pending_blocks[i // _BLOCK] = 1


@inline
def _find_dependents(worker: Worker) -> None:
    """Transpose this thread's rows, by a counting sort."""
    starts, columns, ends = worker.starts, worker.job.topology.columns, worker.dependent_starts
    for j in range(worker.size + 1):
        ends[j] = 0
    ends[0] = starts[worker.first]
    for e in range(starts[worker.first], starts[worker.last]):
        ends[columns[e]] += 1
    for j in range(worker.size):
        ends[j + 1] += ends[j]
    for i in range(worker.first, worker.last):
        for e in range(starts[i], starts[i + 1]):
            ends[columns[e]] -= 1
            worker.dependents[ends[columns[e]]] = i
