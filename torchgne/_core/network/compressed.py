"""Sparse matrix-vector products for a batch that shares one pattern."""

import functools
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .base import Product


def narrow(index: Tensor, bound: int) -> Tensor:
    """Store an index in 32 bits where values up to ``bound`` fit."""
    return index.to(torch.int32 if bound < 2**31 else torch.int64)


def take(values: Tensor, index: Tensor) -> Tensor:
    """``values[..., index]``, through the much faster one-dimensional kernel where possible."""
    if values.numel() == values.shape[-1] > 0:
        return values.reshape(-1).index_select(0, index).reshape(*values.shape[:-1], len(index))
    return values.index_select(-1, index)


class Pattern(NamedTuple):
    """A compressed-row pattern, with the packed position of each entry."""

    starts: Tensor
    columns: Tensor
    slots: Tensor

    @classmethod
    def of(cls, counts: Tensor, columns: Tensor, slots: Tensor, bound: int) -> "Pattern":
        starts = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
        return cls(*(narrow(index, bound) for index in (starts, columns, slots)))

    def product(self, packed: Tensor) -> Product:
        """The product with the block-diagonal matrix of all games in the batch."""
        _silence_beta_notice()
        batch, size, entries = len(packed), len(self.starts) - 1, len(self.columns)
        starts, columns = self.starts, self.columns
        if batch > 1:
            game = narrow(torch.arange(batch, device=packed.device), batch * max(size, entries))
            last = game[-1:] * entries + entries
            starts = torch.cat([(starts[:-1] + game[:, None] * entries).flatten(), last])
            columns = (columns + game[:, None] * size).flatten()
        values = take(packed, self.slots).flatten()
        shape = (batch * size, batch * size)
        matrix = torch.sparse_csr_tensor(
            starts, columns, values, shape, device=values.device, check_invariants=False
        )

        def multiply(x: Tensor, b: Tensor, sign: float = 1.0) -> Tensor:
            return b.reshape(-1).addmv(matrix, x.reshape(-1), alpha=sign).view(batch, size, 1)

        return multiply


@functools.cache
def _silence_beta_notice() -> None:
    """PyTorch warns once a process that CSR tensors are in beta, which users cannot help."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        torch.zeros(1, 1).to_sparse_csr()
