"""A rank's rows of a sharded graph, in the tensor solver's layout. See ``sharded.py``."""

import ctypes
import sys
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..transforms import as_array
from .base import Blocks, Network
from .ranks import Ranks, exchange
from .sparse import SparseNetwork, take

_STAGGER = 2**0.5
_MANY_SLOTS = 2**21


class Halo:
    """Which of a rank's values the other ranks need, and how many it gets from each."""

    def __init__(self, ranks: Ranks, shared: Tensor, sent: list[int], received: list[int]) -> None:
        self.ranks, self.shared, self.sent, self.received = ranks, shared, sent, received
        self.ghosts = sum(received)

    def with_ghosts(self, values: Tensor) -> Tensor:
        """The values of the own players, followed by those of the ghosts."""
        outgoing = take(values, self.shared)
        return torch.cat([values, exchange(self.ranks, outgoing, self.sent, self.received)], -1)

    def to_owners(self, values: Tensor) -> Tensor:
        """The transpose of ``with_ghosts``: each ghost's value is added to its owner's."""
        own, ghosts = values.split([values.shape[-1] - self.ghosts, self.ghosts], -1)
        incoming = exchange(self.ranks, ghosts, self.received, self.sent)
        return own.scatter_add(-1, self.shared.expand(incoming.shape), incoming)


def narrowed(index: Tensor, largest: int) -> Tensor:
    """The indices in half the memory, on a CPU and if they fit."""
    return index.int() if index.is_cpu and largest < torch.iinfo(torch.int32).max else index


def _release_free_memory() -> None:
    """glibc keeps the memory of freed blocks, but maps each large tensor anew beside it."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


class OwnRows(SparseNetwork):
    """The layout of a rank's rows, which knows nothing of their neighbors."""

    def __init__(self, player: Tensor, size: int, device: torch.device, segmented: bool) -> None:
        super().__init__(player, player, size, device, segmented)
        del self._slot_neighbor


class _Views(list[Tensor]):
    """Blocks that remember the tensor that they are views of, which spares joining them."""

    def __init__(self, blocks: Blocks, packed: Tensor) -> None:
        super().__init__(blocks)
        self.packed = packed


