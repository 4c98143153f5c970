"""The operations on one row of the worker's game.

They read whole packs of lanes, and so up to three entries past the row's end, which they mask.
"""

from .lanes import WIDTH, Lanes, first_lanes, join, load, maximum, store, sum_of, where
from .limits import LEAST_INVESTMENT
from .native import as_floats, at, call, inline, kernel
from .state import Row, Worker
from .structs import Floats, Indices, Packs


@inline
def _packs(size: int) -> int:
    return (size + WIDTH - 1) // WIDTH


@inline
def gather(values: Floats, index: Indices, stride: int) -> Lanes:
    a, b, c, d = index[0] * stride, index[1] * stride, index[2] * stride, index[3] * stride
    return join(values[a], values[b], values[c], values[d])


@inline
def neighbors(worker: Worker, start: int, j: int, vector: Floats) -> Lanes:
    """The values of the neighbors from the j-th on, in the row that has this first entry."""
    if worker.job.topology.dense:
        return load(vector, j)
    return gather(vector, at(worker.job.topology.columns, start + j), 1)


@inline
def load_row(worker: Worker, i: int, u: Floats) -> Row:
    """Row i's attention problem when the investment is u."""
    row, start = worker.row, worker.starts[i]
    size, weight, stake = worker.starts[i + 1] - start, at(worker.influence, start), row.stake
    packs = _packs(size)
    for p in range(packs):
        j = WIDTH * p
        stake[p] = where(
            first_lanes(size - j), load(weight, j) * neighbors(worker, start, j, u), 0.0
        )
    if worker.job.inputs.effort.given:
        for p in range(packs):
            j = WIDTH * p
            row.effort[p] = effort = where(
                first_lanes(size - j), load(worker.effort, start + j), 1.0
            )
            row.ratio[p] = stake[p] / effort
    if worker.job.rule.smooth:
        row.temperature = worker.temperature[i]
    row.packs, row.level, row.threshold = packs, worker.level[i], worker.threshold[i]
    return row


@inline
def respond(worker: Worker, i: int, u: Floats) -> float:
    """``T(u)`` for row i, which is left loaded and solved."""
    row = load_row(worker, i, u)
    row.perceived = call(worker.job.rule.choose, row)
    worker.threshold[i] = row.threshold
    return (worker.r[i] + row.perceived) / worker.cost[i]


@inline
def store_row(worker: Worker, i: int, values: Packs, entries: Floats) -> None:
    """Spare lanes spill into the rows that follow, so rows must be stored in their order."""
    start, end = worker.starts[i], worker.starts[i + 1]
    if end + WIDTH <= worker.starts[worker.last]:
        for p in range(worker.row.packs):
            store(entries, start + WIDTH * p, values[p])
    else:
        _store_exactly(as_floats(values), end - start, at(entries, start))


@kernel
def _store_exactly(values: Floats, count: int, out: Floats) -> None:
    for j in range(count):
        out[j] = values[j]


@inline
def row_product(worker: Worker, i: int, vector: Floats) -> float:
    """Row i of the Jacobian times a vector."""
    start, dense_total, total = worker.starts[i], 0.0, 0.0
    size, entries = worker.starts[i + 1] - start, at(worker.jacobian, start)
    if worker.job.topology.dense:
        for j in range(0, size, WIDTH):
            dense_total += where(first_lanes(size - j), load(entries, j) * load(vector, j), 0.0)
        return sum_of(dense_total)
    columns = at(worker.job.topology.columns, start)
    for j in range(size):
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
def scale(u: float) -> float:
    """What errors are relative to."""
    return maximum(u, LEAST_INVESTMENT)
