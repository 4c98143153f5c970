"""Noticing that an index tensor has been changed.

PyTorch counts the changes that it makes itself, but not those through NumPy, through ``.data`` or
by another process. So on the CPU the values are hashed, which takes a few percent of a solve. The
hash is a sum of products with fixed random numbers, in arithmetic that wraps around.
"""

import random

import numpy as np
from torch import Tensor

from ..transforms import as_array, has_plain_memory, version

_WIDTH, _MOST_LEVELS = 4096, 8
_WEIGHTS = np.frombuffer(random.Random(0).randbytes(8 * (_WIDTH + _MOST_LEVELS)), np.int64) | 1


def fingerprint(index: Tensor) -> object:
    """A value that changes when the indices do."""
    if not (index.is_cpu and has_plain_memory(index)):
        return version(index)
    values, sums = as_array(index), list[int]()
    while True:
        # Whole blocks are summed to one value each and hashed again, with other weights.
        whole, weights = len(values) // _WIDTH * _WIDTH, _WEIGHTS[len(sums) :]
        sums.append(int(values[whole:] @ weights[: len(values) - whole]))
        if not whole:
            return sums
        values = np.einsum("ij,j->i", values[:whole].reshape(-1, _WIDTH), weights[:_WIDTH])
