"""The game as users see it, and the ways in which the rest of the package looks inside."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..errors import GameError
from ..network.graph import DenseGraph, EdgeGraph, Graph
from ..network.sharded import ShardedGraph
from ..precision import working_dtype
from ..transforms import eager
from . import inputs
from .checker import Checker
from .edge_list import can_be_traced, edge_parameters
from .inputs import Labels, Values
from .labelled import own_labels
from .parameters import ABSENT, Parameters, read_general
from .sharding import refuse_sharded, together

if TYPE_CHECKING:
    import networkx as nx

_edge_parameters_eagerly = eager(edge_parameters)


class Game:
    """A security game on a network, or a batch of them.

    Player i invests ``u_i`` at the true cost ``cost_i u_i^2 / 2 - r_i u_i - sum_j W_ij u_i u_j``,
    where W is the influence. The first index is always the player who is affected and who looks,
    the second the neighbor. Leading dimensions are a batch, and broadcast.

    A game refers to the tensors that it is given. Gradients reach them, and in-place changes,
    such as an optimizer's, show in the next solve.

    Args:
        R: ``[..., N, N]``, with the cost (> 0) on the diagonal and the influence off it.
        r: ``[..., N]`` or a number: the return on a player's own investment.
        labels: a name for each player; by default those in a pandas index of R or r. Wherever
            values for players come with a pandas index or as a dictionary, they are matched to
            the labels.
        effort: ``[..., N, N]`` or a number: how many units of attention it takes (> 0) to watch
            each neighbor fully; 1 by default. The diagonal is ignored.
        lower, upper: ``[..., N]`` or a number: the least and the most that each player may
            invest. An infinite bound is none, and ``upper=0`` is a compromised player.
        default: ``[..., N]`` or a number: what each player is assumed to invest by those who do
            not watch them; 0 by default. A stake is then ``W_ij (u_j - default_j)``.
            A dictionary may give a bound or a default for only some players.
        signed: whether influence, r, the bounds and the default may be negative. Negative
            influence is free riding.

    Raises:
        GameError: if a shape or a value is wrong. A batch may hold NaN or infinity until it is
            used, so that ``throw=False`` can fail those games alone.

    Example:
        >>> from torchgne import Game
        >>> Game([[4.0, 1.0], [2.0, 4.0]], r=[4.0, 5.0]).influence.tolist()
        [[0.0, 1.0], [2.0, 0.0]]
    """

    def __init__(
        self,
        R: Values,
        r: Values,
        *,
        labels: Labels = None,
        effort: Values | None = None,
        lower: Values | None = None,
        upper: Values | None = None,
        default: Values | None = None,
        signed: bool = False,
    ) -> None:
        given = (R, r, effort, lower, upper, default)
        device, dtype = inputs.device_of(*given), inputs.common_dtype(*given)
        matrix = inputs.as_tensor("R", R, device)
        if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise GameError(f"R must have shape [..., N, N], not {list(matrix.shape)}")
        graph = DenseGraph(matrix.shape[-1])
        labels = inputs.as_labels(own_labels(R, r) if labels is None else labels)
        checker = Checker.for_players(graph, labels, matrix.device, dtype)
        matrix = checker.by_edge("R", R) if inputs.is_table(R) else matrix
        returns = checker.by_player("r", r)
        efforts = None if effort is None else checker.by_edge("effort", effort)
        general = read_general(checker, lower, upper, default)
        own = (graph, matrix, None, returns, labels, dtype, efforts)
        self._adopt(Parameters(*own, *general, signed))

    @classmethod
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
        effort: Values | None = None,
        lower: Values | None = None,
        upper: Values | None = None,
        default: Values | None = None,
        signed: bool = False,
        group: Any = None,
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
            labels: a name for each player.
            coupling, scale: how an omitted cost is assumed; ``scale`` is "max" or "row". A row
                sum of zero gives the cost 1, which a fading one approaches with no jump.
            effort: ``[..., E]`` or a number: the attention that it takes to watch each neighbor.
            lower, upper, default, signed: as in :class:`Game`. Where the cost is assumed, negative
                influence counts by its size.
            group: a ``torch.distributed`` process group, to shard one game over its ranks. Each
                owns the next N players and gives their edges, with both ends numbered over the
                whole graph. All other arguments, and u and m, are the rank's own part.

        Returns:
            A game whose attention is ``[..., E]``, in the order of these edges.

        Raises:
            GameError: if an index, a shape or a value is wrong.

        Example:
            >>> from torchgne import Game
            >>> Game.from_edges([0, 0, 1], [1, 2, 2], scale="row").cost.tolist()
            [4.0, 2.0, 1.0]
        """
        arguments = (player, neighbor, influence, cost, r, num_players, labels, coupling, scale)
        values = (influence, cost, r, effort, lower, upper, default)
        traceable = group is None and can_be_traced(player, neighbor, num_players, labels, *values)
        read = edge_parameters if traceable else _edge_parameters_eagerly
        parameters = read(*arguments, effort, lower, upper, default, signed, group=group)
        with together(parameters.graph.ranks, "from_edges"):
            return build_game(parameters, cls)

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
        effort: str | None = None,
        lower: str | Values | None = None,
        upper: str | Values | None = None,
        default: str | Values | None = None,
        signed: bool = False,
    ) -> Game:
        """A float64 edge-list game on a networkx graph, labelled by its nodes.

        An arc ``(i, j)`` means that j influences i; an undirected edge is both arcs. Parallel
        edges are summed, and self-loops are dropped with a warning.

        Args:
            G: a graph or multigraph, directed or not.
            weight: the edge attribute that holds the influence; an edge without it has 1.
            cost, r: values, or the name of a node attribute. If omitted, the attributes "cost"
                and "r" where nodes have them, and otherwise as in :meth:`from_edges`.
            effort: the edge attribute that holds the effort. Every edge must have it, and
                parallel edges must agree.
            lower, upper, default: values, or the name of a node attribute, which a node may lack.
            coupling, scale, signed: as in :meth:`from_edges`.

        Returns:
            A game with the players in the order of G's nodes.

        Raises:
            GameError: if G has no nodes, or an attribute is missing or wrong.
        """
        from .from_networkx import edge_arguments, node_values

        arguments = edge_arguments(G, weight, effort, signed)
        columns = {"cost": cost, "r": r, "lower": lower, "upper": upper, "default": default}
        arguments |= {name: node_values(G, name, values) for name, values in columns.items()}
        return cls.from_edges(**arguments, coupling=coupling, scale=scale, signed=signed)

    def replace(
        self,
        *,
        influence: Values | None = None,
        cost: Values | None = None,
        r: Values | None = None,
        effort: Values | None = None,
        lower: Values | None = None,
        upper: Values | None = None,
        default: Values | None = None,
        signed: Any = None,
    ) -> Game:
        """The same network with other parameters. The prepared topology is shared.

        Args:
            influence, effort: ``[..., N, N]`` or ``[..., E]``, or a number.
            cost, r, lower, upper, default: ``[..., N]`` or a number. Where a dictionary leaves a
                player out, they have no bound, or the default 0.
            signed: True or False, as in :class:`Game`.

        Returns:
            A new game, with this one's parameters for those that are left out.

        Raises:
            GameError: if a shape or a value is wrong.
        """
        with together(self._parameters.graph.ranks, "replace"):
            given = {"influence": influence, "cost": cost, "r": r, "effort": effort}
            given.update({"lower": lower, "upper": upper, "default": default})
            changes: dict[str, Any] = {} if signed is None else {"signed": signed}
            for name, values in given.items():
                if values is not None and name in ("influence", "effort"):
                    changes[name] = self._checker.by_edge(name, values)
                elif values is not None:
                    changes[name] = self._checker.by_player(name, values, rest=ABSENT.get(name))
            if influence is not None and self._parameters.cost is None:
                # The new matrix's diagonal is not the cost.
                changes.setdefault("cost", self.cost)
            dtype = inputs.common_dtype(*given.values(), default=self.dtype)
            return self._with(**changes, dtype=dtype if dtype == torch.float64 else self.dtype)

    @property
    def influence(self) -> Tensor:
        """``[..., N, N]`` with a zero diagonal for a dense game, else ``[..., E]``."""
        return self._checker.for_every_edge(self._parameters.influence)

    @property
    def cost(self) -> Tensor:
        """``[..., N]``: how fast each further unit of investment gets dearer."""
        return self._checker.for_everyone(self._parameters.cost_or_diagonal())

    @property
    def r(self) -> Tensor:
        """``[..., N]``: the return on a unit of investment, whatever the neighbors do."""
        return self._checker.for_everyone(self._parameters.r)

    @property
    def effort(self) -> Tensor:
        """Shaped like the influence: the attention that it takes to watch each neighbor."""
        effort = self._parameters.effort
        effort = self._parameters.influence.new_ones(()) if effort is None else effort
        return self._checker.for_every_edge(effort, diagonal=1.0)

    @property
    def lower(self) -> Tensor:
        """``[..., N]``: the least that each player may invest; minus infinity if there is none."""
        return self._checker.for_everyone(self._parameters.or_absent("lower"))

    @property
    def upper(self) -> Tensor:
        """``[..., N]``: the most that each player may invest; infinity if there is none."""
        return self._checker.for_everyone(self._parameters.or_absent("upper"))

    @property
    def default(self) -> Tensor:
        """``[..., N]``: what each player is assumed to invest by those who do not watch them."""
        return self._checker.for_everyone(self._parameters.or_absent("default"))

    @property
    def signed(self) -> bool:
        """Whether influence, r, the bounds and the default may be negative."""
        return self._parameters.signed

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
        return list(self._parameters.labels or range(self.num_players))

    @property
    def num_players(self) -> int:
        """The number of players, N."""
        return self._parameters.graph.size

    @property
    def sizes(self) -> tuple[int, ...] | None:
        """The number of players in each game that :func:`collate` joined, or None."""
        return self._parameters.graph.sizes

    @property
    def is_dense(self) -> bool:
        """Whether the influence is a matrix, not an edge list."""
        return isinstance(self._parameters.graph, DenseGraph)

    @property
    def batch_shape(self) -> torch.Size:
        """The parameters' leading dimensions, broadcast together."""
        return self._checker.batch_shape

    @property
    def dtype(self) -> torch.dtype:
        """float32 or float64: the type of the results."""
        return self._parameters.dtype

    @property
    def device(self) -> torch.device:
        """Where the parameters and the results are."""
        return self._parameters.influence.device

    def to(self, *args: Any, **kwargs: Any) -> Game:
        """The game on another device or in another dtype.

        Args:
            *args, **kwargs: those of ``Tensor.to``.

        Returns:
            A new game, whose gradients reach this one's tensors.

        Raises:
            GameError: if the dtype is not a floating-point one.
        """
        like = self._parameters.influence.new_empty(0, dtype=self.dtype).to(*args, **kwargs)
        if not like.is_floating_point():
            raise GameError(f"a game needs a floating-point dtype, not {like.dtype}")
        fields = self._parameters._asdict().items()
        moved = {name: values.to(like) for name, values in fields if isinstance(values, Tensor)}
        graph = self._parameters.graph.to(like.device)
        return self._with(**moved, graph=graph, dtype=inputs.common_dtype(like))

    def to_dense(self) -> Game:
        """The same game as a matrix.

        Returns:
            A dense game, whose attention is ``[..., N, N]``; this one if it is dense.
        """
        if self.is_dense:
            return self
        edges, graph = self._edge_graph(), DenseGraph(self.num_players)
        refuse_sharded(edges)
        assert isinstance(edges, EdgeGraph)
        as_matrix = edges.as_matrix
        matrix = as_matrix(self.influence)
        effort = as_matrix(self.effort, elsewhere=1.0) if has_effort(self) else None
        return self._with(graph=graph, influence=matrix, cost=self.cost, effort=effort)

    def to_edges(self) -> Game:
        """The same game as an edge list.

        Returns:
            A game on the pairs with influence anywhere in the batch, row by row; this one if it
            is an edge list.
        """
        if not self.is_dense:
            return self
        size, influence = self.num_players, self.influence
        player, neighbor = (influence != 0).reshape(-1, size, size).any(0).nonzero().unbind(1)
        graph, weights = EdgeGraph(player, neighbor, size), influence[..., player, neighbor]
        effort = self.effort[..., player, neighbor] if has_effort(self) else None
        return self._with(graph=graph, influence=weights, cost=self.cost, effort=effort)

    def state_dict(self) -> dict[str, Any]:
        """Everything that defines the game, for :meth:`from_state_dict`.

        Returns:
            Detached tensors and plain values, with a ``format_version``.
        """
        state = self.__getstate__()
        return {key: v.detach() if isinstance(v, Tensor) else v for key, v in state.items()}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> Game:
        """The game that a state describes.

        Args:
            state: from :meth:`state_dict`, in this release or an earlier one.

        Returns:
            A game that refers to the state's tensors.

        Raises:
            GameError: if the state is of a later format, or its values are wrong.
        """
        return build_game(Parameters.from_state(state), cls)

    def __getstate__(self) -> dict[str, Any]:
        return self._parameters.state()

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        self._adopt(Parameters.from_state(state))

    def __repr__(self) -> str:
        edges = "dense" if self.is_dense else f"edges={len(self.player)}"
        batch = f", batch={list(self.batch_shape)}" if self.batch_shape else ""
        given = [name for name in tensors_of(self) if name not in ("influence", "cost", "r")]
        extras = (f", with {' and '.join(given)}" if given else "") + (
            ", signed" if self.signed else ""
        )
        extras += ", sharded" if is_sharded(self) else ""
        return f"Game(players={self.num_players}, {edges}{extras}{batch}, dtype={self.dtype})"

    def _adopt(self, parameters: Parameters) -> None:
        self._parameters, self._checker = parameters, parameters.check_shapes()
        parameters.check_new_values(self._checker)

    def _with(self, **changes: Any) -> Game:
        return build_game(self._parameters.changed(**changes), type(self))

    def _edge_graph(self) -> EdgeGraph | ShardedGraph:
        if not isinstance(graph := self._parameters.graph, (EdgeGraph, ShardedGraph)):
            raise GameError("a dense game has no edge list; to_edges() builds one")
        return graph


