"""Compiling and caching kernels, and the few machine instructions that they need by name."""

import contextlib
import ctypes
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast, get_type_hints

import numba
from llvmlite import binding
from numba import types
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from .lanes import instruction, lanes
from .structs import Struct, numba_type

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)
_SOURCES: dict[str, Callable[..., Any]] = {}
_LOADED: dict[Callable[..., Any], Any] = {}


def inline(function: F) -> F:
    """A small function, which is compiled into the kernels that call it."""
    internal: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(F, numba.njit(**internal, **_OPTIONS)(function))


def kernel(function: F) -> F:
    """A function that is compiled once, with the types of its annotations, and called by name.

    Numba would otherwise compile it again into each caller, and each caller's caller.
    """
    symbol = f"{function.__module__}.{function.__name__}"
    _SOURCES[symbol] = function
    return cast(F, types.ExternalFunction(symbol, _signature(function)))


@functools.cache
def compiled(function: Callable[..., Any]) -> int:
    """The address of its C code, which comes from the cache if it is there."""
    with global_compiler_lock:
        if function not in _LOADED:
            for symbol in _kernels_called(function):
                binding.add_symbol(symbol, compiled(_SOURCES[symbol]))
            _LOADED[function] = _load(function)
        return _LOADED[function][0]


def run(address: int, argument: Struct) -> float:
    """Call a function from one structure to a float, without the GIL."""
    return _C_FUNCTION(address)(ctypes.addressof(argument))


def _signature(function: Callable[..., Any]) -> Any:
    *arguments, result = map(numba_type, get_type_hints(function).values())
    return result(*arguments)


def _kernels_called(function: Any) -> Iterator[str]:
    for name in function.__code__.co_names:
        callee = function.__globals__.get(name)
        if isinstance(callee, types.ExternalFunction) and callee.symbol in _SOURCES:
            yield callee.symbol
        elif hasattr(callee, "py_func"):
            yield from _kernels_called(callee.py_func)


def _load(function: Callable[..., Any]) -> tuple[int, object]:
    """The address, and what keeps the code alive."""
    # Numba's cache watches only the file of the function itself, but files it by name.
    function.__qualname__ += f"_{_source_digest()}"
    with contextlib.suppress(Exception):
        return _load_cached(function)
    with event.install_listener("numba:run_pass", _Notice()):
        try:
            code = numba.cfunc(_signature(function), cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
            # There is nowhere to write a cache, or it is damaged.
            code = numba.cfunc(_signature(function), **_OPTIONS)(function)
    return code.address, code


def _load_cached(function: Callable[..., Any]) -> tuple[int, object]:
    """A shortcut through Numba's internals, which may fail for any reason.

    Its public way to the cache first imports the whole compiler, which doubles the wait.
    """
    from numba.core.caching import FunctionCache
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys

    rtsys.initialize(cpu_target.target_context)
    code = FunctionCache(function)._load_overload(_signature(function), cpu_target.target_context)
    return code.library.get_pointer_to_function(code.fndesc.llvm_cfunc_wrapper_name), code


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


@instruction
def at(_: Any, pointer: Any, index: Any) -> Any:
    """The pointer to ``pointer[index]``."""
    return pointer(pointer, types.int64), lambda _, builder, __, x: builder.gep(x[0], [x[1]])


def _pointer_cast(element: Any) -> Any:
    return instruction(lambda _, pointer: (types.CPointer(element)(pointer), _reinterpret))


@instruction
def call(_: Any, address: Any, argument: Any) -> Any:
    """Call the function that ``compiled`` put at this address."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = types.ExternalFunctionPointer(types.float64(argument), get_pointer=int)
        function = builder.inttoptr(values[0], context.get_function_pointer_type(kind))
        return builder.call(function, [values[1]])

    return types.float64(types.int64, argument), generate


def _reinterpret(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.bitcast(values[0], context.get_value_type(signature.return_type))


as_floats, as_indices, as_packs = map(_pointer_cast, (types.float64, types.int32, lanes))


@instruction
def to_bits(_: Any, value: Any) -> Any:
    """Floats that are not negative order as their bits do."""
    return types.int64(types.float64), _reinterpret


@instruction
def from_bits(_: Any, bits: Any) -> Any:
    return types.float64(types.int64), _reinterpret


@instruction
def atomic_add(_: Any, pointer: Any, amount: Any) -> Any:
    """Add to ``pointer[0]``, and return what was there."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", *values, "seq_cst")

    return types.int64(pointer, types.int64), generate


@instruction
def atomic_load(_: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda _, builder, __, x: builder.load_atomic(x[0], "seq_cst", 8)


def _yield_function() -> Any:
    system: Any = ctypes.cdll.kernel32 if sys.platform == "win32" else ctypes.CDLL(None)
    function = system.SwitchToThread if sys.platform == "win32" else system.sched_yield
    binding.add_symbol("torchgne_yield", ctypes.cast(function, ctypes.c_void_p).value)
    return types.ExternalFunction("torchgne_yield", types.int32())


yield_core = _yield_function()
"""Let another thread run."""
