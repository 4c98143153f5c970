"""A slow mode for tests, in which the kernels check every access to memory.

Set TORCHGNE_CHECK_BOUNDS=1 to switch it on. Each array that a job may touch is then entered in a
table as a *region*. An access outside all regions is counted and goes to a harmless place, and
the job raises IndexError when it ends. The table serves one job at a time.
"""

import operator
import os
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model

from .slots import new_slot, read_slot

checking = os.environ.get("TORCHGNE_CHECK_BOUNDS", "0") not in ("", "0")

# The table: two counts, room for a stray access, and then each region's start and end.
_REGIONS, _VIOLATIONS, _HARMLESS, _FIRST, _MOST_REGIONS = 0, 1, 4, 16, 2**16
_TABLE = np.zeros(_FIRST + 2 * _MOST_REGIONS, np.int64)
_INT = ir.IntType(64)
new_slot("torchgne.regions", _TABLE.ctypes.data)


class _CheckedPointer(types.CPointer):
    def __init__(self, element: Any) -> None:
        super().__init__(element)
        self.name = f"checked {element}*"


register_model(_CheckedPointer)(models.PointerModel)
pointer_to = _CheckedPointer if checking else types.CPointer
"""Makes Numba's type for a pointer to an element."""


def allow(address: int, size: int) -> None:
    """Enter this many bytes as a region, from Python."""
    if checking:
        place = _FIRST + 2 * _TABLE[_REGIONS]
        _TABLE[place : place + 2] = address, address + size
        _TABLE[_REGIONS] += 1


@intrinsic
def region(_: Any, pointer: Any, count: Any) -> Any:
    """Enter this many elements as a region, from a kernel. Returns the pointer."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        if checking:
            table = read_slot(builder, "torchgne.regions", _INT)
            number = builder.atomic_rmw("add", table, _INT(1), "seq_cst")
            place = builder.gep(table, [builder.add(builder.mul(number, _INT(2)), _INT(_FIRST))])
            for k, end in enumerate((values[0], builder.gep(values[0], [values[1]]))):
                builder.store(builder.ptrtoint(end, _INT), builder.gep(place, [_INT(k)]))
        return values[0]

    return pointer(pointer, types.int64), generate


def forget_regions() -> None:
    if checking:
        _TABLE[:] = 0


def check_accesses() -> None:
    if checking and _TABLE[_VIOLATIONS]:
        raise IndexError(f"the kernels made {_TABLE[_VIOLATIONS]} accesses out of bounds")


def guarded(builder: Any, pointer: Any) -> Any:
    """Emit the check of a pointer that is about to be used, and return the one to use."""
    if not checking:
        return pointer
    table = read_slot(builder, "torchgne.regions", _INT)
    check = read_slot(builder, "torchgne.check", ir.FunctionType(_INT, [table.type, *[_INT] * 3]))
    start, end, home = pointer, builder.gep(pointer, [_INT(1)]), table
    addresses = [builder.ptrtoint(each, _INT) for each in (start, end, home)]
    return builder.inttoptr(builder.call(check, [table, *addresses]), pointer.type)


def _check(table: Any, start: int, end: int, table_address: int) -> int:
    for place in range(_FIRST, _FIRST + 2 * table[_REGIONS], 2):
        if table[place] <= start and end <= table[place + 1]:
            return start
    table[_VIOLATIONS] += 1
    return (table_address + 8 * _HARMLESS + 31) // 32 * 32  # Aligned for a pack of lanes.


if checking:
    _CHECK = numba.cfunc(types.int64(types.CPointer(types.int64), *[types.int64] * 3))(_check)
    new_slot("torchgne.check", _CHECK.address)

    @lower_builtin(operator.getitem, _CheckedPointer, types.Integer)
    def _get(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.load(guarded(builder, builder.gep(values[0], [values[1]])))

    @lower_builtin(operator.setitem, _CheckedPointer, types.Integer, types.Any)
    def _set(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = context.cast(builder, values[2], signature.args[2], signature.args[0].dtype)
        builder.store(value, guarded(builder, builder.gep(values[0], [values[1]])))
