"""The layout that the solvers work in.

A value per player is a column, ``[batch, N, 1]``. Values per edge come in blocks of shape
``[batch, rows, width]``: one row for each player, one column for each of their neighbors, and
zeros as padding. A dense game is a single block. The mathematics is written for one block.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Protocol

import torch
from torch import Tensor

Blocks = Sequence[Tensor]

_GOLDEN_RATIO = 1.618033988749895


class Product(Protocol):
    def __call__(self, x: Tensor, b: Tensor, sign: float = 1.0) -> Tensor:
        """``sign * A x + b``."""


class Network(ABC):
    """Row operations for one topology."""

    size: int
    factorizable = False
    """Whether its linear systems are small and dense enough for an LU factorization."""

    @abstractmethod
    def pack_edges(self, values: Tensor, batch: torch.Size, padding: float = 0.0) -> Tensor:
        """Move edge values from the caller's layout into one tensor that ``split`` takes."""

    @abstractmethod
    def unpack_edges(self, packed: Tensor, batch: torch.Size) -> Tensor: ...

    def pack_players(self, values: Tensor, batch: torch.Size) -> Tensor:
        return values.expand(*batch, self.size).reshape(batch.numel(), self.size, 1)

    def unpack_players(self, column: Tensor, batch: torch.Size) -> Tensor:
        return column.reshape(*batch, self.size)

    def pack_games(self, values: Tensor, batch: torch.Size) -> Tensor:
        return values.reshape(batch.numel(), 1, 1)

    def unpack_games(self, per_game: Tensor, batch: torch.Size) -> Tensor:
        """Shape a result of ``game_max`` as one value for each game."""
        return per_game.reshape(batch)

    @abstractmethod
    def split(self, packed: Tensor) -> Blocks:
        """View packed edge values as blocks."""

    @abstractmethod
    def join(self, blocks: Blocks) -> Tensor:
        """The inverse of ``split``."""

    @abstractmethod
    def rows(self, column: Tensor) -> Blocks:
        """For each block, the values of the players who own its rows."""

    def stack(self, rows: Blocks) -> Tensor:
        """The inverse of ``rows``."""
        return rows[0] if len(rows) == 1 else torch.cat(list(rows), -2)

    @abstractmethod
    def neighbors(self, column: Tensor) -> Iterable[Tensor]:
        """For each block, the value of the neighbor on every edge."""

    @abstractmethod
    def sum_by_neighbor(self, blocks: Blocks) -> Tensor:
        """The transpose of ``neighbors``."""

    @abstractmethod
    def product(self, blocks: Blocks, transpose: bool = False) -> Product:
        """Multiplication by the matrix with these entries. It is not differentiable."""

    def game_max(self, column: Tensor) -> Tensor:
        """The largest value in each game, shaped to broadcast against the column."""
        return column.amax(-2, keepdim=True)

    def game_sum(self, column: Tensor) -> Tensor:
        return column.sum(-2, keepdim=True)

    def game_dot(self, left: Tensor, right: Tensor) -> Tensor:
        return self.game_sum(left * right)

    def game_all(self, flags: Tensor) -> Tensor:
        return flags.all(-2, keepdim=True)

    def quasi_random(self, like: Tensor) -> Tensor:
        """A column between 0.5 and 1 that shares no symmetry with any game."""
        index = torch.arange(self.size, dtype=like.dtype, device=like.device).unsqueeze(-1)
        return ((1 + (index * _GOLDEN_RATIO).frac()) / 2).expand_as(like)

    def stakes(self, weights: Blocks, u: Tensor) -> Blocks:
        return [w * u_j for w, u_j in zip(weights, self.neighbors(u), strict=True)]

    def weighted_sum(self, weights: Blocks, column: Tensor) -> Tensor:
        """``W @ column``, differentiably."""
        pairs = zip(weights, self.neighbors(column), strict=True)
        return self.stack([row_sum(w * x_j) for w, x_j in pairs])


def row_sum(block: Tensor) -> Tensor:
    return block.sum(-1, keepdim=True)


def row_max(block: Tensor) -> Tensor:
    return block.amax(-1, keepdim=True)


def row_min(block: Tensor) -> Tensor:
    return block.amin(-1, keepdim=True)
