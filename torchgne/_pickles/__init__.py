"""Keeping pickles readable when files move. A pickle names the module of each class in it."""

import importlib
import inspect
import sys
from collections.abc import Iterable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import FunctionType, ModuleType
from typing import Any

# The private modules that release 0.1 wrote into pickles, and where their names are now.
_MOVED = {
    "torchgne._analysis": ("torchgne.analysis", "torchgne"),
    "torchgne._design": ("torchgne.design", "torchgne"),
    "torchgne._fitting": ("torchgne.fitting", "torchgne"),
    "torchgne._game": ("torchgne",),
    "torchgne._interop": ("torchgne.interop",),
    "torchgne._io": ("torchgne.files", "torchgne"),
    "torchgne._io.players": ("torchgne.files._players",),
    "torchgne._io.reading": ("torchgne.files._reading",),
    "torchgne._io.table": ("torchgne.files._table",),
    "torchgne._layer": ("torchgne",),
    "torchgne._plots": ("torchgne.plot",),
    "torchgne._training": ("torchgne.training",),
    "torchgne.files._pairs": ("torchgne.files._arcs",),
}


def publish(package: str, members: Iterable[Any]) -> None:
    """Make pickles and ``help`` name these functions and classes by their public path."""
    for member in members:
        if callable(member):
            member.__module__ = package
        if isinstance(member, type):
            for name, method in vars(member).items():
                function = getattr(method, "__func__", method)  # That of a class method.
                if isinstance(function, FunctionType) and not name.startswith("_"):
                    function.__module__ = package
            _hide_private_fields(member)


def _hide_private_fields(kind: type) -> None:
    """From the line with which ``help`` opens."""
    if any(name.startswith("_") for name in getattr(kind, "__dataclass_fields__", ())):
        public = [p for p in inspect.signature(kind).parameters.values() if p.name[0] != "_"]
        kind.__signature__ = inspect.Signature(public)  # type: ignore[attr-defined]


def _homes(module: str) -> tuple[str, ...]:
    return _MOVED.get(module) or _MOVED.get(module.rpartition(".")[0], ())


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        for home in () if name.startswith("__") else _homes(self.__name__):
            if hasattr(module := importlib.import_module(home), name):
                return getattr(module, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


class _MovedModuleImporter(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if _homes(name) else None

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _MovedModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """Nothing to run: each name is looked up when a pickle asks for it."""


# First in line, since an upgrade can leave the old folders behind with only their caches.
sys.meta_path.insert(0, _MovedModuleImporter())