class ShardedNetwork(Network):
    """A network of a rank's own rows, whose neighbors and games reach over all ranks."""

    def __init__(self, local: Network, halo: Halo, place: Tensor, counts: Sequence[int]) -> None:
        self._local, self._ranks, self.size = local, halo.ranks, local.size
        self.reductions = local.reductions
        self._has_lone_player = 1 in counts
        # The local network has its own order of the players. Ghosts keep theirs.
        single, known = torch.Size(), torch.arange(self.size + halo.ghosts, device=place.device)
        own, ghosts = known.split([self.size, halo.ghosts])
        renumbered = torch.cat([local.unpack_players(own[None, :, None], single), ghosts])
        self._halo = Halo(halo.ranks, renumbered[halo.shared], halo.sent, halo.received)
        # Padding points at a zero behind the ghosts.
        self._shape = (self.size, len(known) + 1)
        neighbor = narrowed(renumbered, len(known)).index_select(0, place)
        self._slot_neighbor = local.pack_edges(neighbor, single, len(known))[0]
        blocks = local.split(self._slot_neighbor[None])
        players = local.rows(own.to(neighbor.dtype)[None, :, None])
        self._slot_player = local.join(list(map(Tensor.expand_as, players, blocks)))[0]

    def pack_edges(self, values: Tensor, batch: torch.Size, padding: float = 0.0) -> Tensor:
        return self._local.pack_edges(values, batch, padding)

    def unpack_edges(self, packed: Tensor, batch: torch.Size) -> Tensor:
        return self._local.unpack_edges(packed, batch)

    def pack_players(self, values: Tensor, batch: torch.Size) -> Tensor:
        return self._local.pack_players(values, batch)

    def unpack_players(self, column: Tensor, batch: torch.Size) -> Tensor:
        return self._local.unpack_players(column, batch)

    def split(self, packed: Tensor) -> Blocks:
        return _Views(self._local.split(packed), packed)

    def join(self, blocks: Blocks) -> Tensor:
        if self._slot_neighbor.is_cpu and len(self._slot_neighbor) > _MANY_SLOTS:
            _release_free_memory()
        return self._local.join(blocks)

    def rows(self, column: Tensor) -> Blocks:
        return self._local.rows(column)

    def stack(self, rows: Blocks) -> Tensor:
        return self._local.stack(rows)

    def neighbors(self, column: Tensor) -> Blocks:
        known = self._with_ghosts(column)
        if len(known) == 1:  # This takes narrow indices as they are.
            return self.split(known[0].index_select(0, self._slot_neighbor)[None])
        return self.split(take(known, self._slot_neighbor.long()))

    def stakes(self, weights: Blocks, u: Tensor) -> Blocks:
        # In place, since only first derivatives are taken, and those by the solver's own rules.
        return [u_j.mul_(w) for w, u_j in zip(weights, self.neighbors(u), strict=True)]

    def sum_by_neighbor(self, blocks: Blocks) -> Tensor:
        values = self.join(blocks)
        sums = values.new_zeros(len(values), self._shape[1])
        if len(values) == 1:
            sums[0].index_add_(0, self._slot_neighbor, values[0])
        else:
            sums.scatter_add_(-1, self._slot_neighbor.long().expand(values.shape), values)
        return self._to_owners(sums)

    def product(self, weights: Blocks, column: Tensor, transpose: bool = False) -> Tensor:
        return self.operator(weights, transpose)(column)

    def operator(self, weights: Blocks, transpose: bool) -> Callable[[Tensor], Tensor]:
        if len(weights[0]) != 1 or not weights[0].is_cpu or not self.size:
            return partial(super().product, weights, transpose=transpose)
        # SciPy needs one pass over the slots and no memory, where tensor operations take three.
        from scipy.sparse import coo_array

        packed = weights.packed if isinstance(weights, _Views) else self.join(weights)
        ends = (as_array(self._slot_player), as_array(self._slot_neighbor))
        matrix = coo_array((as_array(packed[0]), ends), self._shape)
        matrix = matrix.T if transpose else matrix

        def times(values: Tensor) -> Tensor:
            return torch.as_tensor(matrix @ as_array(values[0]), device="cpu").reshape(1, -1)

        if transpose:
            return lambda column: self._to_owners(times(column.squeeze(-1)))
        return lambda column: times(self._with_ghosts(column)).unsqueeze(-1)

    def _with_ghosts(self, column: Tensor) -> Tensor:
        return pad(self._halo.with_ghosts(column.squeeze(-1)), (0, 1))

    def _to_owners(self, sums: Tensor) -> Tensor:
        return self._halo.to_owners(sums[:, :-1]).unsqueeze(-1)

    def sum_by_player(self, blocks: Blocks) -> Tensor:
        return self._local.sum_by_player(blocks)

    def game_max(self, column: Tensor) -> Tensor:
        own = column if self.size else pad(column, (0, 0, 0, 1), value=-torch.inf)
        return self._ranks.stack(super().game_max(own)).amax(0)

    def game_sum(self, column: Tensor) -> Tensor:
        return self._ranks.stack(super().game_sum(column)).sum(0)

    def game_all(self, flags: Tensor) -> Tensor:
        return self._ranks.stack(super().game_all(flags)).all(0)

    def any(self, flags: Tensor) -> bool:
        # Flags for games are the same on every rank. Those of a rank's only player look like them.
        if flags.shape[-2] == 1 and not self._has_lone_player:
            return super().any(flags)
        return super().any(self._ranks.stack(flags.any()))

    def quasi_random(self, like: Tensor) -> Tensor:
        # Ranks with like parts of a graph must not have like columns.
        return 0.5 + (super().quasi_random(like) + self._ranks.rank * _STAGGER) % 0.5
