"""The Gestalt Nash equilibrium of a security game with limited attention, as a PyTorch layer."""

import importlib as _importlib
import typing as _typing

from . import analysis, cases, design, fitting, interop, training
from ._analysis.costs import rbp
from ._analysis.dynamics import brne, nash
from ._design.insurance import design_insurance
from ._design.subsidy import design_subsidy
from ._equilibrium import Equilibrium
from ._errors import ConvergenceError, GameError
from ._fitting.bounds import implied_alpha
from ._fitting.fit import fit_alpha
from ._game.collate import collate
from ._game.game import Game
from ._layer import GNELayer, solve
from ._trainable import TrainableGame

if _typing.TYPE_CHECKING:
    from . import files, plot
    from ._io.network_file import read_game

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


def __getattr__(name: str) -> object:
    """Load what needs pandas or matplotlib on first use."""
    if name in ("files", "plot"):
        return _importlib.import_module(f".{name}", __name__)
    if name == "read_game":
        return _importlib.import_module("._io.network_file", __name__).read_game
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
