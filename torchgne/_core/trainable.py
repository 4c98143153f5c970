"""A game whose parameters are those of a module."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from .equilibrium import Equilibrium
from .errors import GameError
from .game.game import (
    Game,
    build_game,
    checker_of,
    constant_copy,
    graph_of,
    parameters_of,
    tensors_of,
)
from .game.inputs import Values, as_number, check_choice
from .game.parameters import Parameters
from .layer import GNELayer
from .network.graph import DenseGraph, EdgeGraph, Graph
from .solving import attention_level
from .transforms import eager

_STATE_VERSION = 1
_MOST_LOG_FACTOR = 20.0


class TrainableGame(nn.Module):
    """Owns influence, cost, r, any effort, and alpha or beta. A call returns their equilibrium.

    Each parameter is the logarithm of a factor on a starting value. So nothing turns negative,
    zeros stay zero, and weight decay pulls toward the start. Whatever the optimizer does, the total
    influence on a player stays within ``max_coupling`` times their cost, so an equilibrium exists.

    Args:
        game, alpha, beta: where to start.
        frozen: any of "influence", "cost", "R" (both), "r", "effort", and "alpha" or "beta".
        layer: how to solve; ``GNELayer()`` by default.
    """

    player: Tensor | None
    neighbor: Tensor | None

    def __init__(
        self,
        game: Game,
        alpha: Values | None = None,
        *,
        beta: Values | None = None,
        frozen: str | Collection[str] = (),
        max_coupling: float = 0.99,
        layer: GNELayer | None = None,
    ) -> None:
        super().__init__()
        game = constant_copy(game)
        self._mode, level = attention_level(game, alpha, beta)
        starts = tensors_of(game)
        starts[self._mode] = level.detach().to(game.dtype)
        held = {frozen} if isinstance(frozen, str) else set(frozen)
        for name in held:
            check_choice("frozen", name, ("R", *starts))
        held |= {"influence", "cost"} if "R" in held else set()
        self._trained = [name for name in starts if name not in held]
        self._most = as_number("max_coupling", max_coupling, positive=True)
        if self._most >= 1:
            raise GameError(f"max_coupling must be below 1, not {self._most:g}")
        if not held.issuperset(("influence", "cost")):
            _check_coupling(game, self._most)
        self.layer = GNELayer() if layer is None else layer
        self._size, self._sizes = game.num_players, game.sizes
        self._labels = parameters_of(game).labels
        self._cached: EdgeGraph | None = None
        for name in ("player", "neighbor"):
            self.register_buffer(name, None if game.is_dense else getattr(game, name).clone())
        for name, values in starts.items():
            self.register_buffer(
                f"start_{name}", values.clone(memory_format=torch.contiguous_format)
            )
            if name in self._trained:
                zeros = values.new_zeros(values.shape)
                self.register_parameter(f"log_{name}_factor", nn.Parameter(zeros))

    @property
    def game(self) -> Game:
        """The game as it stands, differentiable in the parameters."""
        graph, start = self._graph(), self.get_buffer("start_influence")
        influence, cost = self._value("influence"), self._value("cost")
        # The cost beyond what stability needs is what gets scaled, so it never runs out.
        spare = self.get_buffer("start_cost") - graph.sum_by_player(start) / self._most
        needed = graph.sum_by_player(influence) / self._most
        if "cost" in self._trained:
            cost = needed + spare * self._factor("cost")
        elif "influence" in self._trained:
            influence = influence * graph.at_player(cost / (needed + spare))
        dtype = torch.promote_types(start.dtype, torch.float32)
        r, effort = (
            self._value("r"),
            self._value("effort") if hasattr(self, "start_effort") else None,
        )
        return build_game(Parameters(graph, influence, cost, r, self._labels, dtype, effort))

    @property
    def alpha(self) -> Tensor | None:
        return self._value("alpha") if self._mode == "alpha" else None

    @property
    def beta(self) -> Tensor | None:
        return self._value("beta") if self._mode == "beta" else None

    @eager
    def forward(self, init: Values | Equilibrium | None = None) -> Equilibrium:
        return self.layer(self.game, self.alpha, beta=self.beta, init=init)

    def get_extra_state(self) -> dict[str, Any]:
        return {"format_version": _STATE_VERSION, "max_coupling": self._most}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if (found := state["format_version"]) != _STATE_VERSION:
            raise GameError(f"this state has format version {found}, not {_STATE_VERSION}")
        self._most = state["max_coupling"]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cached": None}

    def _factor(self, name: str) -> Tensor:
        logarithm = getattr(self, f"log_{name}_factor")
        wide = logarithm.to(torch.promote_types(logarithm.dtype, torch.float32))
        return wide.clamp(-_MOST_LOG_FACTOR, _MOST_LOG_FACTOR).exp()

    def _value(self, name: str) -> Tensor:
        start = self.get_buffer(f"start_{name}")
        return start * self._factor(name) if name in self._trained else start

    def _graph(self) -> Graph:
        if self.player is None or self.neighbor is None:
            return DenseGraph(self._size)
        graph = self._cached
        if graph is None or graph.player is not self.player or graph.neighbor is not self.neighbor:
            graph = self._cached = EdgeGraph(self.player, self.neighbor, self._size, self._sizes)
        return graph


def _check_coupling(game: Game, most: float) -> None:
    coupling = graph_of(game).sum_by_player(game.influence) / game.cost
    if len(over := (coupling >= most).nonzero()):
        whose = checker_of(game).whose(over[0].tolist())
        raise GameError(
            f"the influence is {coupling[tuple(over[0])]:.3g} times the cost{whose}, and must "
            f"start below max_coupling={most:g}. Or freeze 'R'"
        )
