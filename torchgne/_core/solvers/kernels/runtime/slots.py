"""Global pointers that compiled code finds by name.

Cached code outlives the process that compiled it, so it cannot hold an address. It holds the name
of a slot, which each process fills anew.
"""

import ctypes
from typing import Any

from llvmlite import binding, ir

_SLOTS: dict[str, ctypes.c_void_p] = {}


def new_slot(name: str, address: int | None = None) -> ctypes.c_void_p:
    slot = _SLOTS[name] = ctypes.c_void_p(address)
    binding.add_symbol(name, ctypes.addressof(slot))
    return slot


def read_slot(builder: Any, name: str, kind: Any) -> Any:
    """Emit the code that reads a slot, as a pointer to this LLVM type."""
    slot = builder.module.globals.get(name)
    if slot is None:
        slot = ir.GlobalVariable(builder.module, ir.IntType(8).as_pointer(), name)
    return builder.bitcast(builder.load(slot), kind.as_pointer())
