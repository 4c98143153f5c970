"""Threads that work on one game run the same code, each on its own rows, and meet here.

Whatever reads another thread's part of a vector waits before it, and ends with a wait or a
reduction. Reductions add in the order of the threads, so that a run can be repeated exactly.
"""

from .native import at, atomic_add, atomic_load, inline, kernel, yield_core
from .state import Worker
from .structs import Floats

# Positions in ``Job.signals``, a cache line apart.
STOP, NEXT_GAME, ARRIVALS = 0, 8, 16
SIGNALS = 24
MAILBOX_PER_THREAD = 16
_SPINS = 2000  # About a microsecond, after which the core may be wanted by the thread awaited.


@inline
def stopped(worker: Worker) -> bool:
    return atomic_load(at(worker.job.signals, STOP)) != 0


@inline
def spend(worker: Worker) -> bool:
    """Count one pass over the game, and say whether the job goes on."""
    worker.patience -= worker.starts[worker.size] - worker.starts[0] + worker.size
    if worker.patience < 0:
        atomic_add(at(worker.job.signals, STOP), 1)
    return not stopped(worker)


@kernel
def wait(worker: Worker) -> None:
    """A barrier."""
    if worker.job.threads > 1:
        arrivals = at(worker.job.signals, ARRIVALS)
        worker.barriers += 1
        atomic_add(arrivals, 1)
        spins = 0
        while atomic_load(arrivals) < worker.barriers * worker.job.threads and not stopped(worker):
            spins += 1
            if spins > _SPINS:
                yield_core()


@kernel
def _exchange(worker: Worker, value: float) -> Floats:
    # Turns alternate between two slots, so a quick thread cannot overwrite what is still read.
    slots = at(worker.job.mailbox, worker.barriers % 2)
    slots[worker.rank * MAILBOX_PER_THREAD] = value
    wait(worker)
    return slots


@kernel
def sum_of_all(worker: Worker, value: float) -> float:
    if worker.job.threads == 1:
        return value
    slots, total = _exchange(worker, value), 0.0
    for rank in range(worker.job.threads):
        total += slots[rank * MAILBOX_PER_THREAD]
    return total


@kernel
def max_of_all(worker: Worker, value: float) -> float:
    if worker.job.threads == 1:
        return value
    slots = _exchange(worker, value)
    for rank in range(worker.job.threads):
        value = larger(value, slots[rank * MAILBOX_PER_THREAD])
    return value


@inline
def larger(a: float, b: float) -> float:
    """The maximum, or NaN if either is."""
    return b if b > a or b != b else a
