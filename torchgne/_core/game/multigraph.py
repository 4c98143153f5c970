"""A game's edges from an ``edge_index``, which may hold self-loops and repeated edges."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import GameError
from ..network.recent import Recent
from ..transforms import is_plain, symbolic
from .game import Game


class Multigraph(NamedTuple):
    """The E given edges, as P distinct pairs of different nodes and a loop on each node."""

    game: Game
    """A game on the pairs, sorted by player and then by neighbor, whose numbers are all 1."""
    pair: Tensor
    """``[E]``: each edge's pair, or P for a self-loop."""
    loop: Tensor
    """``[N]``: each node's last self-loop, or E if it has none."""

    def merge(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each pair's total weight, and each node's own: that of its loop, or else 1."""
        count = self.game.player.shape[0]
        totals = weights.new_zeros(count + 1).index_add(0, self.pair, weights)
        return totals.split([count, 1])[0], _then_one(weights).index_select(0, self.loop)

    def on_given_edges(self, attention: Tensor) -> Tensor:
        """``[..., E]`` from ``[..., P]``. A node always sees itself."""
        return _then_one(attention).index_select(-1, self.pair)

    def product(self, weights: Tensor, x: Tensor) -> Tensor:
        """``W @ x`` for the pairs' weights and features ``[..., N, H]``."""
        player, neighbor = self.game.player, self.game.neighbor
        plain = not symbolic(x) and x.is_cpu and is_plain(x) and is_plain(weights)
        if weights.requires_grad or x.dim() > 2 or not plain:
            messages = weights.unsqueeze(-1) * x.index_select(-2, neighbor)
            return torch.zeros_like(x).index_add(-2, player, messages)
        # This needs no message for each edge and channel, but has not every derivative.
        entries = (torch.stack([player, neighbor]), weights, (len(x), len(x)))
        W = torch.sparse_coo_tensor(
            *entries, device=x.device, is_coalesced=True, check_invariants=False
        )
        with torch.autocast("cpu", enabled=False):
            return torch.sparse.mm(W, x)


def _then_one(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values, (0, 1), value=1.0)


def multigraph(edge_index: Tensor, size: int) -> Multigraph:
    """The multigraph on ``size`` nodes whose edges run from ``edge_index[0]`` to ``[1]``."""
    if not isinstance(edge_index, Tensor) or edge_index.layout != torch.strided:
        raise GameError("edge_index must be a dense tensor of shape [2, E]")
    if edge_index.dim() != 2 or edge_index.shape[0] != 2:
        raise GameError(f"edge_index must have shape [2, E], not {list(edge_index.shape)}")
    if edge_index.is_floating_point() or edge_index.is_complex() or edge_index.dtype == torch.bool:
        raise GameError(f"edge_index must hold integer indices, not {edge_index.dtype}")
    if symbolic(edge_index):
        return _with_game(size, *torch.ops.torchgne.merge_edges(edge_index, size))
    return _recent_multigraph((edge_index,), size)


def _with_game(
    size: int, player: Tensor, neighbor: Tensor, pair: Tensor, loop: Tensor
) -> Multigraph:
    one = player.new_ones((), dtype=torch.float32)
    game = Game.from_edges(player, neighbor, one, one, one, num_players=size)
    return Multigraph(game, pair, loop)


def _prepare(edge_index: Tensor, size: int) -> Multigraph:
    edge_index = edge_index.long()
    if len(outside := ((edge_index < 0) | (edge_index >= size)).nonzero()):
        at = outside[0].tolist()
        raise GameError(
            f"edge_index{at} is {int(edge_index[tuple(at)])}, which is out of range: "
            f"x has {size} nodes, numbered from 0"
        )
    source, target = edge_index
    is_loop, count = source == target, len(source)
    keys, inverse = (target * size + source)[~is_loop].unique(return_inverse=True)
    pair = torch.full_like(source, len(keys)).masked_scatter(~is_loop, inverse)
    loop = source.new_full((size,), count).scatter_reduce(
        0, source[is_loop], is_loop.nonzero().squeeze(1), "amax", include_self=False
    )
    return _with_game(size, keys // size, keys % size, pair, loop)


_recent_multigraph = Recent(_prepare)


@torch.library.custom_op("torchgne::merge_edges", mutates_args=())
def _merge_edges(edge_index: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    game, pair, loop = _recent_multigraph((edge_index,), size)
    # Copies, since a compiled program may write over what an operator returns.
    return game.player.clone(), game.neighbor.clone(), pair.clone(), loop.clone()


@_merge_edges.register_fake
def _merged_shapes(edge_index: Tensor, size: int) -> tuple[Tensor, ...]:
    edges = edge_index.shape[1]
    pairs = edges if edge_index.is_meta else torch.library.get_ctx().new_dynamic_size()
    return tuple(edge_index.new_empty(n, dtype=torch.int64) for n in (pairs, pairs, edges, size))
