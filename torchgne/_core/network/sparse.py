"""Row operations on an edge list.

Players are renumbered by degree, so each block holds a run of players with nearly the same
degree and a hub pads no other row.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .base import Blocks, Network, Product
from .compressed import Pattern, narrow, take

# A block costs about as much in call overhead as this much padding does in arithmetic.
_PADDING_PER_BLOCK = 8192
# Temporaries of this size stay in the cache and are recycled by the allocator.
_SLOTS_PER_BLOCK = 1 << 17


class _Block(NamedTuple):
    rows: int
    width: int

    @property
    def by_column(self) -> bool:
        """Short rows are stored transposed, so that row sums vectorize across players."""
        return self.rows > self.width

    def view(self, flat: Tensor) -> Tensor:
        if self.by_column:
            return flat.reshape(*flat.shape[:-1], self.width, self.rows).mT
        return flat.reshape(*flat.shape[:-1], self.rows, self.width)

    def flatten(self, block: Tensor) -> Tensor:
        stored = block.mT if self.by_column else block
        return stored.reshape(*block.shape[:-2], self.rows * self.width)


def _plan_blocks(sorted_degrees: Tensor) -> list[_Block]:
    degrees, counts = sorted_degrees.clamp(min=1).unique_consecutive(return_counts=True)
    runs: list[_Block] = []
    padding = 0
    for degree, count in zip(degrees.tolist(), counts.tolist(), strict=True):
        padding += runs[-1].rows * (degree - runs[-1].width) if runs else 0
        if runs and padding <= _PADDING_PER_BLOCK:
            runs[-1] = _Block(runs[-1].rows + count, degree)
        else:
            runs.append(_Block(count, degree))
            padding = 0
    blocks = []
    for rows, width in runs:
        pieces = min(rows, -(-rows * width // _SLOTS_PER_BLOCK))
        blocks += [_Block((rows + piece) // pieces, width) for piece in range(pieces)]
    return blocks


class SparseNetwork(Network):
    def __init__(self, player: Tensor, neighbor: Tensor, size: int) -> None:
        self.size = size
        degrees, self._order = torch.bincount(player, minlength=size).sort(stable=True)
        everyone = torch.arange(size, device=player.device)
        self._rank = torch.empty_like(everyone).index_copy_(0, self._order, everyone)
        self._blocks = _plan_blocks(degrees)
        self._heights = [block.rows for block in self._blocks]
        self._areas = [block.rows * block.width for block in self._blocks]
        self._slot_count = sum(self._areas)
        bound = max(self._slot_count, size)

        keys, edge_order = (self._rank[player] * size + self._rank[neighbor]).sort()
        columns = keys.remainder_(size)
        all_slots = self.split(torch.arange(self._slot_count, device=player.device))
        slots = torch.cat(
            [
                block[torch.arange(block.shape[-1], device=player.device) < degree[:, None]]
                for block, degree in zip(all_slots, degrees.split(self._heights), strict=True)
            ]
        )
        self._pattern = Pattern.of(degrees, columns, slots, bound)
        self._edge_slot = torch.empty_like(slots).index_copy_(0, edge_order, slots)
        # Padding points at the row's own player, so an overflow cannot leak into another game.
        owners = zip(self.rows(everyone[:, None]), self._blocks, strict=True)
        padded = self.join([owner.expand(block) for owner, block in owners])
        self._slot_neighbor = narrow(padded.index_copy_(0, slots, columns), bound)
        self._block_neighbors = self._slot_neighbor.split(self._areas)

    def pack_edges(self, values: Tensor, batch: torch.Size, padding: float = 0.0) -> Tensor:
        padded = values.new_full((), padding).expand(*values.shape[:-1], self._slot_count)
        packed = padded.scatter(-1, self._edge_slot.expand(values.shape), values)
        return packed.expand(*batch, self._slot_count).reshape(batch.numel(), self._slot_count)

    def unpack_edges(self, packed: Tensor, batch: torch.Size) -> Tensor:
        return take(packed, self._edge_slot).reshape(*batch, len(self._edge_slot))

    def pack_players(self, values: Tensor, batch: torch.Size) -> Tensor:
        shared = values.dim() == 0 or values.shape[-1] == 1
        return super().pack_players(values if shared else take(values, self._order), batch)

    def unpack_players(self, column: Tensor, batch: torch.Size) -> Tensor:
        return take(super().unpack_players(column, batch), self._rank)

    def split(self, packed: Tensor) -> Blocks:
        pieces = packed.split(self._areas, -1)
        return [block.view(piece) for block, piece in zip(self._blocks, pieces, strict=True)]

    def join(self, blocks: Blocks) -> Tensor:
        pairs = zip(self._blocks, blocks, strict=True)
        return torch.cat([block.flatten(values) for block, values in pairs], -1)

    def rows(self, column: Tensor) -> Blocks:
        return (column,) if len(self._heights) == 1 else column.split(self._heights, -2)

    def neighbors(self, column: Tensor) -> Iterator[Tensor]:
        values = column.squeeze(-1)
        for block, index in zip(self._blocks, self._block_neighbors, strict=True):
            yield block.view(take(values, index))

    def sum_by_neighbor(self, blocks: Blocks) -> Tensor:
        packed = self.join(blocks)
        index = self._slot_neighbor.long().expand(packed.shape)
        zeros = packed.new_zeros(*packed.shape[:-1], self.size)
        return zeros.scatter_add(-1, index, packed).unsqueeze(-1)

    def product(self, blocks: Blocks, transpose: bool = False) -> Product:
        return (self._transposed if transpose else self._pattern).product(self.join(blocks))

    @cached_property
    def _transposed(self) -> Pattern:
        starts, columns, slots = self._pattern
        rows = torch.repeat_interleave(starts.diff())
        order = columns.argsort(stable=True)
        counts = torch.bincount(columns, minlength=self.size)
        return Pattern.of(counts, rows[order], slots[order], max(self._slot_count, self.size))


class CollatedNetwork(SparseNetwork):
    """Several games side by side in one edge list, each with its own status."""

    def __init__(self, player: Tensor, neighbor: Tensor, sizes: tuple[int, ...]) -> None:
        super().__init__(player, neighbor, sum(sizes))
        counts = torch.tensor(sizes, device=player.device)
        self._game = torch.repeat_interleave(counts)[self._order]
        self._first_players = self._rank[counts.cumsum(0) - counts]

    def pack_games(self, values: Tensor, batch: torch.Size) -> Tensor:
        return values.reshape(batch.numel(), values.shape[-1], 1).index_select(-2, self._game)

    def unpack_games(self, per_game: Tensor, batch: torch.Size) -> Tensor:
        firsts = self._first_players
        return take(per_game.squeeze(-1), firsts).reshape(*batch, len(firsts))

    def game_max(self, column: Tensor) -> Tensor:
        return self._reduce(column, "amax")

    def game_sum(self, column: Tensor) -> Tensor:
        return self._reduce(column, "sum")

    def game_all(self, flags: Tensor) -> Tensor:
        return self._reduce(flags.to(torch.uint8), "amin").bool()

    def _reduce(self, column: Tensor, how: str) -> Tensor:
        values = column.squeeze(-1)
        totals = values.new_zeros(*values.shape[:-1], len(self._first_players))
        game = self._game.expand(values.shape)
        totals = totals.scatter_reduce(-1, game, values, how, include_self=False)
        return take(totals, self._game).unsqueeze(-1)
