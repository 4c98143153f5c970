"""Moving a game from the caller's tensors into a worker, and its rows into the rule's row."""

import math

from .limits import LEAST_INVESTMENT
from .native import at, atomic_add, call, indices_at, inline, kernel
from .state import LONGEST_RESTART, Row, Strided, Worker
from .structs import Floats
from .threads import NEXT_GAME, stopped, wait

ROW_OVERHEAD = 4
"""Visiting a row costs about as much as this many of its entries."""
BLOCK = 64
"""Rows in a block of the work list."""
_HESSENBERG = (LONGEST_RESTART + 4) * (LONGEST_RESTART + 1)


def shared_floats(rows: int, entries: int) -> int:
    """What ``cut_memory`` takes. Only the pages that a solve touches become real."""
    return 4 * entries + (12 + LONGEST_RESTART) * rows


def private_floats(rows: int, widest: int) -> int:
    return 10 * widest + 3 * rows + 2 + _HESSENBERG


@kernel
def cut_memory(worker: Worker) -> None:
    rows, entries, width, row = worker.most_rows, worker.most_entries, worker.widest, worker.row
    vectors = at(worker.shared, 4 * entries)
    worker.cost, worker.r, worker.level = vectors, at(vectors, rows), at(vectors, 2 * rows)
    worker.threshold, worker.u = at(vectors, 3 * rows), at(vectors, 4 * rows)
    worker.b, worker.x = at(vectors, 5 * rows), at(vectors, 6 * rows)
    worker.iterate, worker.amplification = at(vectors, 7 * rows), at(vectors, 8 * rows)
    worker.temperature, worker.earlier = at(vectors, 9 * rows), at(vectors, 10 * rows)
    worker.basis = at(vectors, 11 * rows)

    own = at(worker.private, 3 * rows + 2)
    worker.local = worker.private
    worker.pending = indices_at(worker.private, 2 * rows)
    worker.pending_blocks = indices_at(worker.private, 3 * rows)
    worker.dependent_starts = indices_at(worker.private, 4 * rows)
    row.stake, row.effort, row.attention = own, at(own, width), at(own, 2 * width)
    row.ratio = at(own, 3 * width) if worker.job.inputs.effort.given else row.stake
    row.logit, row.odds, row.out = at(own, 4 * width), at(own, 5 * width), at(own, 6 * width)
    row.offset, row.grad_attention = at(own, 7 * width), at(own, 8 * width)
    row.grad_effort, worker.hessenberg = at(own, 9 * width), at(own, 10 * width)
    row.least_effort = 0.0 if worker.job.inputs.effort.given else 1.0
    for j in range(width):
        row.effort[j] = 1.0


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
    worker.first, worker.last = _boundary(worker, worker.rank), _boundary(worker, worker.rank + 1)
    # Entries keep the numbers that they have in the topology.
    worker.influence = at(worker.shared, -worker.starts[0])
    worker.jacobian = at(worker.influence, worker.most_entries)
    worker.effort = at(worker.jacobian, worker.most_entries)
    worker.dependents = indices_at(worker.shared, 6 * worker.most_entries - worker.starts[0])

    inputs, start = job.inputs, worker.starts[worker.first]
    read_edges(worker, inputs.influence, worker.first, worker.last, at(worker.influence, start))
    if inputs.effort.given:
        read_edges(worker, inputs.effort, worker.first, worker.last, at(worker.effort, start))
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
def _boundary(worker: Worker, rank: int) -> int:
    """The first row of a thread, such that all have about the same work."""
    starts, low, high = worker.starts, 0, worker.size
    share = (starts[high] - starts[0] + ROW_OVERHEAD * high) * rank // worker.job.threads
    while low < high:
        middle = (low + high) // 2
        if starts[middle] - starts[0] + ROW_OVERHEAD * middle < share:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def player_value(worker: Worker, tensor: Strided, i: int) -> Floats:
    """Where the caller keeps the value of row i."""
    return at(tensor.data, worker.batch * tensor.batch_stride + worker.players[i] * tensor.stride)


@kernel
def read_players(worker: Worker, tensor: Strided, out: Floats) -> None:
    for i in range(worker.first, worker.last):
        out[i] = player_value(worker, tensor, i)[0]


