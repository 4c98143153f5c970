"""The games of the paper's case studies, and two with several equilibria.

All are complete graphs with influence 1 unless stated. The paper counts players from 1, and so do
the labels here.
"""

from typing import NamedTuple as _NamedTuple

import torch

from ._core import Game

__all__ = [
    "Case",
    "filling",
    "homogeneous",
    "indefinite_matrix",
    "mighty",
    "partisanship",
    "tipping",
    "two_players",
]


class Case(_NamedTuple):
    """A float64 game with its price or its budget: ``solve(c.game, c.alpha, beta=c.beta)``."""

    game: Game
    alpha: float | None = None
    beta: float | None = None


def homogeneous(size: int = 10) -> Case:
    """Identical homes, who spread their attention evenly."""
    return Case(_complete([20.0] * size, [25.0] * size), beta=3.0)


def partisanship() -> Case:
    """Five homes have a higher return than the other ten, and draw all the attention."""
    return Case(_complete([20.0] * 15, [40.0] * 5 + [25.0] * 10), beta=3.0)


def filling() -> Case:
    """Filling the inattention: with a larger budget, the other ten are noticed too."""
    return Case(partisanship().game, beta=8.0)


def mighty() -> Case:
    """Attraction of the mighty: ten different homes all watch the same three."""
    homes = torch.arange(1, 11, dtype=torch.float64)
    return Case(_complete((20 + 3 * homes.sin()).tolist(), (15 + 2 * homes).tolist()), beta=3.0)


def tipping() -> Case:
    """A low-attention trap: investment is 1.25 at the least equilibrium, 2.5 at the greatest."""
    return Case(homogeneous(15).game, alpha=1.25)


def two_players() -> Case:
    """The smallest game with three equilibria. Its influence is 0.8."""
    return Case(Game([[1.0, 0.8], [0.8, 1.0]], 1.0, labels=[1, 2]), alpha=0.8)


def indefinite_matrix(size: int = 9, seed: int = 0) -> torch.Tensor:
    """A random symmetric matrix for Algorithm 1 at alpha = 100. The paper's own is unpublished."""
    generator = torch.Generator().manual_seed(seed)
    entries = torch.rand(size, size, generator=generator, dtype=torch.float64)
    return (entries + entries.mT) * (200 / size)


def _complete(cost: list[float], r: list[float]) -> Game:
    R = 1 + torch.diag(torch.tensor(cost, dtype=torch.float64) - 1)
    return Game(R, r, labels=range(1, len(r) + 1))
