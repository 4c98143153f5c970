"""The implicit method as compiled kernels, for the CPU.

They find the same equilibrium as the tensor solver beside them, with the same proofs, one game at
a time. Importing this package does not import Numba; ``load`` does.
"""

import functools
import importlib
import warnings
from types import ModuleType

LARGEST_INDEX = 2**31 - 1
"""Of a player or an edge."""


def load() -> ModuleType:
    return importlib.import_module(".function", __name__)


@functools.cache
def available() -> bool:
    try:
        numba = importlib.import_module("numba")
        if numba.config.DISABLE_JIT:
            raise ImportError("NUMBA_DISABLE_JIT is set")
    except Exception as error:  # A broken install can raise nearly anything.
        warnings.warn(
            f"Numba cannot be used ({error}), so torchgne falls back on its slower PyTorch solver. "
            "Reinstall numba, or pass backend='torch' to choose that solver.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True