class _TracedGame(Game):
    """Made by a plain call, since the compiler of PyTorch 2.6 cannot follow ``__new__``."""

    def __init__(self, parameters: Parameters) -> None:
        self._adopt(parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        return Game.from_state_dict, (self.__getstate__(),)


def build_game(parameters: Parameters, cls: type[Game] = Game) -> Game:
    if torch.compiler.is_dynamo_compiling() and cls in (Game, _TracedGame):
        return _TracedGame(parameters)
    game = cls.__new__(cls)
    game._adopt(parameters)
    return game


def parameters_of(game: Game) -> Parameters:
    return game._parameters


def has_effort(game: Game) -> bool:
    """Whether the game was given any. If not, ``game.effort`` is 1 throughout."""
    return game._parameters.effort is not None


def is_sharded(game: object) -> bool:
    """Whether it is one rank's part of a game."""
    return isinstance(game, Game) and game._parameters.graph.ranks is not None


def graph_of(game: Game) -> Graph:
    """Sums and maxima by player or by neighbor, for a matrix and an edge list alike."""
    return game._parameters.graph


def tensors_of(game: Game) -> dict[str, Any]:
    """Influence, cost, r, and whichever other tensors were given, by their names in ``replace``."""
    optional = [name for name in ("effort", *ABSENT) if getattr(game._parameters, name) is not None]
    return {name: getattr(game, name) for name in ("influence", "cost", "r", *optional)}


def features_of(game: Game) -> tuple[str, ...]:
    """Which of "lower", "upper", "default" and "signed" the game has beyond the paper's."""
    given = [name for name in ABSENT if getattr(game._parameters, name) is not None]
    return (*given, "signed") if game.signed else tuple(given)


def refuse_features(game: Game, caller: str, allowed: Collection[str] = ()) -> None:
    """Raise if the game has a feature that ``caller`` cannot handle."""
    if refused := [name for name in features_of(game) if name not in allowed]:
        listed = " or ".join("signed=True" if name == "signed" else f"{name}=" for name in refused)
        raise GameError(f"{caller} cannot handle a game with {listed}. Build the game without it")


def checker_of(game: Game) -> Checker:
    """Checks of the arguments that go with this game, whose errors name its players."""
    return game._checker


def check_game(game: object) -> None:
    """Every call checks the values again, since they may have been changed in place."""
    if not isinstance(game, Game):
        raise GameError(f"game must be a torchgne.Game, not {type(game).__name__}")
    refuse_sharded(game._parameters.graph)
    game._parameters.graph.check()
    game._parameters.check_values(game._checker)


def constant_copy(game: Game) -> Game:
    """The checked game, cut off from the caller's autograd graph and from later changes."""
    check_game(game)
    return game.replace(**{name: x.detach().clone() for name, x in tensors_of(game).items()})


def in_working_precision(game: Game) -> Game:
    return game.to(working_dtype(game.device))


# Its state is plain data, which ``__setstate__`` checks, so ``weights_only=True`` may load it.
torch.serialization.add_safe_globals([Game])
