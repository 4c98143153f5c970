"""Checking that values fit a game's players and edges, and naming the one at fault."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._errors import GameError
from .._network.graph import Graph
from . import inputs
from .inputs import Labels, Values


@dataclass(frozen=True)
class Roster:
    graph: Graph
    labels: Labels
    device: torch.device

    def player_shaped(self, name: str, values: Values, shared: bool = False) -> Tensor:
        """A tensor of shape ``[]`` or ``[..., N]``; if ``shared``, also ``[..., 1]``."""
        tensor, size = inputs.as_tensor(name, values, self.device), self.graph.size
        if tensor.dim() and tensor.shape[-1] != size and not (shared and tensor.shape[-1] == 1):
            raise GameError(
                f"{name} must be a number or have shape [..., {size}], "
                f"one value for each player, not {list(tensor.shape)}"
            )
        return tensor

    def edge_batch(self, name: str, values: Tensor) -> torch.Size:
        """The batch shape of a number or of values for each edge."""
        shape = self.graph.edge_shape
        if values.dim() and values.shape[-len(shape) :] != shape:
            expected = ", ".join(map(str, shape))
            raise GameError(f"{name} must have shape [..., {expected}], not {list(values.shape)}")
        return values.shape[: -len(shape)]

    def name(self, player: int) -> str:
        return str(player) if self.labels is None else repr(self.labels[player])

    def whose(self, position: list[int]) -> str:
        return f" for player {self.name(position[-1])}{_in(position[:-1])}" if position else ""

    def whose_edge(self, position: list[int]) -> str:
        if not position:
            return ""
        who, whom = self.graph.endpoints(position)
        game = _in(position[: -len(self.graph.edge_shape)])
        if who == whom:
            return f" on the diagonal, for player {self.name(who)}{game}"
        return f" for player {self.name(who)} and neighbor {self.name(whom)}{game}"


def _in(batch_position: list[int]) -> str:
    return f" in game {batch_position} of the batch" if batch_position else ""


def count_players(player: Tensor, neighbor: Tensor, labels: Labels, **columns: Any) -> int:
    for name, values in columns.items():
        if values is not None and (shape := inputs.as_tensor(name, values).shape):
            return shape[-1]
    if labels is not None:
        return len(labels)
    if not len(player):
        raise GameError("a game with no edges needs num_players, or cost or r for each player")
    return max(int(torch.maximum(player, neighbor).max()), 0) + 1


def refuse_signed_matrix(R: Tensor) -> tuple[Tensor, ...]:
    cost = R.diagonal(0, -2, -1)
    if (cost > 0).all() and (torch.diag_embed(cost) >= R).all() and (R < 0).any():
        player, neighbor = (R < 0).nonzero()[0, -2:].tolist()
        raise GameError(
            f"R has negative influence, first for player {player} and neighbor {neighbor}, and "
            "none that is positive. It looks like the paper's signed matrix, from R u = r. "
            "Flip the signs off the diagonal: R.abs()"
        ) from None
    return ()
