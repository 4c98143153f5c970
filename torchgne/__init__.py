"""The Gestalt Nash equilibrium of a security game with limited attention, as a PyTorch layer.

Build a :class:`Game`, or get one from :func:`read_game`. Then :func:`solve` it, estimate its price
of attention with :func:`fit_alpha`, or plan with :func:`design_subsidy`.

In a shape, N counts the players and E the edges, and ``...`` stands for any batch dimensions, which
broadcast. Of two players the first is the one who is affected and who looks, and the second is the
neighbor. An argument of the type ``Values`` may be a tensor, an array, nested lists or a number.

Options that many functions share are described once: those of a solve in :class:`GNELayer`, those
of a fit or any training run in :func:`fit_alpha`, and those of a design in :func:`design_subsidy`.
"""

import importlib as _importlib
import sys as _sys
import typing as _typing

from ._pickles import publish as _publish

if _typing.TYPE_CHECKING:
    from . import analysis, cases, design, files, fitting, interop, nn, plot, training
    from ._core import (
        ConvergenceError,
        Equilibrium,
        Game,
        GameError,
        GNELayer,
        TrainableGame,
        collate,
        solve,
    )
    from .analysis._internal import brne, nash, rbp
    from .design._internal import design_insurance, design_subsidy
    from .files._network_file import read_game
    from .fitting._attention.bounds import implied_alpha
    from .fitting._attention.fit import fit_alpha

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "Equilibrium",
    "GNELayer",
    "Game",
    "GameError",
    "TrainableGame",
    "analysis",
    "brne",
    "cases",
    "collate",
    "design",
    "design_insurance",
    "design_subsidy",
    "files",
    "fit_alpha",
    "fitting",
    "implied_alpha",
    "interop",
    "nash",
    "nn",
    "plot",
    "rbp",
    "read_game",
    "solve",
    "training",
]

# Each name loads on first use, so that the command line can answer without PyTorch. Those that
# are not listed here are the core's.
_PACKAGES = ("analysis", "cases", "design", "files", "fitting", "interop", "nn", "plot", "training")
_HOMES = {
    "brne": "analysis._internal",
    "nash": "analysis._internal",
    "rbp": "analysis._internal",
    "design_insurance": "design._internal",
    "design_subsidy": "design._internal",
    "read_game": "files._network_file",
    "fit_alpha": "fitting._attention.fit",
    "implied_alpha": "fitting._attention.bounds",
}


def _load(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _PACKAGES:
        return _importlib.import_module(f".{name}", __name__)
    member = getattr(_importlib.import_module(f".{_HOMES.get(name, '_core')}", __name__), name)
    _publish(__name__, [member])
    return globals().setdefault(name, member)


if not _typing.TYPE_CHECKING:  # A type checker would accept any name.
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if "torch" in _sys.modules:
    # Loading the core tells PyTorch how to collate, export and safely unpickle our classes.
    _load("Game")
