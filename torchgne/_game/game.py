"""The parameters of a security game."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._errors import GameError
from .._network.graph import DenseGraph, EdgeGraph, Graph
from .._transforms import eager, opaque
from . import inputs
from .bare import assumed_cost
from .inputs import Labels, Values
from .roster import Roster, count_players, refuse_signed_matrix

if TYPE_CHECKING:
    import networkx as nx

_STATE_VERSION = 1


class Game:
    """A security game on a network, or a batch of them.

    Player i invests ``u_i`` at the true cost ``cost_i u_i^2 / 2 - r_i u_i - sum_j W_ij u_i u_j``,
    where W is the influence. The first index is always the player who is affected and who looks,
    the second the neighbor. Leading dimensions are a batch, and broadcast.

    A game refers to the tensors that it is given. Gradients reach them, and in-place changes,
    such as an optimizer's, show in the next solve.

    Args:
        R: ``[..., N, N]``, with the cost (> 0) on the diagonal and the influence (>= 0) off it.
        r: ``[..., N]`` or a number: the return (>= 0) on a player's own investment.
        labels: a name for each player.
    """

    __module__ = "torchgne"

    @eager
    def __init__(self, R: Values, r: Values, *, labels: Labels = None) -> None:
        matrix = inputs.as_tensor("R", R, inputs.device_of(R, r))
        if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise GameError(f"R must have shape [..., N, N], not {list(matrix.shape)}")
        graph = DenseGraph(matrix.shape[-1])
        self._setup(graph, matrix, None, r, labels, inputs.common_dtype(R, r))

    @classmethod
    @eager
    def from_edges(
        cls,
        player: Values,
        neighbor: Values,
        influence: Values = 1.0,
        cost: Values | None = None,
        r: Values | None = None,
        *,
        num_players: int | None = None,
        labels: Labels = None,
        coupling: float = 0.5,
        scale: str = "max",
    ) -> Game:
        """A game on an edge list, in which ``neighbor[e]`` influences ``player[e]``.

        Args:
            player, neighbor: indices ``[E]``, without self-loops or repeats.
            influence: ``[..., E]`` or a number.
            cost: ``[..., N]`` or a number. If omitted, the largest row sum of influence divided
                by ``coupling``; with ``scale="row"``, each player's own row sum.
            r: ``[..., N]`` or a number. If omitted, the cost, so a player alone invests 1.
            num_players: N, where neither cost, r nor the labels show it. The last resort is
                the largest index plus one.
        """
        device = inputs.device_of(influence, cost, r, player, neighbor)
        rows = inputs.as_index("player", player, device)
        columns = inputs.as_index("neighbor", neighbor, device)
        if len(rows) != len(columns):
            raise GameError(f"player has {len(rows)} entries, but neighbor has {len(columns)}")
        if num_players is None:
            num_players = count_players(rows, columns, labels, cost=cost, r=r)
        inputs.check_count("num_players", num_players)
        graph = EdgeGraph(rows, columns, int(num_players))
        dtype = inputs.common_dtype(influence, cost, r)
        weights = inputs.as_tensor("influence", influence, rows.device)
        game = cls._build(graph, weights, 1.0 if cost is None else cost, 0.0, labels, dtype)
        if cost is None:
            cost = assumed_cost(graph, game.influence, coupling, scale)
        return cls._build(graph, weights, cost, cost if r is None else r, labels, dtype)

    @classmethod
    def from_networkx(
        cls,
        G: nx.Graph,
        *,
        weight: str | None = "weight",
        cost: str | Values | None = None,
        r: str | Values | None = None,
        coupling: float = 0.5,
        scale: str = "max",
    ) -> Game:
        """A float64 edge-list game on a networkx graph, labelled by its nodes.

        An arc ``(i, j)`` means that j influences i; an undirected edge is both arcs. Parallel
        edges are summed, and self-loops are dropped with a warning.

        Args:
            weight: the edge attribute that holds the influence; an edge without it has 1.
            cost, r: values, or the name of a node attribute. If omitted, the attributes "cost"
                and "r" where nodes have them, and otherwise as in :meth:`from_edges`.
        """
        from .from_networkx import edge_arguments

        return cls.from_edges(**edge_arguments(G, weight, cost, r), coupling=coupling, scale=scale)

    @eager
    def replace(
        self,
        *,
        influence: Values | None = None,
        cost: Values | None = None,
        r: Values | None = None,
    ) -> Game:
        """The same network with other parameters. The prepared topology is shared."""
        if influence is None:
            weights, own_cost = self._influence, self._cost
        else:
            weights = inputs.as_tensor("influence", influence, self.device)
            own_cost = self._cost if self._cost is not None else self.cost
        given = inputs.common_dtype(influence, cost, r, default=self.dtype)
        return self._build(
            self._graph,
            weights,
            own_cost if cost is None else cost,
            self._r if r is None else r,
            self._labels,
            torch.promote_types(self.dtype, given),
        )

    @property
    def influence(self) -> Tensor:
        """``[..., N, N]`` with a zero diagonal for a dense game, else ``[..., E]``."""
        return self._on_edges(self._influence)

    @property
    def cost(self) -> Tensor:
        """``[..., N]``."""
        cost = self._influence.diagonal(0, -2, -1) if self._cost is None else self._cost
        return self._for_everyone(cost)

    @property
    def r(self) -> Tensor:
        """``[..., N]``."""
        return self._for_everyone(self._r)

    @property
    def R(self) -> Tensor:
        """``[..., N, N]``: the matrix of a dense game."""
        if not self.is_dense:
            raise GameError("an edge-list game has no matrix R; to_dense() builds one")
        return self.influence + torch.diag_embed(self.cost)

    @property
    def player(self) -> Tensor:
        """``[E]``: who looks, on each edge of an edge-list game."""
        return self._edge_graph().player

    @property
    def neighbor(self) -> Tensor:
        """``[E]``: who is looked at, on each edge of an edge-list game."""
        return self._edge_graph().neighbor

    @property
    def labels(self) -> list[Any]:
        """The players' names, or their numbers if they have none."""
        return list(range(self.num_players) if self._labels is None else self._labels)

    @property
    def num_players(self) -> int:
        return self._graph.size

    @property
    def sizes(self) -> tuple[int, ...] | None:
        """The number of players in each game that :func:`collate` joined, or None."""
        return self._graph.sizes if isinstance(self._graph, EdgeGraph) else None

    @property
    def is_dense(self) -> bool:
        return isinstance(self._graph, DenseGraph)

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch_shape

    @property
    def dtype(self) -> torch.dtype:
        """float32 or float64: the type of the results."""
        return self._dtype

    @property
    def device(self) -> torch.device:
        return self._influence.device

    def to(self, *args: Any, **kwargs: Any) -> Game:
        """The game on another device or in another dtype, with the arguments of ``Tensor.to``."""
        probe = self._influence.new_empty(0, dtype=self._dtype).to(*args, **kwargs)
        if not probe.is_floating_point():
            raise GameError(f"a game needs a floating-point dtype, not {probe.dtype}")
        graph = self._graph
        if isinstance(graph, EdgeGraph) and probe.device != self.device:
            indices = (graph.player.to(probe.device), graph.neighbor.to(probe.device))
            graph = EdgeGraph(*indices, graph.size, graph.sizes)
        cost = None if self._cost is None else self._cost.to(probe)
        influence, r = self._influence.to(probe), self._r.to(probe)
        return self._build(graph, influence, cost, r, self._labels, inputs.common_dtype(probe))

    def to_dense(self) -> Game:
        """The same game as a matrix."""
        if self.is_dense:
            return self
        size, influence = self.num_players, self.influence
        position = (self.player * size + self.neighbor).expand(influence.shape)
        flat = influence.new_zeros(*influence.shape[:-1], size * size)
        matrix = flat.scatter(-1, position, influence).unflatten(-1, (size, size))
        return self._build(DenseGraph(size), matrix, self.cost, self._r, self._labels, self.dtype)

    def to_edges(self) -> Game:
        """The same game as a list of the pairs with influence anywhere in the batch."""
        if not self.is_dense:
            return self
        size, influence = self.num_players, self.influence
        player, neighbor = (influence > 0).reshape(-1, size, size).any(0).nonzero().unbind(1)
        graph, weights = EdgeGraph(player, neighbor, size), influence[..., player, neighbor]
        return self._build(graph, weights, self.cost, self._r, self._labels, self.dtype)

    def state_dict(self) -> dict[str, Any]:
        """Everything that defines the game, detached, for :meth:`from_state_dict`."""
        state = self.__getstate__()
        return {key: v.detach() if isinstance(v, Tensor) else v for key, v in state.items()}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> Game:
        game = cls.__new__(cls)
        game.__setstate__(state)
        return game

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format_version": _STATE_VERSION,
            "num_players": self.num_players,
            "player": None if self.is_dense else self.player,
            "neighbor": None if self.is_dense else self.neighbor,
            "sizes": self.sizes,
            "influence": self._influence,
            "cost": self._cost,
            "r": self._r,
            "labels": self._labels,
            "dtype": self._dtype,
        }

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        if (found := state.get("format_version")) != _STATE_VERSION:
            raise GameError(
                f"this game state has format version {found}, and this release of torchgne "
                f"reads version {_STATE_VERSION}"
            )
        size = state["num_players"]
        graph = (
            DenseGraph(size)
            if state["player"] is None
            else EdgeGraph(state["player"], state["neighbor"], size, state["sizes"])
        )
        self._setup(graph, *(state[key] for key in ("influence", "cost", "r", "labels", "dtype")))

    def __repr__(self) -> str:
        edges = "dense" if self.is_dense else f"edges={len(self.player)}"
        batch = f", batch={list(self.batch_shape)}" if self.batch_shape else ""
        return f"Game(players={self.num_players}, {edges}{batch}, dtype={self.dtype})"

    @classmethod
    def _build(cls, *arguments: Any) -> Game:
        game = cls.__new__(cls)
        game._setup(*arguments)
        return game

    def _setup(
        self,
        graph: Graph,
        influence: Tensor,
        cost: Values | None,
        r: Values,
        labels: Labels,
        dtype: torch.dtype,
    ) -> None:
        """A cost of None is read from the diagonal at each use, so that it is never stale."""
        if graph.size == 0:
            raise GameError("a game needs at least one player")
        if labels is not None and len(labels) != graph.size:
            raise GameError(f"labels has {len(labels)} entries for {graph.size} players")
        self._graph, self._influence, self._dtype = graph, influence, dtype
        self._labels = None if labels is None else tuple(labels)
        self._roster = roster = Roster(graph, self._labels, influence.device)
        self._cost = None if cost is None else roster.player_shaped("cost", cost)
        self._r = roster.player_shaped("r", r)
        shapes = {"influence": roster.edge_batch("influence", influence), "r": self._r.shape[:-1]}
        if self._cost is not None:
            shapes["cost"] = self._cost.shape[:-1]
        self._batch_shape = inputs.broadcast(dict(shapes))
        self._check()

    def _check(self) -> None:
        """Validate the values. Every solve does, since they may have been changed in place."""
        if isinstance(self._graph, EdgeGraph):
            self._graph.check()
        whole, roster = self._cost is None, self._roster
        try:
            inputs.check_range("R" if whole else "influence", self._influence, roster.whose_edge)
        except GameError:
            if whole:
                opaque(refuse_signed_matrix, self._influence)
            raise
        name = "cost (the diagonal of R)" if whole else "cost"
        inputs.check_range(name, self.cost, roster.whose, positive=True)
        inputs.check_range("r", self._r, roster.whose)

    def _per_player(
        self, name: str, values: Values, dtype: torch.dtype | None = None, **bounds: Any
    ) -> Tensor:
        """A checked argument of shape ``[]``, ``[..., 1]`` or ``[..., N]``."""
        tensor = self._roster.player_shaped(name, values, shared=True)
        inputs.broadcast({"the game": self.batch_shape, name: tensor.shape[:-1]})
        inputs.check_range(name, tensor, self._roster.whose, **bounds)
        return tensor.to(dtype or self._dtype)

    def _investment(self, u: Values, name: str = "u", dtype: torch.dtype | None = None) -> Tensor:
        """Checked investment, as ``[..., N]``."""
        investment = self._per_player(name, u, dtype)
        return investment.expand(*investment.shape[:-1], self.num_players)

    def _attention(self, m: Values, name: str = "m") -> Tensor:
        """Checked attention, as ``[..., N, N]`` or ``[..., E]``."""
        attention = inputs.as_tensor(name, m, self.device)
        batch = self._roster.edge_batch(name, attention)
        inputs.broadcast({"the game": self.batch_shape, name: batch})
        inputs.check_range(name, attention, self._roster.whose_edge, most=1.0)
        return self._on_edges(attention)

    def _on_edges(self, values: Tensor) -> Tensor:
        values = values.to(self._dtype)
        values = values.expand(self._graph.edge_shape) if values.dim() == 0 else values
        if not self.is_dense:
            return values
        diagonal = torch.eye(self.num_players, dtype=torch.bool, device=self.device)
        return values.masked_fill(diagonal, 0.0)

    def _for_everyone(self, values: Tensor) -> Tensor:
        values = values.to(self._dtype)
        return values.expand(*values.shape[:-1], self.num_players)

    def _edge_graph(self) -> EdgeGraph:
        if not isinstance(self._graph, EdgeGraph):
            raise GameError("a dense game has no edge list; to_edges() builds one")
        return self._graph
