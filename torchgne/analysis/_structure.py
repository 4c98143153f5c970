"""What follows from a game's parameters without solving it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import ConvergenceError, Game, as_number, check_count, check_game, graph_of


class Dominance(NamedTuple):
    holds: Tensor
    """``[...]``: whether every player's cost exceeds the total influence on them."""
    coupling: Tensor
    """``[..., N]``: that total over the cost."""


def check_assumption(game: Game) -> Dominance:
    """The paper's Assumption 1. It is sufficient for an equilibrium, but not necessary."""
    check_game(game)
    coupling = graph_of(game).sum_by_player(game.influence) / game.cost
    return Dominance((coupling < 1).all(-1), coupling)


class Homogeneous(NamedTuple):
    """The symmetric equilibrium. Every player has these values."""

    u: float
    m: float
    rbp: float
    alpha: float
    """A price at which this is an equilibrium too."""
    rational_u: float
    """Investment at full attention; infinite if it grows without bound."""


def homogeneous(size: int, cost: float, influence: float, r: float, beta: float) -> Homogeneous:
    """The paper's closed form for ``size`` identical players on a complete graph."""
    check_count("size", size)
    cost, influence = as_number("cost", cost, positive=True), as_number("influence", influence)
    r, beta, others = as_number("r", r), as_number("beta", beta), size - 1
    watched = min(beta, others) if r and influence else 0.0
    if watched * influence >= cost:
        raise ConvergenceError(
            "no equilibrium was reached; runaway investment: it grows without bound, because "
            "beta times the influence is at least the cost."
        )
    u = r / (cost - watched * influence)
    unperceived, margin = (others - watched) * influence * u, cost - others * influence
    return Homogeneous(
        u=u,
        m=watched / max(others, 1),
        rbp=unperceived**2 / (2 * cost),
        alpha=influence * u * unperceived / cost,
        rational_u=r / margin if margin > 0 else (torch.inf if r else 0.0),
    )
