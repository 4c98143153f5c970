"""The Gestalt Nash equilibrium of a security game with limited attention, as a PyTorch layer."""

from . import analysis, cases
from ._analysis.costs import rbp
from ._analysis.dynamics import brne, nash
from ._equilibrium import Equilibrium
from ._errors import ConvergenceError, GameError
from ._game.game import Game
from ._layer import GNELayer, solve

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "Equilibrium",
    "GNELayer",
    "Game",
    "GameError",
    "analysis",
    "brne",
    "cases",
    "nash",
    "rbp",
    "solve",
]
