"""The Gestalt Nash equilibrium of a security game with limited attention, as a PyTorch layer."""

import importlib as _importlib
import typing as _typing

from . import analysis, cases, design, fitting, interop, training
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
from ._core import publish as _publish
from .analysis._costs import rbp
from .analysis._dynamics import brne, nash
from .design._insurance import design_insurance
from .design._subsidy import design_subsidy
from .fitting._bounds import implied_alpha
from .fitting._fit import fit_alpha

if _typing.TYPE_CHECKING:
    from . import files, plot
    from .files._network_file import read_game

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
    "plot",
    "rbp",
    "read_game",
    "solve",
    "training",
]
_publish(__name__, map(globals().get, __all__))


def __getattr__(name: str) -> object:
    """Load what needs pandas or matplotlib on first use."""
    if name in ("files", "plot"):
        return _importlib.import_module(f".{name}", __name__)
    if name == "read_game":
        return _importlib.import_module(".files._network_file", __name__).read_game
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
