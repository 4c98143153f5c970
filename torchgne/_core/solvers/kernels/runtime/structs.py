"""C structures that Python fills through ctypes, and kernels take by reference.

One structure in place of dozens of arrays keeps the kernels quick to compile, and free of
reference counts. Python owns all the memory.
"""

import ctypes
from typing import Any, Protocol, TypeVar, get_type_hints

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from .bounds import pointer_to
from .lanes import Lanes, lanes

T = TypeVar("T")


class _Pointer(Protocol[T]):
    def __getitem__(self, index: int) -> T: ...
    def __setitem__(self, index: int, value: T) -> None: ...


Floats = _Pointer[float]
Counts = _Pointer[int]


class Indices(_Pointer[int], Protocol):
    """A pointer to integers of 32 bits, where ``Counts`` have 64."""


Packs = _Pointer[Lanes]
"""A row's values, in as many lanes as hold them. It must be aligned to their size."""

_FIELDS: dict[Any, tuple[Any, Any]] = {
    int: (ctypes.c_int64, types.int64),
    float: (ctypes.c_double, types.float64),
    Floats: (ctypes.c_void_p, pointer_to(types.float64)),
    Packs: (ctypes.c_void_p, pointer_to(lanes)),
    Counts: (ctypes.c_void_p, pointer_to(types.int64)),
    Indices: (ctypes.c_void_p, pointer_to(types.int32)),
}


class Struct(ctypes.Structure):
    """A C structure with its annotations as fields. Python sets a pointer as an address."""

    def point(self, **addresses: int) -> None:
        for name, address in addresses.items():
            setattr(self, name, address)


def struct(cls: type[T]) -> type[T]:
    """Lay out a ``Struct`` for ctypes and for Numba alike."""
    hints = get_type_hints(cls).items()
    kinds = {name: _FIELDS.get(hint) or (hint, Reference(hint.__name__)) for name, hint in hints}
    cls._fields_ = [(name, kind[0]) for name, kind in kinds.items()]  # type: ignore[attr-defined]
    _LAYOUTS[cls.__name__] = {name: (getattr(cls, name).offset, kinds[name][1]) for name in kinds}
    return cls


def numba_type(hint: Any) -> Any:
    """Numba's type for an argument or a result with this annotation."""
    if hint is type(None):
        return types.void
    kind = _FIELDS.get(int if hint is bool else hint)
    return Reference(hint.__name__) if kind is None else kind[1]


_LAYOUTS: dict[str, dict[str, tuple[int, Any]]] = {}


class Reference(types.Type):
    """Numba's type for the address of the ``Struct`` with this name."""

    def __init__(self, struct_name: str) -> None:
        self.struct_name = struct_name
        super().__init__(f"torchgne.{struct_name}")


register_model(Reference)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        return _LAYOUTS[reference.struct_name].get(name, (0, None))[1]


def _field(context: Any, builder: Any, reference: Reference, base: Any, name: str) -> Any:
    """The type of a field, and the pointer to it."""
    offset, kind = _LAYOUTS[reference.struct_name][name]
    address = builder.gep(base, [ir.IntType(64)(offset)])
    if isinstance(kind, Reference):
        return kind, address
    return kind, builder.bitcast(address, context.get_value_type(kind).as_pointer())


@lower_getattr_generic(Reference)
def _get(context: Any, builder: Any, reference: Reference, base: Any, name: str) -> Any:
    kind, pointer = _field(context, builder, reference, base, name)
    return pointer if isinstance(kind, Reference) else builder.load(pointer)


@lower_setattr_generic(Reference)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind, pointer = _field(context, builder, signature.args[0], values[0], name)
    builder.store(context.cast(builder, values[1], signature.args[1], kind), pointer)
