"""Remembering what was prepared for an edge list that is handed in again and again."""

from collections import deque
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from ..transforms import opaque

T = TypeVar("T")
_KEPT = 4


class Recent(Generic[T]):
    """Calls ``prepare``, unless one of the last few calls had equal arguments.

    It keeps copies of the tensors and compares every value. So neither a change in place nor a
    new tensor at an old address can bring back a stale result.
    """

    def __init__(self, prepare: Callable[..., T]) -> None:
        self._prepare = prepare
        self._entries: deque[tuple[object, list[Tensor], T]] = deque(maxlen=_KEPT)

    def __call__(self, indices: tuple[Tensor, ...], *constants: Any) -> T:
        found = []

        def look_up(*plain: Tensor) -> tuple[Tensor, ...]:
            found.append(self._look_up(plain, constants))
            return ()

        opaque(look_up, *indices)
        return found[0]

    def _look_up(self, indices: tuple[Tensor, ...], constants: tuple[Any, ...]) -> T:
        key = (constants, [(index.shape, index.dtype, index.device) for index in indices])
        # Over a copy, since another thread may add an entry meanwhile.
        for known, copies, prepared in self._entries.copy():
            if known == key and all(map(torch.equal, copies, indices)):
                return prepared
        # Tensors made under inference_mode could never be used for training afterwards.
        with torch.inference_mode(False):
            copies = [index.clone(memory_format=torch.contiguous_format) for index in indices]
            prepared = self._prepare(*copies, *constants)
        self._entries.appendleft((key, copies, prepared))
        return prepared