@kernel
def read_edges(worker: Worker, tensor: Strided, first: int, last: int, out: Floats) -> None:
    """The entries of these rows."""
    values, stride = at(tensor.data, worker.batch * tensor.batch_stride), tensor.stride
    start = worker.starts[first]
    if worker.job.topology.dense:
        for e in range(worker.starts[last] - start):
            out[e] = values[(start + e) * stride]
    else:
        edges = at(worker.job.topology.edges, start)
        for e in range(worker.starts[last] - start):
            out[e] = values[edges[e] * stride]


@kernel
def write_edges(worker: Worker, tensor: Strided, first: int, last: int, values: Floats) -> None:
    """The inverse of ``read_edges``, into a contiguous tensor."""
    out, start = at(tensor.data, worker.batch * tensor.batch_stride), worker.starts[first]
    if worker.job.topology.dense:
        for e in range(worker.starts[last] - start):
            out[start + e] = values[e]
    else:
        edges = at(worker.job.topology.edges, start)
        for e in range(worker.starts[last] - start):
            out[edges[e]] = values[e]


@inline
def neighbors(worker: Worker, i: int, vector: Floats, out: Floats) -> None:
    """For each neighbor of row i, their value in the vector."""
    start, columns = worker.starts[i], worker.job.topology.columns
    for j in range(worker.starts[i + 1] - start):
        out[j] = vector[j if worker.job.topology.dense else columns[start + j]]


@inline
def times_neighbors(worker: Worker, i: int, factors: Floats, vector: Floats, out: Floats) -> None:
    """The same, each times a factor."""
    start = worker.starts[i]
    if worker.job.topology.dense:
        for j in range(worker.size):
            out[j] = factors[j] * vector[j]
    else:
        columns = at(worker.job.topology.columns, start)
        for j in range(worker.starts[i + 1] - start):
            out[j] = factors[j] * vector[columns[j]]


@inline
def row_product(worker: Worker, i: int, vector: Floats) -> float:
    """Row i of the Jacobian times a vector."""
    start, total = worker.starts[i], 0.0
    entries = at(worker.jacobian, start)
    if worker.job.topology.dense:
        for j in range(worker.size):
            total += entries[j] * vector[j]
    else:
        columns = at(worker.job.topology.columns, start)
        for j in range(worker.starts[i + 1] - start):
            total += entries[j] * vector[columns[j]]
    return total


@inline
def add_to_neighbors(worker: Worker, i: int, values: Floats, factor: float, out: Floats) -> None:
    """The transpose of ``row_product``."""
    start = worker.starts[i]
    if worker.job.topology.dense:
        for j in range(worker.size):
            out[j] += values[j] * factor
    else:
        columns = at(worker.job.topology.columns, start)
        for j in range(worker.starts[i + 1] - start):
            out[columns[j]] += values[j] * factor


@inline
def load_row(worker: Worker, i: int, u: Floats) -> Row:
    """Row i's attention problem when the investment is u."""
    row, start = worker.row, worker.starts[i]
    size, stake = worker.starts[i + 1] - start, row.stake
    times_neighbors(worker, i, at(worker.influence, start), u, stake)
    if worker.job.inputs.effort.given:
        effort, ratio = at(worker.effort, start), row.ratio
        for j in range(size):
            ratio[j] = stake[j] / effort[j]
        row.effort = effort
    if worker.job.rule.smooth:
        row.temperature = worker.temperature[i]
    row.size, row.level, row.threshold = size, worker.level[i], worker.threshold[i]
    return row


@inline
def respond(worker: Worker, i: int, u: Floats) -> float:
    """``T(u)`` for row i, which is left loaded and solved."""
    row = load_row(worker, i, u)
    row.perceived = call(worker.job.rule.choose, row)
    worker.threshold[i] = row.threshold
    return (worker.r[i] + row.perceived) / worker.cost[i]


@inline
def scale(u: float) -> float:
    """What errors are relative to."""
    return max(u, LEAST_INVESTMENT)


@kernel
def copy(worker: Worker, source: Floats, out: Floats) -> None:
    for i in range(worker.first, worker.last):
        out[i] = source[i]
