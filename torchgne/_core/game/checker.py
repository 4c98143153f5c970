"""Checking that arguments fit a game's players and edges, and naming the one at fault."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import GameError
from ..network.graph import EdgeGraph, Graph
from ..transforms import trainable
from .inputs import Labels, Values, as_tensor, broadcast, check_range, is_table, warn_of_argument
from .labelled import Roster, in_player_order


@dataclass(frozen=True)
class Checker:
    """What an argument must agree with. ``name`` is always the one that an error calls it."""

    graph: Graph
    labels: Labels
    device: torch.device
    dtype: torch.dtype
    batch_shape: torch.Size
    signed: bool = False
    """Whether investment may be negative."""

    @staticmethod
    def for_players(
        graph: Graph, labels: Labels, device: torch.device, dtype: torch.dtype
    ) -> "Checker":
        """The checker of a game that is being built, whose batch shape is not known yet."""
        if graph.size == 0 and graph.ranks is None:
            raise GameError("a game needs at least one player")
        if labels is not None and len(labels) != graph.size:
            raise GameError(f"labels has {len(labels)} entries for {graph.size} players")
        return Checker(graph, labels, device, dtype, broadcast({}))

    def by_player(self, name: str, values: Any, axis: int = -1, rest: Any = None) -> Tensor:
        """Values for the players as a tensor, matched by label if they carry labels.

        The players' ``axis`` is the last, or 0 as in a table of features. Those whom a dictionary
        or an index leaves out get ``rest``, and are an error if that is None.
        """
        if not isinstance(values, (Tensor, int, float)):
            values = in_player_order(name, values, self.labels, self.graph.size, axis, rest)
        return as_tensor(name, values, self.device)

    def by_edge(self, name: str, values: Any) -> Tensor:
        """Values for the edges as a tensor, matched by label if they carry labels.

        For a dense game that is a DataFrame with the players on both axes. For an edge list it is
        a table indexed by player and neighbor; with any other index, it is read by position.
        """
        if is_table(values):
            roster, graph = Roster(self.labels, self.graph.size), self.graph
            if graph.ranks is not None and values.index.nlevels == 2:
                raise GameError(
                    f"a sharded game takes {name} in the order of its edges, not by label"
                )
            if not isinstance(graph, EdgeGraph):
                values = roster.arrange_matrix(name, values) if values.ndim == 2 else values
            elif values.index.nlevels == 2:
                pairs = zip(graph.player.tolist(), graph.neighbor.tolist(), strict=True)
                values = roster.arrange_pairs(name, values, list(pairs))
        return as_tensor(name, values, self.device)

    def per_player(
        self, name: str, values: Values, dtype: torch.dtype | None = None, **bounds: Any
    ) -> Tensor:
        """Values of shape ``[]``, ``[..., 1]`` or ``[..., N]``, within ``check_range``'s bounds."""
        tensor = self.shared_or_per_player(name, values)
        check_range(name, tensor, self.whose, **bounds)
        if not torch.compiler.is_compiling() and self._is_column(tensor):
            size = self.graph.size
            warn_of_argument(
                values,
                f"{name} has shape {list(tensor.shape)}, which is read as a batch of {size} games "
                f"with one shared value in each. For one value for each player, pass "
                f"{name}.squeeze(-1). If the batch is meant, expand it to [..., {size}, {size}]",
            )
        return trainable(tensor.to(dtype or self.dtype))

    def shared_or_per_player(self, name: str, values: Values) -> Tensor:
        """Values of the shapes that ``per_player`` takes, whatever their range."""
        tensor = self.player_shaped(name, values, shared=True)
        broadcast({"the game": self.batch_shape, name: tensor.shape[:-1]})
        return tensor

    def _is_column(self, tensor: Tensor) -> bool:
        """Whether it is ``[..., N, 1]``, as from ``nn.Linear``, in a game that is no batch of N."""
        size = self.graph.size
        return size > 1 and tensor.shape[-2:] == (size, 1) and self.batch_shape[-1:] != (size,)

    def investment(self, u: Values, name: str = "u", dtype: torch.dtype | None = None) -> Tensor:
        """Checked investment, as ``[..., N]``."""
        investment = self.per_player(name, u, dtype, signed=self.signed)
        return investment.expand(*investment.shape[:-1], self.graph.size)

    def attention(self, m: Values, name: str = "m") -> Tensor:
        """Checked attention, as ``[..., N, N]`` or ``[..., E]``."""
        attention = self.by_edge(name, m)
        broadcast({"the game": self.batch_shape, name: self.edge_batch(name, attention)})
        check_range(name, attention, self.whose_edge, most=1.0)
        return self.for_every_edge(attention)

    def player_shaped(self, name: str, values: Values, shared: bool = False) -> Tensor:
        """Values of shape ``[]`` or ``[..., N]``, or if ``shared`` also ``[..., 1]``."""
        tensor, size = self.by_player(name, values), self.graph.size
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

    def for_everyone(self, values: Tensor) -> Tensor:
        """Checked values as ``[..., N]`` in the game's dtype."""
        values = trainable(values.to(self.dtype))
        return values.expand(*values.shape[:-1], self.graph.size)

    def for_every_edge(self, values: Tensor, diagonal: float = 0.0) -> Tensor:
        """Checked values for each edge. The diagonal of a matrix is no edge, and is overwritten."""
        values = trainable(values.to(self.dtype))
        values = values.expand(self.graph.edge_shape) if values.dim() == 0 else values
        return self.graph.fill_diagonal(values, diagonal)

    def name(self, player: int) -> str:
        if not 0 <= player < self.graph.size:  # Another rank's, whose label is not known here.
            return str(self.graph.first + player)
        return str(player) if self.labels is None else repr(self.labels[player])

    def whose(self, position: list[int]) -> str:
        """The end of a message about this position in a tensor ``[..., N]``."""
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
