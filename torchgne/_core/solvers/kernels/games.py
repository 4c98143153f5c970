"""Moving a game between the caller's tensors and a worker's memory."""

import math

from .lanes import WIDTH
from .native import as_indices, as_packs, at, atomic_add, inline, kernel
from .state import LONGEST_RESTART, Strided, Worker
from .structs import Floats
from .threads import NEXT_GAME, stopped, wait

ROW_OVERHEAD = 8
"""Visiting a row costs about as much as this many of its entries."""
# Threads that share a game trade their new values this often in a sweep. Four bring back three
# quarters of what Gauss-Seidel loses by the split.
_STAGES = 4
_HESSENBERG = (LONGEST_RESTART + 4) * (LONGEST_RESTART + 1)


def shared_floats(rows: int, entries: int) -> int:
    """What ``cut_memory`` takes. Only the pages that a solve touches become real."""
    return 4 * entries + (12 + LONGEST_RESTART) * rows


def private_floats(rows: int, widest: int) -> int:
    return 10 * widest + 3 * rows + _HESSENBERG


@kernel
def cut_memory(worker: Worker) -> None:
    rows, entries, row = worker.most_rows, worker.most_entries, worker.row
    vectors = at(worker.shared, 4 * entries)
    worker.cost, worker.r, worker.level = vectors, at(vectors, rows), at(vectors, 2 * rows)
    worker.threshold, worker.u = at(vectors, 3 * rows), at(vectors, 4 * rows)
    worker.b, worker.x = at(vectors, 5 * rows), at(vectors, 6 * rows)
    worker.iterate, worker.amplification = at(vectors, 7 * rows), at(vectors, 8 * rows)
    worker.temperature, worker.earlier = at(vectors, 9 * rows), at(vectors, 10 * rows)
    worker.basis = at(vectors, 11 * rows)

    worker.local, flags = worker.private, as_indices(at(worker.private, rows))
    worker.pending, worker.pending_blocks = flags, at(flags, rows)
    worker.dependent_starts, worker.hessenberg = at(flags, 2 * rows), at(worker.local, 3 * rows)

    own, packs = as_packs(at(worker.hessenberg, _HESSENBERG)), worker.widest // WIDTH
    row.stake, row.effort, row.attention = own, at(own, packs), at(own, 2 * packs)
    row.ratio = at(own, 3 * packs) if worker.job.inputs.effort.given else row.stake
    row.logit, row.odds, row.out = at(own, 4 * packs), at(own, 5 * packs), at(own, 6 * packs)
    row.offset, row.grad_attention = at(own, 7 * packs), at(own, 8 * packs)
    row.grad_effort = at(own, 9 * packs)
    worker.stages = _STAGES if worker.job.threads > 1 else 1
    row.least_effort = 0.0 if worker.job.inputs.effort.given else 1.0
    for p in range(packs):
        row.effort[p], row.grad_attention[p] = 1.0, 0.0


@kernel
def take_game(worker: Worker) -> bool:
    """Load the next game, if there is one."""
    job, topology = worker.job, worker.job.topology
    worker.index = (
        worker.index + 1 if job.threads > 1 else atomic_add(at(job.signals, NEXT_GAME), 1)
    )
    wait(worker)
    if worker.index >= job.games or stopped(worker):
        return False
    worker.batch, part = worker.index // topology.parts, worker.index % topology.parts
    top = topology.bounds[part]
    worker.size = topology.bounds[part + 1] - top
    worker.players, worker.starts = at(topology.players, top), at(topology.starts, top)
    worker.first, worker.last = cut(worker, worker.rank, 0), cut(worker, worker.rank + 1, 0)
    # Entries keep the numbers that they have in the topology.
    worker.influence = at(worker.shared, -worker.starts[0])
    worker.jacobian = at(worker.influence, worker.most_entries)
    worker.effort = at(worker.jacobian, worker.most_entries)
    worker.spare = at(worker.effort, worker.most_entries)
    worker.dependents = at(as_indices(at(worker.spare, worker.starts[0])), -worker.starts[0])

    inputs = job.inputs
    _read_edges(worker, inputs.influence, worker.influence)
    if inputs.effort.given:
        _read_edges(worker, inputs.effort, worker.effort)
    read_players(worker, inputs.cost, worker.cost)
    read_players(worker, inputs.r, worker.r)
    read_players(worker, inputs.level, worker.level)
    if job.rule.smooth:
        read_players(worker, inputs.temperature, worker.temperature)
    for i in range(worker.first, worker.last):
        worker.threshold[i] = math.inf
        if job.rule.priced:
            worker.level[i] *= worker.cost[i]
        if topology.dense:
            worker.influence[worker.starts[i] + i] = 0.0
            if inputs.effort.given:
                worker.effort[worker.starts[i] + i] = 1.0
    return True


@kernel
def cut(worker: Worker, rank: int, stage: int) -> int:
    """The first row of a thread in a stage of a sweep, such that all have about the same work."""
    starts, low, high = worker.starts, 0, worker.size
    work, stages = starts[high] - starts[0] + ROW_OVERHEAD * high, worker.stages
    share = work * (rank * stages + stage) // (worker.job.threads * stages)
    if share == 0 or share == work:
        return high if share else 0
    while low < high:
        middle = (low + high) // 2
        if starts[middle] - starts[0] + ROW_OVERHEAD * middle < share:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def share_stage(worker: Worker, stage: int, vector: Floats) -> None:
    """Bring what the other threads wrote in this stage into the local copy."""
    wait(worker)
    for rank in range(worker.job.threads if stage + 1 < worker.stages else 0):
        if rank != worker.rank:
            for i in range(cut(worker, rank, stage), cut(worker, rank, stage + 1)):
                worker.local[i] = vector[i]


@inline
def player_value(worker: Worker, tensor: Strided, i: int) -> Floats:
    """Where the caller keeps the value of row i."""
    return at(tensor.data, worker.batch * tensor.batch_stride + worker.players[i] * tensor.stride)


@kernel
def read_players(worker: Worker, tensor: Strided, out: Floats) -> None:
    for i in range(worker.first, worker.last):
        out[i] = player_value(worker, tensor, i)[0]


@kernel
def write_players(worker: Worker, tensor: Strided, values: Floats) -> None:
    for i in range(worker.first, worker.last if tensor.given else 0):
        player_value(worker, tensor, i)[0] = values[i]


@kernel
def _read_edges(worker: Worker, tensor: Strided, out: Floats) -> None:
    values, stride = at(tensor.data, worker.batch * tensor.batch_stride), tensor.stride
    dense, edges = worker.job.topology.dense, worker.job.topology.edges
    for e in range(worker.starts[worker.first], worker.starts[worker.last]):
        out[e] = values[(e if dense else edges[e]) * stride]


@kernel
def write_edges(worker: Worker, tensor: Strided, values: Floats) -> None:
    """Into a contiguous tensor. The diagonal of a matrix is no edge, and gets zero."""
    out = at(tensor.data, worker.batch * tensor.batch_stride)
    dense, edges = worker.job.topology.dense, worker.job.topology.edges
    for e in range(worker.starts[worker.first], worker.starts[worker.last]):
        out[e if dense else edges[e]] = values[e]
    for i in range(worker.first, worker.last if dense else 0):
        out[worker.starts[i] + i] = 0.0


@kernel
def copy(worker: Worker, source: Floats, out: Floats) -> None:
    """This thread's part of a vector."""
    for i in range(worker.first, worker.last):
        out[i] = source[i]
