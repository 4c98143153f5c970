"""Row operations on a full matrix."""

import torch
from torch import Tensor

from .base import Blocks, Network, Product

_LARGEST_FACTORIZED = 128  # Beyond this, a few dozen products cost less than an LU factorization.


class DenseNetwork(Network):
    def __init__(self, size: int) -> None:
        self.size = size
        self.factorizable = size <= _LARGEST_FACTORIZED

    def pack_edges(self, values: Tensor, batch: torch.Size, padding: float = 0.0) -> Tensor:
        square = (self.size, self.size)
        return values.expand(*batch, *square).reshape(batch.numel(), *square)

    def unpack_edges(self, packed: Tensor, batch: torch.Size) -> Tensor:
        return packed.reshape(*batch, self.size, self.size)

    def split(self, packed: Tensor) -> Blocks:
        return (packed,)

    def join(self, blocks: Blocks) -> Tensor:
        return blocks[0]

    def rows(self, column: Tensor) -> Blocks:
        return (column,)

    def neighbors(self, column: Tensor) -> Blocks:
        return (column.mT,)

    def sum_by_neighbor(self, blocks: Blocks) -> Tensor:
        return blocks[0].sum(-2).unsqueeze(-1)

    def product(self, blocks: Blocks, transpose: bool = False) -> Product:
        # Multiplying from the left is twice as fast as a batch of matrix-vector products.
        flipped = blocks[0] if transpose else blocks[0].mT
        return lambda x, b, sign=1.0: torch.baddbmm(b.mT, x.mT, flipped, alpha=sign).mT
