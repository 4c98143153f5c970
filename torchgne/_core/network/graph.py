"""Who influences whom, in the caller's layout: ``[..., N, N]`` or ``[..., E]``."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..errors import GameError
from ..transforms import opaque, version
from .base import Network
from .dense import DenseNetwork
from .sparse import CollatedNetwork, SparseNetwork

T = TypeVar("T")


class Graph(ABC):
    size: int
    edge_shape: tuple[int, ...]

    @abstractmethod
    def network(self) -> Network:
        """The same topology in the solvers' layout."""

    @abstractmethod
    def at_player(self, values: Tensor) -> Tensor:
        """For each edge, the value of the player who looks."""

    @abstractmethod
    def at_neighbor(self, values: Tensor) -> Tensor:
        """For each edge, the value of the neighbor who is looked at."""

    @abstractmethod
    def sum_by_player(self, values: Tensor) -> Tensor: ...

    @abstractmethod
    def sum_by_neighbor(self, values: Tensor) -> Tensor: ...

    @abstractmethod
    def max_by_player(self, values: Tensor) -> Tensor:
        """Row maxima; minus infinity for a player with no edge."""

    @abstractmethod
    def endpoints(self, position: list[int]) -> tuple[int, int]:
        """The player and the neighbor at a position in a tensor of edge values."""

    def check(self) -> None:  # noqa: B027
        """Validate the topology. A matrix has none."""

    def to(self, device: torch.device) -> "Graph":
        return self

    def fill_diagonal(self, values: Tensor, value: float) -> Tensor:
        """Overwrite the entries that pair a player with themselves. Only a matrix has any."""
        return values


class DenseGraph(Graph):
    def __init__(self, size: int) -> None:
        self.size, self.edge_shape = size, (size, size)

    def network(self) -> Network:
        return DenseNetwork(self.size)

    def at_player(self, values: Tensor) -> Tensor:
        return values.unsqueeze(-1)

    def at_neighbor(self, values: Tensor) -> Tensor:
        return values.unsqueeze(-2)

    def sum_by_player(self, values: Tensor) -> Tensor:
        return values.sum(-1)

    def sum_by_neighbor(self, values: Tensor) -> Tensor:
        return values.sum(-2)

    def max_by_player(self, values: Tensor) -> Tensor:
        return values.amax(-1)

    def endpoints(self, position: list[int]) -> tuple[int, int]:
        return position[-2], position[-1]

    def fill_diagonal(self, values: Tensor, value: float) -> Tensor:
        diagonal = torch.eye(self.size, dtype=torch.bool, device=values.device)
        return values.masked_fill(diagonal, value)


class EdgeGraph(Graph):
    """An edge list. It follows in-place changes to the index tensors that it was given."""

    def __init__(
        self, player: Tensor, neighbor: Tensor, size: int, sizes: tuple[int, ...] | None = None
    ) -> None:
        self.size, self.sizes, self.edge_shape = size, sizes, (len(player),)
        opaque(self._adopt, player, neighbor)

    def _adopt(self, player: Tensor, neighbor: Tensor) -> tuple[Tensor, ...]:
        # Tensors made under inference_mode could never be used for training afterwards.
        with torch.inference_mode(False):
            self.player, self.neighbor = (
                index.clone() if index.is_inference() else index for index in (player, neighbor)
            )
        self._checked: tuple[int, int] | None = None
        self._network: Network | None = None
        self._compressed: Any = None
        self.check()
        return ()

    def check(self) -> None:
        """Validate the indices, unless they are unchanged since the last time."""
        versions = (version(self.player), version(self.neighbor))
        if versions != self._checked:
            opaque(self._check_indices, self.player, self.neighbor)
            self._network, self._compressed, self._checked = None, None, versions

    def _check_indices(self, player: Tensor, neighbor: Tensor) -> tuple[Tensor, ...]:
        for name, index in (("player", player), ("neighbor", neighbor)):
            if len(outside := ((index < 0) | (index >= self.size)).nonzero()):
                edge = int(outside[0])
                raise GameError(
                    f"{name}[{edge}] is {int(index[edge])}, which is out of range: "
                    f"the game has {self.size} players, numbered from 0"
                )
        if len(loops := (player == neighbor).nonzero()):
            edge = int(loops[0])
            raise GameError(
                f"edge {edge} is a self-loop: player and neighbor are both {int(player[edge])}. "
                "A player's effect on themselves belongs in cost"
            )
        keys = (player * self.size + neighbor).sort().values
        if len(repeats := keys[1:][keys[1:] == keys[:-1]]):
            who, whom = divmod(int(repeats[0]), self.size)
            raise GameError(
                f"the edge with player {who} and neighbor {whom} is repeated. "
                "List it once, with the sum of its influence"
            )
        return ()

    def network(self) -> Network:
        self.check()
        if self._network is None:
            opaque(self._prepare, self.player, self.neighbor)
        assert self._network is not None
        return self._network

    def _prepare(self, player: Tensor, neighbor: Tensor) -> tuple[Tensor, ...]:
        with torch.inference_mode(False):
            self._network = (
                SparseNetwork(player, neighbor, self.size)
                if self.sizes is None
                else CollatedNetwork(player, neighbor, self.sizes)
            )
        return ()

    def compressed(self, compress: Callable[..., T]) -> T:
        """The kernels' layout of the same topology, made by ``compress`` when it is needed."""
        self.check()
        if self._compressed is None:
            self._compressed = compress(self.player, self.neighbor, self.size, self.sizes)
        return self._compressed

    def at_player(self, values: Tensor) -> Tensor:
        return values.index_select(-1, self.player)

    def at_neighbor(self, values: Tensor) -> Tensor:
        return values.index_select(-1, self.neighbor)

    def sum_by_player(self, values: Tensor) -> Tensor:
        return self._filled(values, 0.0).scatter_add(-1, self.player.expand(values.shape), values)

    def sum_by_neighbor(self, values: Tensor) -> Tensor:
        return self._filled(values, 0.0).scatter_add(-1, self.neighbor.expand(values.shape), values)

    def max_by_player(self, values: Tensor) -> Tensor:
        index = self.player.expand(values.shape)
        return self._filled(values, -torch.inf).scatter_reduce(-1, index, values, "amax")

    def to(self, device: torch.device) -> "EdgeGraph":
        if device == self.player.device:
            return self
        return EdgeGraph(self.player.to(device), self.neighbor.to(device), self.size, self.sizes)

    def as_matrix(self, values: Tensor, elsewhere: float = 0.0) -> Tensor:
        """``[..., N, N]`` from ``[..., E]``."""
        position = (self.player * self.size + self.neighbor).expand(values.shape)
        flat = values.new_full((*values.shape[:-1], self.size**2), elsewhere)
        return flat.scatter(-1, position, values).unflatten(-1, (self.size, self.size))

    def _filled(self, like: Tensor, value: float) -> Tensor:
        return like.new_full((*like.shape[:-1], self.size), value)

    def endpoints(self, position: list[int]) -> tuple[int, int]:
        return int(self.player[position[-1]]), int(self.neighbor[position[-1]])
