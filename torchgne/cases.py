"""The games of the paper's case studies, and two with several equilibria.

All are complete graphs, with an influence and an effort of 1 unless stated. The paper counts
players from 1, and so do the labels here.
"""

from typing import NamedTuple as _NamedTuple

import torch

from ._core import Game
from ._core import check_count as _check_count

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

# Entries then average 200 / size and a row sums to about 200, so that the paper's price of 100
# leaves attention partial at any size.
_ROW_SUM = 200


class Case(_NamedTuple):
    """A game with its price or its budget of attention.

    Attributes:
        game: a dense game in float64.
        alpha: the price, or None.
        beta: the budget, or None.

    Example:
        >>> import torchgne as gne
        >>> game, alpha, beta = gne.cases.homogeneous()
        >>> round(float(gne.solve(game, alpha, beta=beta).u[0]), 6)
        1.470588
    """

    game: Game
    alpha: float | None = None
    beta: float | None = None


def homogeneous(size: int = 10) -> Case:
    """Identical homes, who spread their attention evenly.

    Args:
        size: how many.

    Returns:
        A :class:`Case` with cost 20, r = 25 and beta = 3.

    Raises:
        GameError: unless the size is a positive whole number.
    """
    _check_count("size", size)
    return Case(_complete([20.0] * size, [25.0] * size), beta=3.0)


def partisanship() -> Case:
    """Five homes have a higher return than the other ten, and draw all the attention.

    Returns:
        A :class:`Case` with cost 20, r = 40 or 25, and beta = 3.
    """
    return Case(_complete([20.0] * 15, [40.0] * 5 + [25.0] * 10), beta=3.0)


def filling() -> Case:
    """Filling the inattention: with a larger budget, the other ten are noticed too.

    Returns:
        A :class:`Case` with the game of :func:`partisanship` and beta = 8.
    """
    return Case(partisanship().game, beta=8.0)


def mighty() -> Case:
    """Attraction of the mighty: ten different homes all watch the same three.

    Returns:
        A :class:`Case` with cost ``20 + 3 sin(i)``, ``r = 15 + 2 i`` and beta = 3.
    """
    homes = torch.arange(1, 11, dtype=torch.float64)
    return Case(_complete((20 + 3 * homes.sin()).tolist(), (15 + 2 * homes).tolist()), beta=3.0)


def tipping() -> Case:
    """A low-attention trap: investment is 1.25 at the least equilibrium, 2.5 at the greatest.

    Returns:
        A :class:`Case` with 15 :func:`homogeneous` homes and alpha = 1.25.
    """
    return Case(homogeneous(15).game, alpha=1.25)


def two_players() -> Case:
    """The smallest game with three equilibria, at which both invest 1, 1.382 and 3.618.

    Returns:
        A :class:`Case` with cost and r of 1, and influence and alpha of 0.8.
    """
    return Case(Game([[1.0, 0.8], [0.8, 1.0]], 1.0, labels=[1, 2]), alpha=0.8)


def indefinite_matrix(size: int = 9, seed: int = 0) -> torch.Tensor:
    """A random symmetric matrix for Algorithm 1 at alpha = 100. The paper's own is unpublished.

    Args:
        size: the number of rows.
        seed: of the entries.

    Returns:
        ``[size, size]``, for :func:`~torchgne.analysis.form_attention`.

    Raises:
        GameError: unless the size is a positive whole number.
    """
    _check_count("size", size)
    generator = torch.Generator().manual_seed(seed)
    entries = torch.rand(size, size, generator=generator, dtype=torch.float64)
    return (entries + entries.mT) * (_ROW_SUM / size)


def _complete(cost: list[float], r: list[float]) -> Game:
    R = 1 + torch.diag(torch.tensor(cost, dtype=torch.float64) - 1)
    return Game(R, r, labels=range(1, len(r) + 1))
