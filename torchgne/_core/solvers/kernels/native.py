"""Compiling and caching kernels, and the few machine instructions that they need by name."""

import ctypes
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast, get_type_hints

import numba
from llvmlite import binding
from numba import types
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from .structs import Reference, Struct

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorize. NaN and infinity keep their meaning.
_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}, "_nrt": False}
_INTERNAL: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)
_LOADED: dict[Callable[..., float], Any] = {}


def kernel(function: F) -> F:
    """A function that only other kernels call."""
    return cast(F, numba.njit(**_INTERNAL)(function))


def inline(function: F) -> F:
    """The same, for the inner loops, where a call would show."""
    return cast(F, numba.njit(forceinline=True, **_INTERNAL)(function))


@functools.cache
def compiled(function: Callable[[Any], float]) -> int:
    """The address of a function from one structure to a float, as C code."""
    with global_compiler_lock:
        if function not in _LOADED:
            _LOADED[function] = _load(function)
        return _LOADED[function].address


def run(address: int, argument: Struct) -> float:
    """Call it from Python, without the GIL."""
    return _C_FUNCTION(address)(ctypes.addressof(argument))


def _load(function: Callable[[Any], float]) -> Any:
    (argument,) = (hint for name, hint in get_type_hints(function).items() if name != "return")
    signature = types.float64(Reference(argument.__name__))
    # Numba's cache watches only the file of the function itself, but files it by name.
    function.__qualname__ += f"_{_source_digest()}"
    with event.install_listener("numba:run_pass", _Notice()):
        try:
            return numba.cfunc(signature, cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
            # There is nowhere to write a cache, or it is damaged.
            return numba.cfunc(signature, **_OPTIONS)(function)


class _Notice(event.Listener):
    """Explains the pause, once, to whoever is watching."""

    given = False

    def on_start(self, _: object) -> None:
        if not _Notice.given and sys.stderr is not None and sys.stderr.isatty():
            print("torchgne: compiling the solver; later runs will reuse it", file=sys.stderr)
        _Notice.given = True

    def on_end(self, _: object) -> None:
        pass


@functools.cache
def _source_digest() -> str:
    """Of the kernels, and of the files from which they take constants."""
    core = Path(__file__).parents[2]
    patterns = ("solvers/**/*.py", "attention/*.py", "precision.py")
    paths = sorted(path for pattern in patterns for path in core.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


def _instruction(typer: Callable[..., Any]) -> Any:
    return intrinsic(typer)


@_instruction
def at(_: Any, pointer: Any, index: Any) -> Any:
    """The pointer to ``pointer[index]``."""
    return pointer(pointer, types.int64), lambda _, builder, __, x: builder.gep(x[0], [x[1]])


@_instruction
def indices_at(_: Any, pointer: Any, index: Any) -> Any:
    """The same in memory that is to hold ``Indices``, two in the place of a float."""
    kind = types.CPointer(types.int32)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.gep(builder.bitcast(values[0], context.get_value_type(kind)), [values[1]])

    return kind(pointer, types.int64), generate


@_instruction
def call(_: Any, address: Any, argument: Any) -> Any:
    """Call the function that ``compiled`` put at this address."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = types.ExternalFunctionPointer(types.float64(argument), get_pointer=int)
        function = builder.inttoptr(values[0], context.get_function_pointer_type(kind))
        return builder.call(function, [values[1]])

    return types.float64(types.int64, argument), generate


def _reinterpret(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.bitcast(values[0], context.get_value_type(signature.return_type))


@_instruction
def to_bits(_: Any, value: Any) -> Any:
    """Floats that are not negative order as their bits do, and integer extremes vectorize."""
    return types.int64(types.float64), _reinterpret


@_instruction
def from_bits(_: Any, bits: Any) -> Any:
    return types.float64(types.int64), _reinterpret


@_instruction
def atomic_add(_: Any, pointer: Any, amount: Any) -> Any:
    """Add to ``pointer[0]``, and return what was there."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", *values, "seq_cst")

    return types.int64(pointer, types.int64), generate


@_instruction
def atomic_load(_: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda _, builder, __, x: builder.load_atomic(x[0], "seq_cst", 8)


def _yield_function() -> Any:
    system: Any = ctypes.cdll.kernel32 if sys.platform == "win32" else ctypes.CDLL(None)
    function = system.SwitchToThread if sys.platform == "win32" else system.sched_yield
    binding.add_symbol("torchgne_yield", ctypes.cast(function, ctypes.c_void_p).value)
    return types.ExternalFunction("torchgne_yield", types.int32())


yield_core = _yield_function()
"""Let another thread run."""
