"""A graph's compressed rows, as Python holds them for the kernels."""

import functools
from typing import NamedTuple

import numpy as np

from .state import Topology


class Layout(NamedTuple):
    """A topology, with the arrays that it points into and the sizes that a worker needs."""

    topology: Topology
    arrays: dict[str, np.ndarray]
    rows: int
    entries: int
    most_rows: int
    most_entries: int
    widest: int


def new_layout(dense: bool, **arrays: np.ndarray) -> Layout:
    bounds, starts = arrays["bounds"], arrays["starts"]
    addresses = {name: array.ctypes.data for name, array in arrays.items()}
    topology = Topology(dense=dense, parts=len(bounds) - 1, **addresses)
    largest = (int(np.diff(x).max()) for x in (bounds, starts[bounds], starts))
    return Layout(topology, arrays, int(bounds[-1]), int(starts[-1]), *largest)


@functools.lru_cache(64)
def dense_layout(size: int) -> Layout:
    bounds, starts = np.array([0, size], np.int64), np.arange(size + 1, dtype=np.int64) * size
    return new_layout(True, bounds=bounds, players=np.arange(size, dtype=np.int32), starts=starts)
